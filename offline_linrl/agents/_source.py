"""Where the backward pass gets its sums."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from offline_linrl._arrays import Array, scramble
from offline_linrl.agents._blocks import Block, Layout
from offline_linrl.data._dataset import Dataset
from offline_linrl.features._designs import Factor
from offline_linrl.features._states import Memo
from offline_linrl.solvers._ridge import factorise

Sums: TypeAlias = tuple[Any, ...]  # Arrays, numbers, or anything else that adds.

_FEATURE_BYTES = 2**29


@dataclass(frozen=True)
class Least:
    """Values that add up to their minimum."""

    values: Array

    def __add__(self, other: "Least") -> "Least":
        return Least(np.minimum(self.values, other.values))


def deal(n_episodes: int, hands: int, seed: int | None) -> Array:
    """Give each episode to one of several equal hands, whatever pattern the order of the episodes has."""
    rounds, seat = np.divmod(np.arange(n_episodes), hands)
    hand: Array = (seat + (scramble(rounds, seed or 0) % np.uint64(hands)).astype(np.intp)) % hands
    return hand


def add_up(terms: Iterable[Sums | None]) -> Sums | None:
    total = None
    for term in terms:
        if term is not None:
            total = term if total is None else tuple(a + b for a, b in zip(total, term, strict=True))
    return total


class Source:
    """Blocks of rows. All that an algorithm can do with them is to add up a function over those of a step.

    `only_steps` names, for each episode, the one step to take from it.
    """

    def __init__(self, dataset: Dataset, layout: Layout, only_steps: Array | None = None) -> None:
        self.layout, self.n_episodes, self.memo = layout, dataset.n_episodes, Memo()
        self._blocks: dict[int, list[Block]] = defaultdict(list)
        self._held: dict[int, int] = {}  # The bytes of features that each block holds on to.
        first = 0
        for chunk in dataset._chunks():
            own = None if only_steps is None else only_steps[first : first + chunk.n_episodes]
            for group, block in layout.blocks(chunk, first, own):
                self._blocks[group].append(block)
            first += chunk.n_episodes

    def total(self, step: int, function: Callable[[Block], Sums]) -> Sums | None:
        """The sum of a function over the blocks that serve a step; None if there are none."""
        blocks = (block for group in self.layout.groups(step) for block in self._blocks.get(group, ()))
        return add_up(self._visit(block, function) for block in blocks)

    def prior(self, ridge: float) -> Factor:
        """Σ = λI, one copy for all the steps that have no rows."""
        return self.memo.recall(
            "prior", ridge, lambda: factorise(np.zeros(self.layout.features._gram_shape), ridge)
        )

    def _visit(self, block: Block, function: Callable[[Block], Sums]) -> Sums:
        sums = function(block)
        if self.layout.pooled:
            self._held[id(block)] = block.feature_bytes
            if sum(self._held.values()) > _FEATURE_BYTES:
                block.forget(memo=False)
                self._held[id(block)] = 0
        elif block.here is not block.there:
            block.forget()
        return sums
