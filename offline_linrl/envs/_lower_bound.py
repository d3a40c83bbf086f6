"""The instances in the proof of the paper's lower bounds."""

import itertools
import math

import numpy as np

from offline_linrl import policies
from offline_linrl._util import Array, InputError, checks
from offline_linrl.envs._instances import Instance
from offline_linrl.envs._linear import LinearMDP
from offline_linrl.envs._linear_game import LinearGame

_MAX_DIMENSION = {1: 12, 2: 7}  # Both give 59,049 (joint) actions.


def _instance(
    players: int, d: int, horizon: int, zeta: float | None, episodes: int | None, seed: int
) -> tuple[Instance, Array, float]:
    """The arrays, one player's behavior policy, and ζ."""
    if checks.integer("dimension", d, 3) > _MAX_DIMENSION[players]:
        raise InputError(
            f"Each player has 3^(d−2) actions, so dimension may be at most {_MAX_DIMENSION[players]} here, but is {d}."
        )
    largest = 1 / math.sqrt(3 * d)
    if episodes is not None:
        if zeta is not None:
            raise InputError("Give zeta, or episodes to scale it as in the proof, but not both.")
        count = checks.integer(f"For dimension {d}, episodes", episodes, math.ceil(3 * d**3 / 4))
        zeta = d / (2 * math.sqrt(count))
    zeta = largest if zeta is None else checks.real("zeta", zeta, 0, largest * (1 + 1e-12))
    rng = np.random.default_rng(checks.integer("instance_seed", seed, 0))
    signs = rng.choice([-1, 1], (checks.horizon(horizon), d - 2))
    actions = np.array(list(itertools.product((-1, 0, 1), repeat=d - 2)))
    features = np.zeros((2, len(actions), d))
    features[:, :, :-2] = actions / math.sqrt(2 * d)
    features[0, :, -2] = features[1, :, -1] = 1 / math.sqrt(2)
    if players == 2:
        features = np.repeat(features[:, :, None], len(actions), axis=2)
    measures = np.zeros((horizon, d, 2))
    measures[:, -2:] = 1 / math.sqrt(2)
    weights = np.hstack([zeta * signs, np.tile([1, -1], (horizon, 1)) / math.sqrt(3)])
    ones = np.where(actions.min(axis=1) >= 0, actions.sum(axis=1), -1)
    behavior = np.select([ones == 0, ones == 1], [2 / d, 1 / d])  # The zero vector, and the unit vectors.
    return Instance(features, measures, weights, np.full(2, 0.5)), behavior, zeta


class LowerBound(LinearMDP):
    """States 0 and 1 are the paper's s = +1 and −1, and are drawn evenly at every step. The actions are the vectors
    {−1, 0, 1}^(d−2), in lexicographic order. The reward is s/√6 + ζ·⟨a, u_t⟩/√(2d) plus standard normal noise.

    The behavior policy plays each unit vector with probability 1/d, and else the zero vector.

    Parameters
    ----------
    zeta : float, optional
        ζ, at most 1/√(3d), which is the default.
    episodes : int, optional
        Sets ζ = d/(2√K) for K episodes, as the proof does.
    instance_seed : int
        Fixes the signs u.
    """

    def __init__(
        self,
        dimension: int = 5,
        horizon: int = 5,
        zeta: float | None = None,
        episodes: int | None = None,
        instance_seed: int = 0,
        render_mode: str | None = None,
    ) -> None:
        instance, behavior, self.zeta = _instance(1, dimension, horizon, zeta, episodes, instance_seed)
        super().__init__(
            *instance, behavior_policy=policies.Table(behavior), reward_noise="gaussian", render_mode=render_mode
        )


class LowerBoundGame(LinearGame):
    """`LowerBound` with a second player, whose actions change nothing and who always plays the zero vector."""

    def __init__(
        self,
        dimension: int = 4,
        horizon: int = 5,
        zeta: float | None = None,
        episodes: int | None = None,
        instance_seed: int = 0,
        render_mode: str | None = None,
    ) -> None:
        instance, first_behavior, self.zeta = _instance(2, dimension, horizon, zeta, episodes, instance_seed)
        second_behavior = np.zeros(len(first_behavior))
        second_behavior[len(second_behavior) // 2] = 1.0  # The zero vector is the middle action.
        behavior = {"player_0": policies.Table(first_behavior), "player_1": policies.Table(second_behavior)}
        super().__init__(*instance, behavior_policy=behavior, reward_noise="gaussian", render_mode=render_mode)
