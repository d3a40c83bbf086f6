"""A game whose players choose at the same time, seen as one environment with a pair of actions."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from offline_linrl._spaces import Spaces
from offline_linrl._util import InputError
from offline_linrl._util.arrays import snapshot
from offline_linrl._util.checks import show
from offline_linrl.envs._taps import same_values
from offline_linrl.envs._turns import mask_of, rewards_of

DECLARE_SEALED = (
    'If the players choose at the same time, set "is_parallelizable": True in the environment\'s metadata, and let '
    "each see its observation and mask at the start of a round."
)
DECLARE_HIDDEN = 'If they take turns and some moves are hidden, set "hidden_information": True there.'


class ObservationsDifferError(Exception):
    """The players were taken to observe the same, but do not."""


class SealedRounds:
    """An AEC game with sealed moves, as a parallel one. Each round checks that the first move stayed unseen."""

    def __init__(self, game: Any) -> None:
        self.game = game
        self.possible_agents = list(game.possible_agents)
        self.observation_space, self.action_space = game.observation_space, game.action_space

    def _view(self, name: Any) -> tuple[Any, Any]:
        """What a player observes, and the actions that it may not take."""
        observation = self.game.observe(name)
        mask = mask_of(self.game, name, observation)
        return snapshot(observation), [] if mask is None else np.flatnonzero(np.equal(mask, 0)).tolist()

    def _observe(self) -> dict[Any, Any]:
        return {name: self.game.observe(name) for name in self.possible_agents}

    def _over(self) -> bool:
        return any(self.game.terminations.values()) or any(self.game.truncations.values())

    def reset(self, seed: int | None) -> tuple[dict[Any, Any], dict[Any, Any]]:
        self.game.reset(seed=seed)
        self.agents = self.possible_agents
        self.last_rewards = [0.0, 0.0]
        return self._observe(), self.game.infos

    def step(self, actions: Mapping[Any, Any]) -> tuple[Any, ...]:
        game = self.game
        first = game.agent_selection
        second = next(name for name in self.possible_agents if name != first)
        before = self._view(second)
        game.step(actions[first])
        # Until a round is complete, Shimmy goes on reporting the rewards of the last.
        unpaid = rewards_of(game.rewards, self.possible_agents) in ([0, 0], self.last_rewards)
        if self._over() or game.agent_selection != second or not unpaid or not same_values(before, self._view(second)):
            raise InputError(
                f"A sealed move must change nothing until the other player has moved too, but that of {first!r} did. "
                f"{DECLARE_SEALED} {DECLARE_HIDDEN}"
            )
        game.step(actions[second])
        self.last_rewards = rewards_of(game.rewards, self.possible_agents)
        return self._observe(), game.rewards, game.terminations, game.truncations, game.infos


class Rounds:
    """Gymnasium's `reset` and `step` over a parallel game. The reward is the maximiser's; `paid` holds both."""

    def __init__(self, game: Any, spaces: Spaces) -> None:
        self.game = game
        self.spaces = spaces
        self.names = spaces.players.names
        self.paid: list[list[float]] = []
        self.seen: dict[Any, Any] = {}

    def _observe(self, observations: Mapping[Any, Any], infos: Mapping[Any, Any]) -> tuple[Any, dict[str, Any]]:
        players = self.spaces.players
        given = {name: observation for name, observation in observations.items() if observation is not None}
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
        self.paid = []
        if not all(name in observations for name in self.names):
            raise InputError(
                f"Both players must move at every step, but reset() observed only {show(list(observations))}."
            )
        return self._observe(observations, infos)

    def step(self, actions: tuple[Any, Any]) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        observations, rewards, terminations, truncations, infos = self.game.step(
            dict(zip(self.names, actions, strict=True))
        )
        self.paid.append(rewards_of(rewards, self.names))
        observation, info = self._observe(observations, infos)
        terminated = any(terminations.get(name, False) for name in self.names)
        truncated = any(truncations.get(name, False) for name in self.names) or not self.game.agents
        return observation, self.paid[-1][self.spaces.players.maximizer], terminated, truncated, info
