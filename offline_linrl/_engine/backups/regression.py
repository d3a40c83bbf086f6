"""The one regression step: Σ = Σ weight·φφᵀ + λI and w = Σ⁻¹ Σ weight·φ·(y − centre), over the rows of a step."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias, cast

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.rows.blocks import Block
from offline_linrl._engine.rows.shard import Sums
from offline_linrl._engine.rows.sums import Rows
from offline_linrl._runtime.cache import Identified, Memo, cached, cached_property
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
        """The (weighted) number of rows."""
        return float(self.action_counts.sum())

    @cached_property
    def freedom(self) -> float:
        """The number of parameters that the rows determine: d − λ·trace(Σ⁻¹)."""
        return float(self.ones.size - self.factor.ridge * np.vdot(self.factor.whitener, self.factor.whitener))

    @cached_property
    def has_constant(self) -> bool:
        """Whether the features can express a constant. Only then can targets be centred without bias."""
        weights = self.factor.solve(self.ones)
        squared_error = self.rows - np.vdot(weights, self.ones + self.factor.ridge * weights)  # Of a fit to 1.
        return bool(squared_error <= 1e-3 * self.rows)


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
        """Any sums that `solve` needs besides the moments. `weighted` is the (C, p) weighted targets."""
        return ()

    def solve(self, gram: Gram, moments: Array, statistics: Sums, step: int) -> Fit:
        """The fit to the (C, d) moments Σ weight·φ·y. `statistics` is empty if the step has no rows."""
        return Fit(gram, weights=gram.factor.solve(moments), centre=np.zeros(len(moments)))


class TowardMean(Ridge):
    """Shrinks toward the mean target, which favours no action."""

    def statistics(self, block: Block, targets: Any, weighted: Array) -> Sums:
        return (weighted.sum(axis=1),)

    def solve(self, gram: Gram, moments: Array, statistics: Sums, step: int) -> Fit:
        if not statistics:
            return centred(gram, moments, np.zeros(len(moments)))
        (target_sums,) = statistics
        return centred(gram, moments, target_sums / gram.rows)


@dataclass(frozen=True, kw_only=True)
class Toward(Ridge):
    """Shrinks toward (C,) given values."""

    centre: Array

    def solve(self, gram: Gram, moments: Array, statistics: Sums, step: int) -> Fit:
        return centred(gram, moments, self.centre)


def centred(gram: Gram, moments: Array, centre: Array) -> Fit:
    """Shrink toward (C,) values, if the features allow it."""
    if not gram.has_constant:
        centre = np.zeros_like(centre)
    return Fit(gram, weights=gram.factor.solve(moments - centre[:, None] * gram.ones), centre=centre)


def residual_noise(fit: Fit, moments: Array, target_sums: Array, square_sums: Array) -> Array:
    """The (C,) standard deviations of the residuals, from the sums of the targets and of their squares."""
    gram = fit.gram
    centred_squares = square_sums - 2 * fit.centre * target_sums + fit.centre**2 * gram.rows
    centred_moments = moments - fit.centre[:, None] * gram.ones
    residual_squares = centred_squares - np.vecdot(fit.weights, centred_moments + gram.factor.ridge * fit.weights)
    negligible = 1e-8 * np.abs(centred_squares) + 1e-13 * square_sums  # That much is the ridge and rounding.
    residual_squares[residual_squares <= negligible] = 0
    return np.asarray(np.sqrt(residual_squares / max(gram.rows - gram.freedom, 1)))


def regress(
    rows: Rows, step: int, targets: Targets, ridge: Ridge, weights: RowWeights | None = None, count: int = 1
) -> Fit:
    """Weighted ridge regression of `count` targets, in one pass. Steps with the same rows share a Gram matrix."""
    gram = rows.recall_gram(step, ridge.strength, weights)
    needs_gram = gram is None
    is_slight = ridge.strength is None
    is_low_rank = rows.layout.low_rank and not is_slight

    def block_sums(block: Block) -> Sums:
        """The moments and the ridge's statistics; and before them, if they are needed, the Gram matrix's sums."""
        y = targets(block)
        counts = block.counts
        if weights is not None:
            pair_weights = weights_at(block, weights)
            y = y * pair_weights
            counts = counts * pair_weights
        target_sums = block.pairs.moments(y), *ridge.statistics(block, targets, y)
        if needs_gram:
            return *_gram_sums(block, counts, is_slight, is_low_rank), *target_sums
        return target_sums

    total = rows.total(step, block_sums)
    if total is None:
        no_moments = np.zeros((count, rows.features.dimension))
        return ridge.solve(_gram_without_rows(rows, ridge.strength), no_moments, (), step)
    if needs_gram:
        matrix, ones, action_counts, moments, *statistics = total
        strength = ridge.strength or slight_ridge(matrix, action_counts.sum(), rows.features._approximate)
        gram = Gram(matrix, _factor(rows, matrix, strength), ones, action_counts)
        rows.keep_gram(step, ridge.strength, weights, gram)
    else:
        moments, *statistics = total
    fit = ridge.solve(gram, moments, tuple(statistics), step)
    return fit if weights is None else fit._replace(row_weights=weights)


def gram_of(rows: Rows, step: int) -> Gram:
    """The unweighted Gram matrix of a step, with a slight ridge."""
    known: Gram | None = rows.recall_gram(step, None, None)
    return known or regress(rows, step, lambda block: block.rewards[None], Ridge()).gram


def _factor(rows: Rows, matrix: Array | SupportSum, ridge: float) -> Factor:
    if isinstance(matrix, SupportSum):
        return LowRankFactor(matrix, rows.features._gram_shape[0], ridge)
    return factorise(matrix, ridge)


def _gram_sums(block: Block, counts: Array, is_slight: bool, is_low_rank: bool) -> Sums:
    """A block's part of a `Gram`'s `matrix`, `ones` and `action_counts`. Only a slight ridge needs the last two."""
    if is_low_rank:
        support = Support(block.here.rows[block.states], block.actions, counts)
        return SupportSum(support, cast(Blocks, block.here.design).matrix[block.states]), 0, 0
    if not is_slight:
        return block.pairs.gram(counts), 0, 0
    action_counts = np.bincount(block.actions, counts, block.here.spaces.n_actions)
    return block.pairs.gram(counts), block.pairs.moments(counts[None]), action_counts


@cached(keep=2)
def _gram_without_rows(rows: Rows, strength: float | None) -> Gram:
    """Σ = λI, one copy for all the steps that have no rows."""
    features = rows.features
    spaces = features._require_fitted()
    matrix: Any
    if rows.layout.low_rank and strength is not None:
        support = Support(np.zeros((0, spaces.codec.width)), np.zeros(0, np.intp), np.zeros(0))
        matrix = SupportSum.of(support, features)
    else:
        matrix = np.zeros(features._gram_shape)
    return Gram(
        matrix,
        _factor(rows, matrix, strength or 1.0),
        ones=np.zeros((1, features.dimension)),
        action_counts=np.zeros(spaces.n_actions),
    )


def slight_ridge(matrix: Array, rows: float, approximate: bool) -> float:
    """A λ that is slight for the Gram matrix of so many rows. Exact features set it by the smallest that is used."""
    if approximate:
        return LEAST_RIDGE
    if matrix.ndim == 1:
        return _ONE_HOT_RIDGE
    mean_squares = np.diagonal(matrix[0]) / rows
    used = mean_squares[mean_squares > 1e-12 * mean_squares.max()]
    return tuning.EXACT_RIDGE * float(used.min()) if len(used) else 1.0
