"""A PettingZoo AEC environment, seen as one environment in which a step is one move."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import InputError


def mask_of(game: Any, name: Any, observation: Any) -> Any:
    """A player's action mask in an AEC environment, or None."""
    mask = game.infos.get(name, {}).get("action_mask")
    return observation.get("action_mask") if mask is None and isinstance(observation, Mapping) else mask


def rewards_of(rewards: Mapping[Any, Any], names: Any) -> list[float]:
    return [float(rewards.get(name, 0)) for name in names]


class Moves:
    """Gymnasium's `reset` and `step` over a game with turns. The reward is the maximiser's; `paid` holds both."""

    def __init__(self, game: Any, spaces: Spaces) -> None:
        self.game = game
        self.spaces = spaces
        self.names = spaces.players.names
        self.paid: list[list[float]] = []

    def _observe(self) -> tuple[Any, dict[str, Any]]:
        self.mover = self.game.agent_selection
        seen = self.game.observe(self.mover)
        self.side = self.names.index(self.mover)
        mask = mask_of(self.game, self.mover, seen)
        masks = [np.zeros(size, bool) for size in self.spaces.shape]
        self.legal = masks[self.side]
        self.legal[:] = True if mask is None else self.spaces.flags(mask, len(self.legal))[0]
        return self.spaces.turn_of(self.mover, seen), {"action_mask": np.concatenate(masks)}

    def reset(self, seed: int | None) -> tuple[Any, dict[str, Any]]:
        self.game.reset(seed=seed)
        self.paid = []
        return self._observe()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.game.step(action)
        rewards = rewards_of(self.game.rewards, self.names)
        terminated, truncated = any(self.game.terminations.values()), any(self.game.truncations.values())
        usual_sum = sum(self.paid[-1]) if self.paid else 0.0
        was_legal = self.legal[self.spaces.actions[self.side].index(action)]
        if not was_legal and terminated and sum(rewards) < usual_sum:
            raise InputError(
                f"The players' rewards must sum to a constant, but {self.mover!r} made the illegal move {action}, "
                f"which ends the game with a sum of {sum(rewards):g}. Keep to the mask."
            )
        self.paid.append(rewards)
        observation, info = self._observe()
        return observation, rewards[self.spaces.players.maximizer], terminated, truncated, info
