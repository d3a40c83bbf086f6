"""A first guess at which inputs matter, one input at a time. Gradients alone miss a few curved ones among hundreds."""

from collections.abc import Sequence
from itertools import combinations, islice
from typing import NamedTuple

import numpy as np

from offline_linrl._engine import limits, tuning
from offline_linrl._engine.landmarks.returns import look_ahead
from offline_linrl._util import Array
from offline_linrl.data._episodes import Episodes
from offline_linrl.features._kernel import LEADING, Metric


def near_returns(episodes: Episodes) -> Array:
    """Each row's return over the next few steps: long enough to see an outcome, short enough not to drown it."""
    return look_ahead(episodes.rewards, decays=np.where(episodes.last_rows(), 0.0, tuning.SCREENING_DISCOUNT))


def binned(inputs: Array) -> Array:
    """Each input's quantile bin, as (inputs, n). A value that many rows share gets a bin to itself."""
    columns = np.ascontiguousarray(inputs.T)
    ordered = np.sort(columns[:, :: len(inputs) // limits.PROBES + 1], axis=1)
    edges = ordered[:, np.arange(1, tuning.COARSE_BINS) * ordered.shape[1] // tuning.COARSE_BINS]
    bins = np.zeros(columns.shape, np.uint8)
    for edge in edges.T:  # Count two for each edge below the value, and one for each edge at it.
        bins += columns > edge[:, None]
        bins += columns >= edge[:, None]
    return bins


def dependence(groups: Array, residuals: Array) -> float:
    """How far the groups' mean residuals are from 0: a χ² score, in standard deviations of what chance gives."""
    groups = groups.astype(np.intp, copy=False)
    sums = np.bincount(groups, residuals)
    squares = np.bincount(groups, residuals * residuals)
    is_used = squares > 0
    freedom = int(is_used.sum())
    chi_square = (sums[is_used] ** 2 / squares[is_used]).sum()
    return float((chi_square - freedom) / np.sqrt(2 * max(freedom, 1)))


def without_means(groups: Array, values: Array) -> Array:
    means = np.bincount(groups, values) / np.maximum(np.bincount(groups), 1)
    return np.asarray(values - means[groups])


class Screened(NamedTuple):
    scores: Array  # Of each input, alone or in its best pair.
    residuals: Array  # The targets, less the clear effects of single inputs.


def screen(bins: Array, targets: Array) -> Screened:
    """For centred targets. Pairs are tried on what single inputs leave, and those of the likeliest inputs first."""
    scores = np.array([dependence(of_input, targets) for of_input in bins])
    likeliest = np.argsort(-scores, kind="stable")
    residuals = targets
    for column in likeliest[:LEADING]:
        if scores[column] > tuning.CLEAR:
            residuals = without_means(bins[column], residuals)

    pairs = list(islice(combinations(likeliest, 2), limits.SCREENED_PAIRS))
    pair_scores = _pair_scores(bins, residuals, pairs)
    best_by_chance = np.sqrt(2 * np.log(len(pairs) + 1))
    for best in np.argsort(pair_scores)[-LEADING // 2 :]:
        pair = list(pairs[best])
        scores[pair] = np.maximum(scores[pair], pair_scores[best] - best_by_chance)
    return Screened(scores, residuals)


def _pair_scores(bins: Array, residuals: Array, pairs: Sequence[tuple[int, int]]) -> list[float]:
    """The `dependence` on the grid of each pair's bins, over a sample of the rows."""
    stride = len(residuals) // limits.SMALL_SAMPLE + 1
    bins = bins[:, ::stride].copy()
    residuals = residuals[::stride].copy()
    rows_of_grid = bins * np.uint8(2 * tuning.COARSE_BINS)
    return [dependence(rows_of_grid[i] + bins[j], residuals) for i, j in pairs]


def screen_values(inputs: Array, actions: Array, returns: Array) -> tuple[Array, Array]:
    """Each input's score for the advantages, and for the shared value.

    Where the log chose by the state, an interaction in the shared value looks like an advantage. So whatever may matter
    for the advantages is offered to the shared value too.
    """
    bins = binned(inputs)
    of_value = screen(bins, returns - returns.mean())
    residuals = without_means(actions, of_value.residuals)
    n_actions = np.int64(actions.max() + 1)
    of_advantages = np.array([dependence(of_input * n_actions + actions, residuals) for of_input in bins])
    return of_advantages, np.maximum(of_value.scores, of_advantages)


def first_metric(scores: Array) -> Metric:
    """Even weights, with a head start for the inputs whose scores are beyond chance. All sure ones get as much."""
    beyond_chance = np.clip(scores - tuning.CLEAR, 0, tuning.CERTAIN**2)
    return Metric.diagonal(np.sqrt(1 + beyond_chance))


def with_screened(metric: Metric, scores: Array) -> Metric:
    """Inputs that surely matter keep a weight, though the first, rough fits may have missed their shape."""
    floors = np.where(scores > tuning.CERTAIN, metric.weights.max(initial=0) / 2, 0)
    return metric._replace(weights=np.maximum(metric.weights, floors))
