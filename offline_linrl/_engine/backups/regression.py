"""The one regression step: Σ = Σ weight·φφᵀ + λI and w = Σ⁻¹ Σ weight·φ·(y − centre), over the rows of a step."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.rows.blocks import Block
from offline_linrl._engine.rows.shard import Sums
from offline_linrl._engine.rows.sums import Rows
from offline_linrl._runtime.cache import Identified, Memo, cached
from offline_linrl._util import Array
from offline_linrl.features._designs import Blocks, Factor
from offline_linrl.features._tuning import LEAST_RIDGE
from offline_linrl.solvers._low_rank import LowRankFactor, Support, SupportSum
from offline_linrl.solvers._ridge import factorise

_ONE_HOT_RIDGE = 1e-7  # Only keeps unseen pairs finite.

Targets: TypeAlias = Callable[[Block], Array]  # C targets, each summed over the rows of each pair: (C, p).


@dataclass(frozen=True, eq=False)
class RowWeights(Identified):
    """Gives the (p,) weight of the rows of each of a block's pairs."""

    of: Callable[[Block], Array]


@cached()
def weights_at(block: Block, weights: RowWeights) -> Array:
    return weights.of(block)


@dataclass(frozen=True, eq=False)
class Gram:
    """The Gram matrix of a step's rows. Only one with a slight ridge has `ones` and `action_counts`.

    `ones` is the (1, d) moments of the target 1, and `action_counts` the (weighted) rows of each action. In a
    low-rank layout, a fixed ridge has a `SupportSum` for its `matrix`.
    """

    matrix: Array
    factor: Factor
    ones: Any = None
    action_counts: Any = None
    memo: Memo = field(default_factory=Memo)

    @cached_property
    def rows(self) -> float:
        return float(self.action_counts.sum())

    @cached_property
    def freedom(self) -> float:
        """The number of parameters that the rows determine."""
        return float(self.ones.size - self.factor.ridge * np.vdot(self.factor.whitener, self.factor.whitener))

    @cached_property
    def has_constant(self) -> bool:
        """Whether the features can express a constant. Only then can targets be centred without bias."""
        weights = self.factor.solve(self.ones)
        return bool(self.rows - np.vdot(weights, self.ones + self.factor.ridge * weights) <= 1e-3 * self.rows)


class Fit(NamedTuple):
    """C regressions on one Gram matrix. They predict φᵀw + centre."""

    gram: Gram
    weights: Array  # (C, d)
    centre: Array  # (C,)
    notes: Any = None  # What else the ridge found.
    row_weights: RowWeights | None = None


@dataclass(frozen=True)
class Ridge:
    """Shrinks toward 0 by `strength`, λ; or with None, by an amount that is slight at the scale of the features."""

    strength: float | None = None

    def for_weights(self, backup: Any) -> "Ridge":
        """The ridge of the step's weighted regression."""
        return self

    def after(self, fit: Fit) -> "Ridge":
        """The ridge of the pass's next regression, once this one is made."""
        return self

    def statistics(self, block: Block, targets: Any, weighted: Array) -> Sums:
        """Any sums that `solve` needs besides the moments."""
        return ()

    def solve(self, gram: Gram, moments: Array, statistics: Sums, step: int) -> Fit:
        """`statistics` is empty if the step has no rows."""
        return Fit(gram, gram.factor.solve(moments), np.zeros(len(moments)))


class TowardMean(Ridge):
    """Shrinks toward the mean target, which favours no action."""

    def statistics(self, block: Block, targets: Any, weighted: Array) -> Sums:
        return (weighted.sum(axis=1),)

    def solve(self, gram: Gram, moments: Array, statistics: Sums, step: int) -> Fit:
        return centred(gram, moments, statistics[0] / gram.rows if statistics else np.zeros(len(moments)))


@dataclass(frozen=True, kw_only=True)
class Toward(Ridge):
    centre: Array

    def solve(self, gram: Gram, moments: Array, statistics: Sums, step: int) -> Fit:
        return centred(gram, moments, self.centre)


def centred(gram: Gram, moments: Array, centre: Array) -> Fit:
    """Shrink toward (C,) values, if the features allow it."""
    centre = centre * gram.has_constant
    return Fit(gram, gram.factor.solve(moments - centre[:, None] * gram.ones), centre)


def residual_noise(fit: Fit, moments: Array, first: Array, second: Array) -> Array:
    """The (C,) standard deviations of the residuals, from the sums of the targets and of their squares."""
    gram, centre = fit.gram, fit.centre
    spread = second - 2 * centre * first + centre**2 * gram.rows
    residual = spread - np.vecdot(fit.weights, moments - centre[:, None] * gram.ones + gram.factor.ridge * fit.weights)
    residual[residual <= 1e-8 * np.abs(spread) + 1e-13 * second] = 0  # That much is the ridge and rounding.
    return np.asarray(np.sqrt(residual / max(gram.rows - gram.freedom, 1)))


def regress(
    rows: Rows, step: int, targets: Targets, ridge: Ridge, weights: RowWeights | None = None, count: int = 1
) -> Fit:
    """Weighted ridge regression of `count` targets, in one pass. Steps with the same rows share a Gram matrix."""
    gram = rows.recall_gram(step, ridge.strength, weights)
    known, slight = gram is not None, ridge.strength is None
    low_rank = rows.layout.low_rank and not slight

    def sums(block: Block) -> Sums:
        y, counts = targets(block), block.counts
        if weights is not None:
            y, counts = y * (weight := weights_at(block, weights)), counts * weight
        own = block.pairs.moments(y), *ridge.statistics(block, targets, y)
        return own if known else (*_gram_sums(block, counts, slight, low_rank), *own)

    total = rows.total(step, sums)
    if total is None:
        return ridge.solve(_no_rows(rows, ridge.strength), np.zeros((count, rows.features.dimension)), (), step)
    if gram is None:
        matrix, ones, action_counts, *rest = total
        strength = ridge.strength or slight_ridge(matrix, action_counts.sum(), rows.features._approximate)
        gram, total = Gram(matrix, _factor(rows, matrix, strength), ones, action_counts), tuple(rest)
        rows.keep_gram(step, ridge.strength, weights, gram)
    fit = ridge.solve(gram, total[0], total[1:], step)
    return fit if weights is None else fit._replace(row_weights=weights)


def gram_of(rows: Rows, step: int) -> Gram:
    """The unweighted Gram matrix of a step, with a slight ridge."""
    known: Gram | None = rows.recall_gram(step, None, None)
    return known or regress(rows, step, lambda block: block.rewards[None], Ridge()).gram


def _factor(rows: Rows, total: Array | SupportSum, ridge: float) -> Factor:
    if isinstance(total, SupportSum):
        return LowRankFactor(total, rows.features._gram_shape[0], ridge)
    return factorise(total, ridge)


def _gram_sums(block: Block, weights: Array, slight: bool, low_rank: bool) -> Sums:
    if low_rank:
        support = Support(block.here.rows[block.states], block.actions, weights)
        return SupportSum(support, cast(Blocks, block.here.design).matrix[block.states]), 0, 0
    if not slight:
        return block.pairs.gram(weights), 0, 0
    by_action = np.bincount(block.actions, weights, block.here.spaces.n_actions)
    return block.pairs.gram(weights), block.pairs.moments(weights[None]), by_action


@cached(keep=2)
def _no_rows(rows: Rows, strength: float | None) -> Gram:
    """Σ = λI, one copy for all the steps that have no rows."""
    features, spaces = rows.features, rows.features._require_fitted()
    matrix: Any
    if rows.layout.low_rank and strength is not None:
        support = Support(np.zeros((0, spaces.codec.width)), np.zeros(0, np.intp), np.zeros(0))
        matrix = SupportSum.of(support, features)
    else:
        matrix = np.zeros(features._gram_shape)
    nothing = np.zeros((1, features.dimension)), np.zeros(spaces.n_actions)
    return Gram(matrix, _factor(rows, matrix, strength or 1.0), *nothing)


def slight_ridge(matrix: Array, rows: float, approximate: bool) -> float:
    if matrix.ndim == 1 or approximate:
        return LEAST_RIDGE if approximate else _ONE_HOT_RIDGE
    squares = np.diagonal(matrix[0]) / rows
    used = squares[squares > 1e-12 * squares.max()]
    return tuning.EXACT_RIDGE * float(used.min()) if len(used) else 1.0
