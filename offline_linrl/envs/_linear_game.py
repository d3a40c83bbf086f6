"""PettingZoo environments driven by a model."""

from typing import Any

import numpy as np
from gymnasium import Space
from numpy.typing import ArrayLike
from pettingzoo import ParallelEnv

from offline_linrl import policies
from offline_linrl.envs._linear import as_table
from offline_linrl.envs._linear_model import LinearModel
from offline_linrl.envs._model import Model
from offline_linrl.envs._simulator import Simulator
from offline_linrl.features import FeatureMap, Table


class ModelGame(Simulator, ParallelEnv):  # type: ignore[misc]
    """Both players observe {"state": ..., "step": ...}. "player_0" gets the reward, "player_1" its negative."""

    metadata = {"name": "offline_linrl_game", "render_modes": ["ansi", "human"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self, model: Model, horizon: int, features: FeatureMap, behavior_policy: Any, render_mode: str | None
    ) -> None:
        self._set_up(model, horizon, features, behavior_policy or policies.Uniform(), render_mode)
        self.possible_agents = list(self._spaces.players.names)
        self.agents: list[str] = []
        self.observation_spaces = {
            name: self._spaces.side(side).observation_space for side, name in enumerate(self.possible_agents)
        }
        self.action_spaces: dict[str, Space[Any]] = {
            name: actions.space for name, actions in zip(self.possible_agents, self._spaces.actions, strict=True)
        }
        self.np_random = np.random.default_rng()

    def observation_space(self, agent: str) -> Space[Any]:
        return self.observation_spaces[agent]

    def action_space(self, agent: str) -> Space[Any]:
        return self.action_spaces[agent]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Any], dict[str, Any]]:
        if seed is not None:
            self.np_random = np.random.default_rng(seed)
        self.agents = list(self.possible_agents)
        self._begin(self.np_random)
        return self._observe(), {name: {} for name in self.agents}

    def step(self, actions: dict[str, Any]) -> tuple[dict[str, Any], ...]:
        reward, terminated, truncated = self._advance(actions, self.np_random)
        names = self.possible_agents
        if terminated or truncated:
            self.agents = []
        return (
            self._observe(),
            {names[0]: reward, names[1]: -reward + 0.0},
            dict.fromkeys(names, terminated),
            dict.fromkeys(names, truncated),
            {name: {} for name in names},
        )


class LinearGame(ModelGame):
    """The linear game with P_t(s′|s, a, b) = φ(s, a, b)ᵀμ_t(s′), in which "player_0" earns φ(s, a, b)ᵀθ_t.

    The arguments are those of `LinearMDP`, with features of shape (S, A, B, d).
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
        table = as_table(features, "(S, A, B, d)")
        model = LinearModel(table.array, measures, reward_weights, initial, reward_noise)
        super().__init__(model, model.horizon, table, behavior_policy, render_mode)
