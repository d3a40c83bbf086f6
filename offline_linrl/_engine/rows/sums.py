"""Where the backward pass gets its sums: from memory, from files, or from a cluster."""

import math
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
        low, high = self.reward_range
        steps = self.horizon - step
        discounted_steps = steps if self.discount == 1 else (1 - self.discount**steps) / (1 - self.discount)
        return min(low, low * discounted_steps), max(high, high * discounted_steps)


class _GramKind(NamedTuple):
    """`Rows` keeps the last Gram matrix of each kind."""

    is_unweighted: bool
    is_at_clock: bool  # Of the last step of a pooled pass; see `Layout.clock`.


class Rows:
    """Blocks of rows. All that an algorithm can do with them is to add up a function over those of a step.

    With a Dask client, each worker holds one shard.
    """

    def __init__(
        self, dataset: Dataset, objective: Objective, layout: Layout, budget: Budget, client: Any, only_steps: Any
    ) -> None:
        self.objective = objective
        self.layout = layout
        self.features = layout.features
        self.n_episodes = dataset.n_episodes
        self.sample_weights = dataset.weights / layout.row_worth if layout.row_worth else None  # Of the episodes.
        self.memo = Memo()
        self._grams: dict[_GramKind, tuple[Any, Any]] = {}  # Each with the key that it was made for.
        self._shards: Shard | cluster.Spread
        if client is None:
            self._shards = Shard(dataset, 0, layout, budget, only_steps)
        else:
            self._shards = _shards_on_workers(client, dataset, layout, budget, only_steps)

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

    def recall_gram(self, step: int, ridge: float | None, weights: Any) -> Any:
        """The Gram matrix that was kept for the same rows, ridge and weights, or else None."""
        key, gram = self._grams.get(self._gram_kind(step, weights), (None, None))
        return gram if key == self._gram_key(step, ridge, weights) else None

    def keep_gram(self, step: int, ridge: float | None, weights: Any, gram: Any) -> None:
        self._grams[self._gram_kind(step, weights)] = self._gram_key(step, ridge, weights), gram

    def _gram_kind(self, step: int, weights: Any) -> _GramKind:
        return _GramKind(is_unweighted=weights is None, is_at_clock=step == self.layout.clock)

    def _gram_key(self, step: int, ridge: float | None, weights: Any) -> tuple[Any, ...]:
        return self.layout.first_served(step), ridge, weights


class _Unrewarded(Rows):
    def total(self, step: int, function: Callable[[Block], Sums]) -> Sums | None:
        return super().total(step, partial(_without_rewards, function))


def _without_rewards(function: Callable[[Block], Sums], block: Block) -> Sums:
    return function(block.unrewarded())


def _shards_on_workers(
    client: Any, dataset: Dataset, layout: Layout, budget: Budget, only_steps: Array | None
) -> cluster.Spread:
    """An equal run of the episodes for each worker."""

    def recipe(part: slice) -> Callable[[], Shard]:
        is_in_part = np.zeros(dataset.n_episodes, bool)
        is_in_part[part] = True
        steps_of_part = None if only_steps is None else only_steps[part]
        return partial(_SizedShard, dataset._subset(is_in_part), part.start, layout, budget, steps_of_part)

    episodes_per_worker = math.ceil(dataset.n_episodes / len(cluster.workers(client)))
    return cluster.Spread(client, map(recipe, slices(dataset.n_episodes, episodes_per_worker)))


class _SizedShard(Shard):
    """Tells Dask what it weighs once read, so that work comes to the shard and not the shard to idle workers."""

    def __sizeof__(self) -> int:
        return min(sum(part.nbytes for part in self.dataset._parts), self.budget.rows.size)
