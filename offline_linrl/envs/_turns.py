"""A PettingZoo AEC environment, seen as one environment in which a step is one move."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import InputError


class ConstantSum:
    """Checks each step's pair of rewards."""

    def __init__(self) -> None:
        self.total: float | None = None
        self.scale = 0.0  # The largest reward so far, by which rounding is judged.

    def check(self, rewards: list[float], hint: str = "") -> None:
        if self.total is None:
            self.total = sum(rewards)
        self.scale = max(self.scale, *map(abs, rewards))
        if np.isfinite(rewards).all() and abs(sum(rewards) - self.total) > 1e-6 * self.scale:
            raise InputError(
                f"The players' rewards must sum to a constant, but one step's sum to {self.total:g} and another's "
                f"to {sum(rewards):g}. {hint or 'These methods are for zero-sum games only.'}"
            )


class Moves:
    """Gymnasium's `reset` and `step` over a game with turns. The reward is the maximiser's."""

    def __init__(self, game: Any, spaces: Spaces) -> None:
        self.game, self.spaces, self.names, self.sums = game, spaces, spaces.players.names, ConstantSum()

    def _observe(self) -> tuple[Any, dict[str, Any]]:
        self.mover = self.game.agent_selection
        seen, self.side = self.game.observe(self.mover), self.names.index(self.mover)
        mask = self.game.infos.get(self.mover, {}).get("action_mask")
        mask = seen.get("action_mask") if mask is None and isinstance(seen, Mapping) else mask
        own = [np.zeros(size, bool) for size in self.spaces.shape]
        own[self.side][:] = True if mask is None else self.spaces.flags(mask, len(own[self.side]))[0]
        self.legal = own[self.side]
        return self.spaces.turn_of(self.mover, seen), {"action_mask": np.concatenate(own)}

    def reset(self, seed: int | None) -> tuple[Any, dict[str, Any]]:
        self.game.reset(seed=seed)
        return self._observe()

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        self.game.step(action)
        rewards = [float(self.game.rewards.get(name, 0)) for name in self.names]
        legal = self.legal[self.spaces.actions[self.side].index(action)]
        self.sums.check(rewards, "" if legal else f"{self.mover!r} made the illegal move {action}. Keep to the mask.")
        terminated, truncated = any(self.game.terminations.values()), any(self.game.truncations.values())
        observation, info = self._observe()
        return observation, rewards[self.spaces.players.maximizer], terminated, truncated, info
