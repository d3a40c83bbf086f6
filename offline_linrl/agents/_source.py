"""Where the backward pass gets its sums."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np

from offline_linrl._arrays import Array, scramble
from offline_linrl.agents._blocks import Block, Layout
from offline_linrl.data._dataset import Dataset
from offline_linrl.features._designs import Factor
from offline_linrl.solvers._ridge import factorise

Sums: TypeAlias = tuple[Array, ...]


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


@dataclass
class Source:
    """Blocks of rows, by step. All that an algorithm can do with them is to add up a function over them."""

    layout: Layout
    n_episodes: int
    blocks: dict[int, list[Block]]
    _priors: dict[float, Factor] = field(default_factory=dict)

    @classmethod
    def of(cls, dataset: Dataset, layout: Layout, only_steps: Array | None = None) -> "Source":
        """The rows of a dataset. `only_steps` names, for each episode, the one step to take from it."""
        blocks, first = defaultdict(list), 0
        for chunk in dataset._chunks():
            own = None if only_steps is None else only_steps[first : first + chunk.n_episodes]
            for step, block in layout.blocks(chunk, own):
                blocks[step].append(block)
            first += chunk.n_episodes
        return cls(layout, dataset.n_episodes, blocks)

    def total(self, step: int, function: Callable[[Block], Sums]) -> Sums | None:
        """The sum of a function over the blocks of a step; None if no episode reached it."""
        return add_up(self._visit(block, function) for block in self.blocks.get(step, ()))

    def prior(self, ridge: float) -> Factor:
        """Σ = λI, one copy for all the steps that have no rows."""
        if ridge not in self._priors:
            self._priors[ridge] = factorise(np.zeros(self.layout.features._gram_shape), ridge)
        return self._priors[ridge]

    def _visit(self, block: Block, function: Callable[[Block], Sums]) -> Sums:
        sums = function(block)
        if block.here is not block.there:
            for holder in (block, block.here, block.there):
                holder.forget()
        return sums
