"""What lies behind a verdict: each held-out episode's part in it, by subgroup, by estimator, and in the worst cases."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.text import cell
from offline_linrl._util.weighting import effective_sample_size
from offline_linrl.data._dataset import Dataset
from offline_linrl.evaluation._coverage import LISTED
from offline_linrl.evaluation._estimate import Estimate, critical_t
from offline_linrl.evaluation._offpolicy.interval.units import Units
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Diagnostics

_BAD_SHARE = 0.1  # Of the logged episodes: the tail whose returns count as bad.


def samples_the_tail(n_episodes: float) -> bool:
    """Whether the worst of so many episodes are alone as many as a verdict needs. With fewer, asymptotics are rough."""
    return n_episodes * _BAD_SHARE >= tuning.ENOUGH_SAMPLES


class IntervalRow(NamedTuple):
    """One line of a chart of intervals."""

    label: str
    mean: float
    lower: float
    upper: float


class Risk(NamedTuple):
    """The chance of a return at or below a threshold: in the log, and under the new policy with its interval."""

    threshold: float
    logged: float
    new: float
    lower: float
    upper: float


class Breakdown(NamedTuple):
    """Arrays with one entry for each of the held-out episodes that the checks read."""

    first_states: Array
    units: Units
    returns: Array
    modelled: Array  # The fitted value of its first state.
    products: Array  # The product of its importance ratios.
    product_scores: Array  # Its doubly robust score under such products.
    step_scores: Array  # The same, with each step corrected by its own ratio alone.

    @classmethod
    def of(cls, diagnostics: Diagnostics, dataset: Dataset, discount: float) -> "Breakdown":
        rows = diagnostics.rows
        numbers, first_rows = np.unique(rows.episodes, return_index=True)
        last_rows = np.append(first_rows[1:], len(rows.steps)) - 1
        episodes = dataset._subset(np.isin(np.arange(dataset.n_episodes), numbers))
        modelled = diagnostics.modelled[numbers]
        return cls(
            first_states=episodes._gather(lambda chunk: chunk.states[chunk.firsts()]),
            units=Units(diagnostics.units[first_rows], diagnostics.weights[first_rows]),
            returns=episodes._gather(lambda chunk: chunk.returns(discount)),
            modelled=modelled,
            products=diagnostics.products[last_rows],
            product_scores=modelled + np.add.reduceat(diagnostics.products * rows.residuals, first_rows),
            step_scores=modelled + np.add.reduceat(rows.ratios * rows.residuals, first_rows),
        )

    @property
    def effective_episodes(self) -> float:
        """The effective sample size of the products. It is 0 if they do not average about 1, as they should."""
        if abs(self.units.mean(self.products) - 1) < 0.25:
            return effective_sample_size(self.units.weights * self.products)
        return 0.0

    @property
    def can_reweight(self) -> bool:
        """Whether the products are worth enough episodes for an estimate by them alone."""
        return samples_the_tail(self.effective_episodes)

    def reweighted_mean(self, outcomes: Array) -> float:
        """The new policy's mean of anything about an episode, by weighted importance sampling."""
        return float(np.average(outcomes, weights=self.units.weights * self.products))

    def risk(self, confidence: float) -> Risk | None:
        """The chance of a return as bad as about a tenth of the logged ones. None if too few episodes show it."""
        threshold = np.quantile(self.returns, _BAD_SHARE, weights=self.units.weights, method="inverted_cdf")
        below = self.returns[self.returns < threshold]
        if len(below) and self.units.mean(self.returns <= threshold) > 2 * _BAD_SHARE:  # Many returns are tied there.
            threshold = below.max()
        is_bad = self.returns <= threshold
        if not self.can_reweight or min(is_bad.sum(), (~is_bad).sum()) < tuning.ENOUGH_SAMPLES:
            return None
        chance = self.reweighted_mean(is_bad)
        error = _error_of_mean(self.products / self.units.mean(self.products) * (is_bad - chance), self.units)
        margin = error * critical_t(confidence, int(self.effective_episodes))
        if_none_was_seen = -np.log((1 - confidence) / 2) / self.effective_episodes
        return Risk(
            threshold=float(threshold),
            logged=self.units.mean(is_bad),
            new=chance,
            lower=max(chance - margin, 0),
            upper=min(max(chance + margin, if_none_was_seen), 1),
        )

    def subgroups(
        self, spaces: Spaces, columns: Sequence[str], gain: Estimate
    ) -> Iterator[tuple[str, list[IntervalRow]]]:
        """For each column, the gain by how episodes start. They average the whole `gain`, and take its adjustments."""
        is_steady = self.effective_episodes >= tuning.POOR_OVERLAP * effective_sample_size(self.units.weights)
        gains = (self.product_scores if is_steady else self.step_scores) - self.returns
        gains = gains + gain.mean - self.units.mean(gains)
        t = critical_t(gain.confidence, self.units.size)
        down = max(gain.mean - gain.lower - t * gain.standard_error, 0)
        up = max(gain.upper - gain.mean - t * gain.standard_error, 0)

        cells = spaces.columns(self.first_states)
        encoded = spaces.reading.encoders if spaces.reading else {}
        for name in columns:
            if name in encoded:  # A report must not quote free text.
                continue
            rows = []
            for label, is_member in _subgroups_of(cells[name]):
                members = self.units.take(is_member)
                if members.size < tuning.ENOUGH_SAMPLES:
                    continue
                share = self.units.mean(is_member)
                mean = members.mean(gains[is_member])
                error = _error_of_mean(gains[is_member], members)
                if not is_steady:  # Those scores leave out the noise of the steps before.
                    error = max(error, gain.standard_error / np.sqrt(share))
                rows.append(IntervalRow(f"{label} ({share:.0%})", mean, mean - t * error - down, mean + t * error + up))
            if len(rows) > 1:
                yield name, rows


def _error_of_mean(terms: Array, units: Units) -> float:
    return float(np.linalg.norm(units.influences(terms)))


def _subgroups_of(cells: Array) -> Iterator[tuple[str, Array]]:
    """Labels and flags of the commonest categories, or of thirds of the numbers, and of the empty cells."""
    is_categorical = cells.dtype == object
    if is_categorical:
        is_empty = np.equal(cells, np.array(None))
        cells = cells.astype(str)
    else:
        is_empty = cells != cells
    distinct, counts = np.unique(cells[~is_empty], return_counts=True)
    if is_categorical or len(distinct) <= LISTED:
        commonest = distinct[np.argsort(-counts, kind="stable")[:LISTED]]
        for category in np.sort(commonest).tolist():
            yield cell(category), ~is_empty & (cells == category)
    else:
        low, high = (float(f"{edge:.3g}") for edge in np.quantile(cells[~is_empty], [1 / 3, 2 / 3], method="lower"))
        yield f"up to {cell(low)}", cells <= low
        yield f"over {cell(low)}, up to {cell(high)}", (cells > low) & (cells <= high)
        yield f"over {cell(high)}", cells > high
    yield "missing", is_empty
