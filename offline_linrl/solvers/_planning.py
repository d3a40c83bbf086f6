"""Exact dynamic programming on a known model."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from offline_linrl._arrays import Array


class Dynamics(Protocol):
    """A model with S states and A (joint) actions."""

    initial: Array

    def mean_rewards(self, step: int) -> Array:
        """The (S, A) mean rewards."""

    def expect(self, step: int, values: Array) -> Array:
        """The (S, A) expectation of (S,) values at the next state, counting 0 where the episode ends."""


Backup = Callable[[int, Array], Array]  # From a step and its (S, A) action values to (S,) state values.


def plan(model: Dynamics, horizon: int, backup: Backup, discount: float = 1.0) -> Array:
    """V_t = backup(t, r_t + γ·P_t V_{t+1}) from V_H = 0, as an (H + 1, S) array."""
    values = np.zeros((horizon + 1, len(model.initial)))
    for step in reversed(range(horizon)):
        values[step] = backup(
            step, model.mean_rewards(step) + discount * model.expect(step, values[step + 1])
        )
    return values


def best(q: Array, allowed: Array | None) -> Array:
    """The largest allowed value along the last axis."""
    values: Array = (q if allowed is None else np.where(allowed, q, -np.inf)).max(axis=-1)
    return values
