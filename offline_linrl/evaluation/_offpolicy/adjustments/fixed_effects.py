"""Confounding by strata that the models see in part at most: periods, groups, and columns of many categories."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from offline_linrl._engine import limits, tuning
from offline_linrl._util import Array
from offline_linrl._util.text import number
from offline_linrl._util.weighting import centred
from offline_linrl.data._dataset import Dataset
from offline_linrl.evaluation._offpolicy.adjustments.significance import error_of_sum, is_significant
from offline_linrl.evaluation._offpolicy.interval.point_estimate import Adjustment
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Diagnostics, Sample
from offline_linrl.features._inputs import category_columns
from offline_linrl.features._tuning import MAX_LEVELS


def fixed_effects(diagnostics: Diagnostics) -> Adjustment | None:
    """If the ratios clearly differ between strata, so may the rewards. Then compare the actions only within them.

    Of the ways to divide the rows, that with the largest adjustment counts.
    """
    if diagnostics.uses_logged_probabilities:
        return None
    adjustments = []
    for strata in _stratifications(diagnostics.dataset, diagnostics.sample(limits.VERDICT_ROWS)):
        if not strata.show_unexplained_choices():
            continue
        correction = strata.comparison_within()
        bias = diagnostics.decisions_per_episode * correction.bias
        error = diagnostics.decisions_per_episode * correction.further_error
        reason = (
            f"The logged policy differs between the {strata.name}, and the models do not explain why. Comparing "
            f"only within each moves the estimate by {number(-bias)}. Add what differs as a column."
        )
        adjustments.append(Adjustment("Fixed effects", max(2 * error + bias, 0), max(2 * error - bias, 0), reason))
    return max(adjustments, key=lambda adjustment: adjustment.down + adjustment.up, default=None)


class _Correction(NamedTuple):
    """How a decision's score changes if actions are only compared within strata."""

    bias: float  # What the strata's effects had added to it.
    further_error: float  # By how much its standard error grows.


class _Strata:
    """A sample's rows, by their `labels`. Rows of different `units` are independent, given their strata."""

    def __init__(self, name: str, sample: Sample, labels: Array, units: Array) -> None:
        self.name = name
        self._sample = sample
        _, self._stratum = np.unique(labels, return_inverse=True)
        self._weights = sample.weights
        self._sizes = np.bincount(self._stratum, self._weights)
        self._residuals = centred(sample.rows.residuals, self._weights)
        # A cell has the rows of one unit in one stratum.
        cells, self._cell = np.unique(self._stratum * (units.max() + 1) + units, return_inverse=True)
        self._stratum_of_cell = cells // (units.max() + 1)

    def _totals(self, values: Array) -> Array:
        return np.bincount(self._stratum, self._weights * values)

    def _less_means(self, values: Array) -> Array:
        return np.asarray(values - (self._totals(values) / self._sizes)[self._stratum])

    def _products_within_units(self, left: Array, right: Array) -> Array:
        """For each stratum, the sum over its units of the one's total times the other's."""
        left_totals = np.bincount(self._cell, self._weights * left)
        right_totals = np.bincount(self._cell, self._weights * right)
        return np.bincount(self._stratum_of_cell, left_totals * right_totals)

    def show_unexplained_choices(self) -> bool:
        """Whether the log acts more like the policy in some strata than in others, beyond what its model expects."""
        excesses = self._sample.rows.excesses
        measures = centred(excesses, self._weights).T
        return any(
            self._differs(excess, len(measures)) or self._goes_with_residuals(excess, len(measures))
            for excess in measures
        )

    def _differs(self, excess: Array, tests: int) -> bool:
        """A χ² test that each stratum's excess is 0."""
        from scipy.special import chdtri

        floor = np.var(self._weights * excess) * np.bincount(self._stratum)  # A stratum may have missed rare ratios.
        variances = np.maximum(self._products_within_units(excess, excess), floor)
        statistic = np.sum(self._totals(excess) ** 2 / (variances + 1e-300))
        return bool(excess.std() > 1e-6 and statistic > chdtri(len(variances), tuning.FALSE_ALARM / tests))

    def _goes_with_residuals(self, excess: Array, tests: int) -> bool:
        """Whether a unit's excess goes with the residuals of its stratum's other units.

        Among many small strata, that shows long before the ratios' own differences do.
        """
        residuals = self._residuals
        between_units = self._totals(excess) * self._totals(residuals) - self._products_within_units(excess, residuals)
        terms = between_units / self._sizes
        return is_significant(abs(terms.sum()), float(np.linalg.norm(terms)), 2 * tests)

    def _inflation(self) -> float:
        """The factor on a standard error that the actions alone call for: the root of a variance inflation."""
        rows = self._sample.rows
        matches = np.minimum(rows.ratios, 1)
        overall = np.std(matches - rows.propensities)
        within = np.std(self._less_means(matches))
        return float(overall / max(within, 1e-6 * overall, 1e-300))

    def comparison_within(self) -> _Correction:
        """Regress the residuals on the ratio and the strata.

        Ratios also vary by the noise in their model, which compares nothing. So the error grows at least as much as the
        actions alone say.
        """
        rows, units = self._sample.rows, self._sample.units
        weights = self._weights
        residuals = rows.residuals
        excess = centred(rows.ratios, weights)
        squares = weights @ excess**2
        within = self._less_means(excess)
        totals = self._totals(excess)
        spread = max(weights @ within**2, 1e-12 * squares)
        slope = weights @ (within * residuals) / spread
        effects = (self._totals(residuals) - slope * totals) / self._sizes

        error_before = error_of_sum(weights * excess * residuals, units)
        unexplained = residuals - effects[self._stratum]
        error_after = error_of_sum(weights * within * unexplained, units) / spread * squares
        error_after = max(float(error_after), error_before * self._inflation())
        return _Correction(float(totals @ effects) / len(excess), max(error_after - error_before, 0) / len(excess))


def _stratifications(dataset: Dataset, sample: Sample) -> Iterator[_Strata]:
    episodes = sample.rows.episodes
    codec = dataset._header.spaces.codec
    ranks = np.argsort(np.argsort(np.nan_to_num(dataset._dates, nan=-np.inf), kind="stable"))
    yield _Strata("periods of the log", sample, ranks[episodes] * tuning.PERIODS // dataset.n_episodes, sample.units)
    if len(dataset._groups) and not sample.episodes.assigned_by_group:
        yield _Strata("groups", sample, labels=sample.units, units=episodes)
    for column in category_columns(codec):
        if codec.levels[column] > MAX_LEVELS:
            yield _Strata(f"values of {codec.names[column]!r}", sample, sample.column(column), sample.units)
