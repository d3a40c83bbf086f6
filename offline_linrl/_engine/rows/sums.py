"""Where the backward pass gets its sums: from memory, from files, or from a cluster."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine.rows.blocks import Block, Layout
from offline_linrl._engine.rows.shard import Shard, Sums, add_up
from offline_linrl._runtime import cluster
from offline_linrl._runtime.cache import Memo
from offline_linrl._runtime.memory import Budget
from offline_linrl._runtime.threads import slices
from offline_linrl._util import Array
from offline_linrl.data._dataset import Dataset


@dataclass(frozen=True)
class Least:
    """Values that add up to their minimum."""

    values: Array

    def __add__(self, other: "Least") -> "Least":
        return Least(np.minimum(self.values, other.values))


class Objective(NamedTuple):
    """What is to be summed: the rewards of `horizon` steps."""

    horizon: int
    discount: float
    reward_range: tuple[float, float]

    @property
    def scale(self) -> float:
        """The largest absolute reward allowed."""
        return max(map(abs, self.reward_range)) or 1.0

    def bounds(self, step: int) -> tuple[float, float]:
        """The lowest and highest return from this step on, if the episode may end after any step."""
        steps, discount, (low, high) = self.horizon - step, self.discount, self.reward_range
        span = steps if discount == 1 else (1 - discount**steps) / (1 - discount)
        return min(low, low * span), max(high, high * span)


class Rows:
    """Blocks of rows. All that an algorithm can do with them is to add up a function over those of a step.

    With a Dask client, each worker holds one shard.
    """

    def __init__(
        self, dataset: Dataset, objective: Objective, layout: Layout, budget: Budget, client: Any, only_steps: Any
    ) -> None:
        self.objective, self.layout = objective, layout
        self.features, self.n_episodes = layout.features, dataset.n_episodes
        self.sample_weights = dataset.weights / layout.row_worth if layout.row_worth else None  # Of the episodes.
        self.memo = Memo()
        self._grams: dict[tuple[bool, bool], tuple[Any, Any]] = {}  # The last of each kind.
        if client is None:
            self._shards: Shard | cluster.Spread = Shard(dataset, 0, layout, budget, only_steps)
            return

        def recipe(part: slice) -> Callable[[], Shard]:
            chosen = np.zeros(self.n_episodes, bool)
            chosen[part] = True
            own = None if only_steps is None else only_steps[part]
            return partial(_SizedShard, dataset._subset(chosen), part.start, layout, budget, own)

        parts = slices(self.n_episodes, -(-self.n_episodes // len(cluster.workers(client))))
        self._shards = cluster.Spread(client, map(recipe, parts))

    def __reduce__(self) -> Any:
        raise TypeError("a function of blocks must not refer to all the rows")

    def unrewarded(self, objective: Objective) -> "Rows":
        """The same blocks and Gram matrices, for another sum than that of the rewards. Every reward is 0."""
        other = object.__new__(_Unrewarded)
        vars(other).update(vars(self), objective=objective)
        return other

    def total(self, step: int, function: Callable[[Block], Sums]) -> Sums | None:
        """The sum of a function over the blocks that serve a step; None if there are none."""
        if isinstance(self._shards, Shard):
            return self._shards.total(step, function)
        return add_up(self._shards.map(partial(Shard.total, step=step, function=function)))

    def has_rows(self, step: int) -> bool:
        return self.layout.pooled or self.total(step, lambda block: ()) is not None

    def _kind(self, step: int, weights: Any) -> tuple[bool, bool]:
        """Of a Gram matrix: whether it is unweighted, and whether it is that of a pooled pass's clocked last step."""
        return weights is None, step == self.layout.clock

    def recall_gram(self, step: int, ridge: float | None, weights: Any) -> Any:
        key, gram = self._grams.get(self._kind(step, weights), (None, None))
        return gram if key == (self.layout.first_served(step), ridge, weights) else None

    def keep_gram(self, step: int, ridge: float | None, weights: Any, gram: Any) -> None:
        self._grams[self._kind(step, weights)] = (self.layout.first_served(step), ridge, weights), gram


class _Unrewarded(Rows):
    def total(self, step: int, function: Callable[[Block], Sums]) -> Sums | None:
        return super().total(step, partial(_without_rewards, function))


def _without_rewards(function: Callable[[Block], Sums], block: Block) -> Sums:
    return function(block.unrewarded())


class _SizedShard(Shard):
    """Tells Dask what it weighs once read, so that work comes to the shard and not the shard to idle workers."""

    def __sizeof__(self) -> int:
        return min(sum(part.nbytes for part in self._recipe[0]._parts), self.budget.rows.size)
