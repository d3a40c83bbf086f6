"""A two-player PettingZoo environment, seen as one environment with a pair of actions."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import pettingzoo
from gymnasium.spaces import Dict
from gymnasium.utils.env_checker import data_equivalence
from pettingzoo.utils.conversions import aec_to_parallel, turn_based_aec_to_parallel_wrapper

from offline_linrl._spaces import Labels, Players, Spaces, paired_space
from offline_linrl._spaces.players import OBSERVATION, PLAYER
from offline_linrl._util import InputError
from offline_linrl._util.checks import show
from offline_linrl.envs._linear_game import ModelGame
from offline_linrl.envs._model import Model
from offline_linrl.envs._task import Task
from offline_linrl.envs._turns import ConstantSum, Moves


class ObservationsDifferError(Exception):
    """The players were taken to observe the same, but do not."""


def paired(task: Any) -> Task:
    """The same game, with both players' observations as its state."""
    return GameTask(task.game, None, task.spaces.players._replace(paired=True))


def as_task(env: Any, maximizer: Any = None, known: Players | None = None) -> Task:
    """Look at any environment. `known` is how a policy that is to play in it sees the players."""
    if isinstance(env, Task):
        return env
    if isinstance(env, pettingzoo.AECEnv | pettingzoo.ParallelEnv):
        return GameTask(env, maximizer, known or Players())
    if maximizer is not None:
        raise InputError(f"maximizer= is for two-player games, but {show(env)} is not one. Leave it out.")
    return Task(env)


def _layers(env: Any) -> list[Any]:
    inner = vars(env).get("env") or vars(env).get("aec_env")
    return [env, *(_layers(inner) if isinstance(inner, pettingzoo.AECEnv | pettingzoo.ParallelEnv) else [])]


class GameTask(Task):
    _batched = ModelGame

    def __init__(self, game: Any, maximizer: Any, known: Players) -> None:
        self.layers, self.vector = _layers(game), False
        self.core = self.layers[-1]
        game = next((own.aec_env for own in self.layers if isinstance(own, turn_based_aec_to_parallel_wrapper)), game)
        if isinstance(game, pettingzoo.AECEnv) and getattr(game, "metadata", {}).get("is_parallelizable"):
            game = aec_to_parallel(game)  # Its players choose at the same time, and are only asked in turn.
        names = list(getattr(game, "possible_agents", ()))
        if len(names) != 2:
            raise InputError(f"A game must have two players, but {self.name} has {len(names)}: {show(names)}.")
        players = Players(Labels(names).labels)
        views = [game.observation_space(name) for name in names]
        players = players._replace(
            maximizer=known.maximizer if maximizer is None else players.side(maximizer),
            paired=known.paired or views[0] != views[1],
        )
        observed = paired_space(*views) if players.paired else views[0]
        if isinstance(game, pettingzoo.AECEnv):
            if views[0] != views[1]:
                raise InputError(
                    f"Players who take turns must share one observation space, but those of {self.name} are "
                    f"{views[0]} and {views[1]}. Wrap it so that both see the whole state."
                )
            players = players._replace(paired=False, turns=PLAYER)
            observed = Dict([(PLAYER, Labels(names)), (OBSERVATION, views[0])])
        self.spaces = Spaces(observed, [game.action_space(name) for name in names], players)
        self.reward_sign = -1.0 if players.maximizer else 1.0
        self.game, self.env = game, (Moves if self.spaces.turns else _Joint)(game, self.spaces)

    def seed_actions(self, seed: int) -> None:
        for side, name in enumerate(self.spaces.players.names):
            self.game.action_space(name).seed(seed + side)

    def _declared(self, name: str, kind: Any = object) -> Any:
        for layer in self.layers:
            value = vars(layer).get(name, getattr(type(layer), name, None))
            if value is not None:
                value = getattr(layer, name)
                alike = all(
                    layer.observation_space(player) == self.game.observation_space(player)
                    and layer.action_space(player) == self.game.action_space(player)
                    for player in self.spaces.players.names
                )
                return value if alike and isinstance(value, kind) else None
        return None

    @property
    def remakeable(self) -> bool:
        return "spec" in vars(self.layers[0])

    @cached_property
    def model(self) -> Model | None:
        return None if self.spaces.turns else super().model

    @property
    def reward_range(self) -> tuple[float, float] | None:
        declared = super().reward_range
        return declared if declared is None or self.reward_sign > 0 else (-declared[1] + 0.0, -declared[0] + 0.0)


class _Joint:
    """Gymnasium's `reset` and `step` over a game. The reward is the maximiser's."""

    def __init__(self, game: Any, spaces: Spaces) -> None:
        self.game, self.spaces, self.names = game, spaces, spaces.players.names
        self.sums = ConstantSum()
        self.seen: dict[Any, Any] = {}

    def _observe(self, observations: Mapping[Any, Any], infos: Mapping[Any, Any]) -> tuple[Any, dict[str, Any]]:
        players, given = self.spaces.players, {name: own for name, own in observations.items() if own is not None}
        # A player who has left sees what the other does, or if they see different things, what it last saw.
        stand_ins = self.seen if players.paired or not given else dict.fromkeys(self.names, next(iter(given.values())))
        self.seen = {name: given.get(name, stand_ins.get(name)) for name in self.names}
        first, second = self.seen.values()
        if not (players.paired or first is second or data_equivalence(first, second, exact=True)):
            raise ObservationsDifferError
        mask = self.spaces.joint_mask(self.seen, {name: infos.get(name, {}).get("action_mask") for name in self.names})
        return self.seen, {} if mask is None else {"action_mask": mask}

    def reset(self, seed: int | None) -> tuple[Any, dict[str, Any]]:
        observations, infos = self.game.reset(seed=seed)
        if not all(name in observations for name in self.names):
            raise InputError(
                f"Both players must move at every step, but reset() observed only {show(list(observations))}."
            )
        return self._observe(observations, infos)

    def step(self, actions: tuple[Any, Any]) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observations, rewards, terminations, truncations, infos = self.game.step(
            dict(zip(self.names, actions, strict=True))
        )
        own = [float(rewards.get(name, 0)) for name in self.names]
        self.sums.check(own)
        observation, info = self._observe(observations, infos)
        terminated = any(terminations.get(name, False) for name in self.names)
        truncated = any(truncations.get(name, False) for name in self.names) or not self.game.agents
        return observation, own[self.spaces.players.maximizer], terminated, truncated, info
