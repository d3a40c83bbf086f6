"""Gymnasium environments driven by a model."""

from typing import Any

import gymnasium as gym
from numpy.typing import ArrayLike

from offline_linrl import policies
from offline_linrl._util import InputError
from offline_linrl.envs._linear_model import LinearModel
from offline_linrl.envs._model import Model
from offline_linrl.envs._simulator import Simulator
from offline_linrl.features import FeatureMap, Table


class ModelEnv(Simulator, gym.Env[Any, Any]):
    """Observes {"state": ..., "step": ...} and is truncated at the horizon."""

    metadata = {"render_modes": ["ansi", "human"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self, model: Model, horizon: int, features: FeatureMap, behavior_policy: Any, render_mode: str | None
    ) -> None:
        if behavior_policy is None:
            behavior_policy = policies.Uniform(model.action_spaces[0])
        self._set_up(model, horizon, features, behavior_policy, render_mode)
        self.observation_space = self._spaces.observation_space
        self.action_space = self._spaces.action_space

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        self._begin(self.np_random)
        return self._observe(), {}

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        reward, terminated, truncated = self._advance(action, self.np_random)
        return self._observe(), reward, terminated, truncated, {}


def as_table(features: ArrayLike | Table, axes: str) -> Table:
    table = features if isinstance(features, Table) else Table(features)
    if table.array.ndim != axes.count(",") + 1:
        raise InputError(f"features must have shape {axes}, but has {table.array.shape}.")
    return table


class LinearMDP(ModelEnv):
    """The linear MDP with P_t(s′|s, a) = φ(s, a)ᵀμ_t(s′) and mean reward φ(s, a)ᵀθ_t.

    Parameters
    ----------
    features : (S, A, d) array
    measures : (H, d, S) array
    reward_weights : (H, d) array
    initial : (S,) array
        The distribution of the first state.
    behavior_policy : policy, optional
        What `collect` plays by default. Uniform if omitted.
    reward_noise : None, "bernoulli" or "gaussian"
        Rewards are their mean, a coin with that mean, or the mean plus standard normal noise.
    """

    def __init__(
        self,
        features: ArrayLike | Table,
        measures: ArrayLike,
        reward_weights: ArrayLike,
        initial: ArrayLike,
        *,
        behavior_policy: Any = None,
        reward_noise: str | None = None,
        render_mode: str | None = None,
    ) -> None:
        table = as_table(features, "(S, A, d)")
        model = LinearModel(table.array, measures, reward_weights, initial, reward_noise)
        super().__init__(model, model.horizon, table, behavior_policy, render_mode)
