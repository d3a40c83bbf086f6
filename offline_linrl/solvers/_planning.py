"""Exact dynamic programming on a known model."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl.solvers._matrix_games import equilibria


class Dynamics(Protocol):
    """A model with S states and A (joint) actions."""

    initial: Array

    def mean_rewards(self, step: int) -> Array:
        """The (S, A) mean rewards."""

    def expect(self, step: int, values: Array) -> Array:
        """The (S, A) expectation of (S,) values at the next state, counting 0 where the episode ends."""


Backup = Callable[[int, Array], Array]  # From a step and its (S, A) action values to (S,) state values.


def plan(model: Dynamics, horizon: int, backup: Backup, discount: float = 1.0, sign: float = 1.0) -> Array:
    """V_t = backup(t, sign·r_t + γ·P_t V_{t+1}) from V_H = 0, as an (H + 1, S) array."""
    values = np.zeros((horizon + 1, len(model.initial)))
    for step in reversed(range(horizon)):
        values[step] = backup(step, sign * model.mean_rewards(step) + discount * model.expect(step, values[step + 1]))
    return values


def best(q: Array, allowed: Array | None) -> Array:
    """The largest allowed value along the last axis."""
    values: Array = (q if allowed is None else np.where(allowed, q, -np.inf)).max(axis=-1)
    return values


def solve_games(q: Array, masks: Array | None, spaces: Spaces) -> tuple[Array, list[Array]]:
    """The values of (n, joint actions) payoffs to the maximiser, and both strategies in the order of the players."""
    q = q.reshape(-1, spaces.n_actions)
    rows_maximise = spaces.players.maximizer == 0
    row_payoffs = q if rows_maximise else -q
    values = np.empty(len(q))
    strategies = [np.zeros((len(q), size)) for size in spaces.shape]
    for games in spaces.joint.matrices(masks):
        payoffs = row_payoffs[games.states, games.cells].reshape(-1, *games.shape)
        values[games.states], *equilibrium = equilibria(payoffs, games.masks)
        for side in games.choosing:
            strategies[side][games.states] = equilibrium[side]
    return (values if rows_maximise else -values), strategies


def optimal_values(q: Array, masks: Array | None, spaces: Spaces) -> Array:
    """max_a Q over the legal actions, or the value of the matrix game: (..., n, A) to (..., n)."""
    if not spaces.game:
        return best(q, masks)
    if masks is not None:
        masks = np.tile(masks, (q.size // q.shape[-1] // len(masks), 1))
    return solve_games(q, masks, spaces)[0].reshape(q.shape[:-1])
