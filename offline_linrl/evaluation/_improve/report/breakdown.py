"""What lies behind a verdict: each held-out episode's part in it, by subgroup, by estimator, and in the worst cases."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.text import cell
from offline_linrl._util.weighting import effective_sample_size
from offline_linrl.data._dataset import Dataset
from offline_linrl.evaluation._estimate import Estimate, quantile
from offline_linrl.evaluation._offpolicy.interval.units import Units
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Evidence

_SUBGROUP_EPISODES, _SUBGROUPS = 50, 4  # The least in one, and the most for one column.
_WEIGHTED_EPISODES = 100  # The least that importance weights must be worth, for an estimate by them alone.
_BAD_SHARE = 0.1
_PROPENSITY_EDGES = np.array([0.01, 0.03, 0.1, 0.25, 0.5, 0.75])

Row = tuple[str, float, float, float]  # A label, an estimate and its interval.


def overlap_shares(evidence: Evidence) -> list[tuple[str, list[float]]]:
    """For ranges of the propensity: their share of all decisions, and of those that the log shares with the policy."""
    rows, weights = evidence.rows, evidence.weights
    places, count = np.digitize(rows.propensities, _PROPENSITY_EDGES), len(_PROPENSITY_EDGES) + 1
    every, shared = (
        np.bincount(places, weights, count),
        np.bincount(places, weights * np.minimum(rows.ratios, 1), count),
    )
    edges = [0, *_PROPENSITY_EDGES, 1]
    return [
        (f"{edges[i]:.0%} to {edges[i + 1]:.0%}", [every[i] / every.sum(), shared[i] / (shared.sum() or 1)])
        for i in range(count)
    ]


class Breakdown(NamedTuple):
    """For each of some held-out episodes."""

    first: Array  # Its first state.
    units: Units
    returns: Array
    modelled: Array  # The fitted value of its first state.
    weights: Array  # The product of its importance ratios.
    by_products: Array  # Its doubly robust score under those.
    by_steps: Array  # The same, with each step corrected by its own ratio alone.

    @classmethod
    def of(cls, evidence: Evidence, dataset: Dataset, discount: float) -> "Breakdown":
        rows = evidence.rows
        numbers, firsts = np.unique(rows.episodes, return_index=True)
        episodes = dataset._subset(np.isin(np.arange(dataset.n_episodes), numbers))
        modelled = evidence.modelled[numbers]
        return cls(
            first=episodes._gather(lambda chunk: chunk.states[chunk.firsts()]),
            units=Units(evidence.units[firsts], evidence.weights[firsts]),
            returns=episodes._gather(lambda chunk: chunk.returns(discount)),
            modelled=modelled,
            weights=evidence.products[np.append(firsts[1:], len(rows.steps)) - 1],
            by_products=modelled + np.add.reduceat(evidence.products * rows.residuals, firsts),
            by_steps=modelled + np.add.reduceat(rows.ratios * rows.residuals, firsts),
        )

    @property
    def weighted_episodes(self) -> float:
        """How many plain episodes the weights are worth. None, if they do not average about 1 as they should."""
        sound = abs(self.units.mean(self.weights) - 1) < 0.25
        return effective_sample_size(self.units.weights * self.weights) if sound else 0.0

    def _error(self, terms: Array, chosen: Any = slice(None)) -> float:
        """Of the mean of some episodes' terms."""
        return float(np.linalg.norm(self.units.take(chosen).influences(terms[chosen])))

    def weighted(self, values: Array, confidence: float) -> tuple[float, float, float] | None:
        """The policy's mean of anything about an episode, by the weights alone, if they are worth enough."""
        if self.weighted_episodes < _WEIGHTED_EPISODES:
            return None
        mean = float(np.average(values, weights=self.units.weights * self.weights))
        margin = self._error(self.weights / self.units.mean(self.weights) * (values - mean)) * quantile(
            (1 + confidence) / 2, int(self.weighted_episodes)
        )
        return mean, mean - margin, mean + margin

    def bad_outcomes(self, confidence: float) -> tuple[float, float, tuple[float, float, float]] | None:
        """A return that about a tenth of the logged episodes are at or below, their share, and the policy's."""
        threshold = np.quantile(self.returns, _BAD_SHARE, weights=self.units.weights, method="inverted_cdf")
        below = self.returns[self.returns < threshold]
        if len(below) and self.units.mean(self.returns <= threshold) > 2 * _BAD_SHARE:
            threshold = below.max()
        bad = self.returns <= threshold
        found = self.weighted(bad, confidence)
        if found is None or min(bad.sum(), (~bad).sum()) < tuning.VERDICT_EPISODES:
            return None
        unseen = -np.log((1 - confidence) / 2) / self.weighted_episodes  # If none was seen, the chance may be this.
        return float(threshold), self.units.mean(bad), (found[0], max(found[1], 0), min(max(found[2], unseen), 1))

    def subgroups(self, spaces: Spaces, columns: Sequence[str], gain: Estimate) -> Iterator[tuple[str, list[Row]]]:
        """The gain by how episodes start. They average the whole `gain`, and take on all of its allowances."""
        steady = self.weighted_episodes >= tuning.POOR_OVERLAP * effective_sample_size(self.units.weights)
        gains = (self.by_products if steady else self.by_steps) - self.returns
        gains, t = gains + gain.mean - self.units.mean(gains), quantile((1 + gain.confidence) / 2, self.units.size)
        down, up = (max(end - t * gain.standard_error, 0) for end in (gain.mean - gain.lower, gain.upper - gain.mean))
        cells = spaces.columns(self.first)
        encoded = spaces.reading.encoders if spaces.reading else {}
        for name in (name for name in columns if name not in encoded):  # A report must not quote free text.
            rows = []
            for label, chosen in _groups(cells[name]):
                if chosen.sum() < _SUBGROUP_EPISODES or self.units.take(chosen).size < tuning.VERDICT_EPISODES:
                    continue
                share, mean = self.units.mean(chosen), self.units.take(chosen).mean(gains[chosen])
                error = max(self._error(gains, chosen), 0 if steady else gain.standard_error / np.sqrt(share))
                rows.append((f"{label} ({share:.0%})", mean, mean - t * error - down, mean + t * error + up))
            if len(rows) > 1:
                yield name, rows


def _groups(cells: Array) -> Iterator[tuple[str, Array]]:
    """The commonest categories, or thirds of the numbers, and the empty cells."""
    empty = np.equal(cells, np.array(None)) if cells.dtype == object else cells != cells
    values, counts = np.unique(
        cells[~empty].astype(str) if cells.dtype == object else cells[~empty], return_counts=True
    )
    if cells.dtype == object or len(values) <= _SUBGROUPS:
        for value in np.sort(values[np.argsort(-counts, kind="stable")[:_SUBGROUPS]]).tolist():
            yield cell(value), ~empty & ((cells.astype(str) if cells.dtype == object else cells) == value)
    else:
        low, high = (float(f"{own:.3g}") for own in np.quantile(cells[~empty], [1 / 3, 2 / 3], method="lower"))
        yield f"up to {cell(low)}", cells <= low
        yield f"over {cell(low)}, up to {cell(high)}", (cells > low) & (cells <= high)
        yield f"over {cell(high)}", cells > high
    yield "missing", empty
