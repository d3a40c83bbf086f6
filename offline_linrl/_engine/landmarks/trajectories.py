"""Blocks of whole episodes, for backups that follow the logged rows."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from offline_linrl._engine.landmarks.learning import gram_matrix
from offline_linrl._engine.rows.blocks import Layout
from offline_linrl._engine.rows.decisions import Decisions
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.shard import Sums
from offline_linrl._engine.rows.sums import Rows
from offline_linrl._runtime.cache import Memo, cached
from offline_linrl._util import Array
from offline_linrl.data._episodes import Episodes
from offline_linrl.features._landmarks import Landmarks
from offline_linrl.solvers._kernel_ridge import KernelRidge


class Trajectories:
    """N rows of E episodes. Each episode has one more state than it has rows.

    Attributes
    ----------
    origins : (N,) array
        Each row's place among the states. Its next state comes just after.
    last, goes_on : (N,) arrays
        Flags of the episodes' last rows, and of the rows whose next state has a value.
    counts : (N, 1) array
        How many rows each counts as.
    """

    def __init__(self, episodes: Episodes, features: Landmarks, ends: Array, counts: Array) -> None:
        self.episodes = episodes
        self.features = features
        self.memo = Memo()
        self.origins = episodes.origins()
        self.counts = counts[:, None]
        self.last = episodes.last_rows()
        self.goes_on = ~episodes.at_ends(ends)

    @property
    def decisions(self) -> Decisions:
        return Decisions.of(self.episodes, self.features._require_fitted())

    @cached()
    def matrix(self) -> Array:
        """ψ at all N + E states."""
        lengths = self.episodes.lengths + 1
        steps = np.arange(lengths.sum()) - np.repeat(self.episodes.firsts(), lengths)
        return self.features.matrix(self.episodes.states, steps)

    def predict(self, weights: Array) -> Array:
        """ψᵀw at all states."""
        return np.asarray(self.matrix() @ weights.astype(np.float32), np.float64)

    def moments(self, targets: Array) -> Array:
        """Σψ·y over the rows: (N, C) to (m, C)."""
        placed = np.zeros((targets.shape[1], len(self.episodes.states)), np.float32)
        placed[:, self.origins] = targets.T
        return np.asarray((placed @ self.matrix()).T, np.float64)

    @property
    def nbytes(self) -> int:
        return self.episodes.nbytes + 3 * self.origins.nbytes

    @property
    def cached_bytes(self) -> int:
        return self.memo.nbytes

    @property
    def n_states(self) -> int:
        return len(self.episodes.states)

    def forget(self) -> None:
        self.memo.clear()


Targets = Callable[[Trajectories], Array]  # Gives (N, C) numbers for a block's rows.


@dataclass(frozen=True, kw_only=True)
class _WholeEpisodes(Layout):
    """If the features know the step, an episode's value ends at the `horizon`. Else time running out is no ending."""

    horizon: int

    def groups(self, step: int) -> tuple[int, ...]:
        return (0,)

    def blocks(self, chunk: Episodes, first: int, only_steps: Array | None) -> Iterator[tuple[int, Any]]:
        features = cast(Landmarks, self.features)
        for episodes in chunk.chunks(max(1, self.block_floats // self.state_floats)):
            if features.inputs.horizon:
                ends = episodes.terminated | (episodes.lengths == self.horizon)
            else:
                ends = episodes.terminated & (episodes.lengths - 1 != self.clock)
            yield 0, Trajectories(episodes, features, ends, self.sample_weights(episodes))


class LoggedRows:
    """A problem's episodes under `Landmarks`: in memory, in a file or on a cluster."""

    def __init__(self, problem: Problem, features: Landmarks) -> None:
        layout = _WholeEpisodes(
            features,
            state_floats=features.kernel.size,
            block_floats=problem.budget.block_floats,
            pooled=True,
            clock=problem._clock,
            row_worth=problem.row_worth(problem.dataset),
            horizon=problem.horizon,
        )
        rows = Rows(problem.dataset, problem.objective, layout, problem.budget, problem.client, only_steps=None)
        self.features = features
        self._total = cast(Any, partial(rows.total, 0))

    def gram(self) -> KernelRidge:
        return KernelRidge.of(self._total(_gram_sums)[0], self.features.kernel.prior())

    def sums(self, targets: Targets) -> tuple[Array, Array]:
        """What a regression needs of its targets y: the (m, C) Σψ·y and the (C,) Σy²."""
        moments, squares = self._total(partial(_target_sums, targets))
        return moments, squares


def _target_sums(targets: Targets, block: Trajectories) -> Sums:
    values = targets(block)
    return block.moments(block.counts * values), (block.counts * np.square(values)).sum(axis=0)


def _gram_sums(block: Trajectories) -> Sums:
    return (gram_matrix(block.matrix()[block.origins], block.counts),)
