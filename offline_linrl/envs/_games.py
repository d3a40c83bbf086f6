"""The built-in linear games. `n_actions` is one number for both players, or a pair."""

from typing import Any

from offline_linrl import policies
from offline_linrl._util import InputError, checks
from offline_linrl.envs import _instances
from offline_linrl.envs._linear_game import LinearGame, ModelGame
from offline_linrl.features._table import Interpolated


def _pair(n_actions: Any) -> tuple[int, ...]:
    counts = tuple(n_actions) if isinstance(n_actions, list | tuple) else (n_actions, n_actions)
    if len(counts) != 2:
        raise InputError(f"n_actions must be a number or a pair, but is {checks.show(n_actions)}.")
    return counts


class RandomLinearGame(LinearGame):
    """A random linear game with features on the simplex and Bernoulli rewards. Most equilibria are mixed."""

    def __init__(
        self,
        n_states: int = 10,
        n_actions: int | tuple[int, int] = 4,
        dimension: int = 8,
        horizon: int = 5,
        instance_seed: int = 0,
        stationary: bool = False,
        render_mode: str | None = None,
    ) -> None:
        instance = _instances.random_linear(n_states, _pair(n_actions), dimension, horizon, instance_seed, stationary)
        super().__init__(*instance, reward_noise="bernoulli", render_mode=render_mode)


class UnequalVarianceGame(LinearGame):
    """The first player's actions 0 to 3 move surely, and 4 to 7 risk an absorbing good or bad state."""

    def __init__(self, horizon: int = 20, instance_seed: int = 0, render_mode: str | None = None) -> None:
        instance, behavior = _instances.unequal_variance((8, 3), horizon, instance_seed)
        super().__init__(*instance, behavior_policy=policies.Table(behavior), render_mode=render_mode)


class ContinuousLinearGame(ModelGame):
    """An exactly linear game whose state is a real number in [0, 1]."""

    def __init__(
        self,
        n_actions: int | tuple[int, int] = 5,
        dimension: int = 8,
        horizon: int = 5,
        instance_seed: int = 0,
        render_mode: str | None = None,
    ) -> None:
        model, knots = _instances.continuous(_pair(n_actions), dimension, horizon, instance_seed)
        super().__init__(model, horizon, Interpolated(knots), None, render_mode)
