"""Divisions of the rows that the models see in part at most: periods, groups, and columns of many categories."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._util import Array
from offline_linrl._util.weighting import centred
from offline_linrl.data._dataset import Dataset
from offline_linrl.evaluation._offpolicy.interval.bounds import is_clear
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Sample, error_of_sum
from offline_linrl.features._inputs import MAX_LEVELS, category_columns


class Correction(NamedTuple):
    """Of a decision's score, if actions are only compared within strata."""

    bias: float  # What the strata's effects had added to it.
    further_error: float  # By how much its standard error grows.


class Strata:
    """A sample's rows, by their `labels`. Rows of different `units` are independent, given their strata."""

    def __init__(self, name: str, sample: Sample, labels: Array, units: Array) -> None:
        self.name, self._sample = name, sample
        self._stratum = np.unique(labels, return_inverse=True)[1]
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

    def _products_within_units(self, first: Array, second: Array) -> Array:
        """For each stratum, the sum over its units of the one's total times the other's."""
        first, second = (np.bincount(self._cell, self._weights * values) for values in (first, second))
        return np.bincount(self._stratum_of_cell, first * second)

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
        """With those of the stratum's other units. Among many small strata, that shows long before the ratios' own
        differences do."""
        residuals = self._residuals
        between_units = self._totals(excess) * self._totals(residuals) - self._products_within_units(excess, residuals)
        terms = between_units / self._sizes
        return is_clear(abs(terms.sum()), float(np.linalg.norm(terms)), 2 * tests)

    def _inflation(self) -> float:
        """The factor on a standard error that the actions alone call for: the root of a variance inflation."""
        rows = self._sample.rows
        matches = np.minimum(rows.ratios, 1)
        overall, within = np.std(matches - rows.propensities), np.std(self._less_means(matches))
        return float(overall / max(within, 1e-6 * overall, 1e-300))

    def comparison_within(self) -> Correction:
        """Regress the residuals on the ratio and the strata.

        Ratios also vary by the noise in their model, which compares nothing. So the error grows at least as much as the
        actions alone say.
        """
        rows, units = self._sample.rows, self._sample.units
        weights, residuals = self._weights, rows.residuals
        excess = centred(rows.ratios, weights)
        squares = weights @ excess**2
        within, totals = self._less_means(excess), self._totals(excess)
        spread = max(weights @ within**2, 1e-12 * squares)
        slope = weights @ (within * residuals) / spread
        effects = (self._totals(residuals) - slope * totals) / self._sizes
        before = error_of_sum(weights * excess * residuals, units)
        after = error_of_sum(weights * within * (residuals - effects[self._stratum]), units) / spread * squares
        after = max(float(after), before * self._inflation())
        return Correction(float(totals @ effects) / len(excess), max(after - before, 0) / len(excess))


def stratifications(dataset: Dataset, sample: Sample) -> Iterator[Strata]:
    episodes, codec = sample.rows.episodes, dataset._header.spaces.codec
    ranks = np.argsort(np.argsort(np.nan_to_num(dataset._dates, nan=-np.inf), kind="stable"))
    yield Strata("periods of the log", sample, ranks[episodes] * tuning.PERIODS // dataset.n_episodes, sample.units)
    if len(dataset._groups) and not sample.episodes.assigned_by_group:
        yield Strata("groups", sample, labels=sample.units, units=episodes)
    for column in category_columns(codec):
        if codec.levels[column] > MAX_LEVELS:
            yield Strata(f"values of {codec.names[column]!r}", sample, sample.column(column), sample.units)
