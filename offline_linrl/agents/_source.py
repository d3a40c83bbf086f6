"""Where the backward pass gets its sums: from memory, from files, or from a cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from offline_linrl import _cluster
from offline_linrl._arrays import Array, scramble
from offline_linrl._memory import Budget
from offline_linrl._threads import slices
from offline_linrl.agents._blocks import Block, Layout
from offline_linrl.agents._shard import Shard, Sums, add_up
from offline_linrl.data._dataset import Dataset
from offline_linrl.features._designs import Factor
from offline_linrl.features._states import Memo
from offline_linrl.solvers._ridge import factorise

__all__ = ["Least", "Source", "Sums", "deal"]


@dataclass(frozen=True)
class Least:
    """Values that add up to their minimum."""

    values: Array

    def __add__(self, other: "Least") -> "Least":
        return Least(np.minimum(self.values, other.values))


def deal(n_episodes: int, hands: int, seed: int | None) -> Array:
    """Give each episode to one of several equal hands, whatever pattern the order of the episodes has."""
    shifts = scramble(np.arange(-(-n_episodes // hands)), seed or 0) % np.uint64(hands)
    hand: Array = (shifts.astype(np.int32)[:, None] + np.arange(hands, dtype=np.int32)).ravel()[:n_episodes] % hands
    return hand


class Source:
    """Blocks of rows. All that an algorithm can do with them is to add up a function over those of a step.

    With a Dask client, each worker holds one shard. Dask knows how each was made, and makes a lost one again.
    """

    def __init__(self, dataset: Dataset, layout: Layout, budget: Budget, client: Any, only_steps: Array | None) -> None:
        self.layout, self.n_episodes, self.memo, self._client = layout, dataset.n_episodes, Memo(), client
        if client is None:
            self._shards: list[Any] = [Shard(dataset, 0, layout, budget, only_steps)]
            return
        workers, self._shards = _cluster.workers(client), []
        for worker, part in zip(workers, slices(self.n_episodes, -(-self.n_episodes // len(workers))), strict=False):
            chosen = np.zeros(self.n_episodes, bool)
            chosen[part] = True
            own = None if only_steps is None else only_steps[part]
            recipe = _cluster.packed(partial(_WeightyShard, dataset._subset(chosen), part.start, layout, budget, own))
            self._shards.append(
                client.submit(_cluster.call, recipe, pure=False, workers=[worker], allow_other_workers=True)
            )

    def __reduce__(self) -> Any:
        raise TypeError("a function of blocks must not refer to their source")

    def total(self, step: int, function: Callable[[Block], Sums]) -> Sums | None:
        """The sum of a function over the blocks that serve a step; None if there are none."""
        if self._client is None:
            total: Sums | None = self._shards[0].total(step, function)
            return total
        code = _cluster.packed(partial(Shard.total, step=step, function=function))
        return add_up(
            self._client.gather([self._client.submit(_cluster.call, code, shard, pure=False) for shard in self._shards])
        )

    def prior(self, ridge: float) -> Factor:
        """Σ = λI, one copy for all the steps that have no rows."""
        return self.memo.recall("prior", ridge, lambda: factorise(np.zeros(self.layout.features._gram_shape), ridge))


class _WeightyShard(Shard):
    """Tells Dask what it weighs once read, so that work comes to the shard and not the shard to idle workers."""

    def __sizeof__(self) -> int:
        return min(sum(part.nbytes for part in self._recipe[0]._parts), self.budget.rows.size)
