"""Agents that act from backward passes: a lower one, and for a game an upper one too."""

from collections.abc import Sequence
from typing import Any

from offline_linrl._arrays import Array
from offline_linrl.agents._base import SingleAgent
from offline_linrl.agents._game import GameAgent
from offline_linrl.features._states import States

SIDES = {-1: "lower", 1: "upper"}


class StagedSingleAgent(SingleAgent):
    _passes: Sequence[Sequence[Any]]

    def _q(self, states: States, stage: int) -> Array:
        values: Array = self._passes[0][stage].q(states)[0]
        return values

    def _choices(self, states: States, stage: int) -> Array:
        choices: Array = self._passes[0][stage].choices(states)[0]
        return choices


class StagedGameAgent(GameAgent):
    """The max player's strategy comes from the lower pass, and the min player's from the upper."""

    _passes: Sequence[Sequence[Any]]

    def _strategy(self, states: States, stage: int, side: int) -> Array:
        strategy: Array = self._passes[side != states.spaces.players.maximizer][stage].policy(states)[0]
        return strategy

    def _bounds(self, states: States, stage: int) -> list[Array]:
        return [stages[stage].values(states)[0] for stages in self._passes]


def pack_sides(passes: list[dict[str, Array]]) -> dict[str, Array]:
    """The arrays of each pass, under one set of names."""
    return {f"{side}_{name}": own[name] for side, own in zip(SIDES.values(), passes, strict=False) for name in own}


def unpack_sides(arrays: dict[str, Array], count: int) -> list[tuple[int, dict[str, Array]]]:
    return [
        (side, {name.removeprefix(f"{word}_"): arrays[name] for name in arrays if name.startswith(word)})
        for side, word in list(SIDES.items())[:count]
    ]
