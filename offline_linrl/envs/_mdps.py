"""The built-in single-agent environments."""

import numpy as np

from offline_linrl import policies
from offline_linrl.envs import _instances
from offline_linrl.envs._linear import LinearMDP, ModelEnv
from offline_linrl.envs._linear_model import CurvedModel
from offline_linrl.features._table import Curved, Interpolated


class TwoState(LinearMDP):
    """The paper's experiment: 2 states, 100 actions, d = 10, and Bernoulli rewards.

    Action 0 in state 0 pays 0.9 on average and all else 0.1. `instance_seed` fixes the coin flips α_t that
    decide where each leads. The behavior policy plays action 0 half of the time.
    """

    def __init__(
        self, horizon: int = 20, instance_seed: int = 0, signed_bits: bool = False, render_mode: str | None = None
    ) -> None:
        super().__init__(
            *_instances.two_state(horizon, instance_seed, signed_bits),
            behavior_policy=policies.Table(np.repeat([0.5, 0.5 / 99], [1, 99])),
            reward_noise="bernoulli",
            render_mode=render_mode,
        )


class RandomLinear(LinearMDP):
    """A random linear MDP with features on the simplex and Bernoulli rewards."""

    def __init__(
        self,
        n_states: int = 20,
        n_actions: int = 5,
        dimension: int = 8,
        horizon: int = 10,
        instance_seed: int = 0,
        stationary: bool = False,
        render_mode: str | None = None,
    ) -> None:
        instance = _instances.random_linear(n_states, (n_actions,), dimension, horizon, instance_seed, stationary)
        super().__init__(*instance, reward_noise="bernoulli", render_mode=render_mode)


class UnequalVariance(LinearMDP):
    """Actions 0 to 3 move surely; actions 4 to 7 risk an absorbing good or bad state."""

    def __init__(self, horizon: int = 20, instance_seed: int = 0, render_mode: str | None = None) -> None:
        instance, behavior = _instances.unequal_variance((8,), horizon, instance_seed)
        super().__init__(*instance, behavior_policy=policies.Table(behavior), render_mode=render_mode)


class ContinuousLinear(ModelEnv):
    """An exactly linear MDP whose state is a real number in [0, 1]."""

    def __init__(
        self,
        n_actions: int = 5,
        dimension: int = 8,
        horizon: int = 10,
        instance_seed: int = 0,
        render_mode: str | None = None,
    ) -> None:
        model, knots = _instances.continuous((n_actions,), dimension, horizon, instance_seed)
        super().__init__(model, horizon, Interpolated(knots), None, render_mode)


class AmountLinear(ModelEnv):
    """An exactly linear MDP whose action is an amount in [0, 1]. Values are quadratic in it, and most peak inside."""

    def __init__(
        self,
        n_states: int = 10,
        dimension: int = 8,
        horizon: int = 5,
        instance_seed: int = 0,
        render_mode: str | None = None,
    ) -> None:
        features, measures, weights, initial = _instances.random_linear(
            n_states, (3,), dimension, horizon, instance_seed, True
        )
        order = np.argsort(features @ weights[0], axis=1)[:, [0, 2, 1]]  # The middle control point pays most.
        order[::2] = order[::2, ::-1]
        features = np.take_along_axis(features, order[..., None], axis=1)
        super().__init__(
            CurvedModel(features, measures, weights, initial, "bernoulli"), horizon, Curved(features), None, render_mode
        )
