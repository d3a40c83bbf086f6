"""A first guess at which inputs matter, one input at a time. Gradients alone miss a few curved ones among hundreds."""

from itertools import combinations, islice

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._util import Array
from offline_linrl.features._kernel import Metric


def binned(inputs: Array) -> Array:
    """Each input's quantile bin, as (inputs, n). A value that many rows share gets a bin of its own."""
    edges = np.quantile(inputs[:: len(inputs) // 2000 + 1], np.linspace(0, 1, tuning.SCREENING_BINS + 1)[1:-1], axis=0)
    bins = np.zeros(inputs.shape, np.int8)
    for edge in edges:
        bins += 2 * (inputs > edge) + (inputs == edge)
    return np.ascontiguousarray(bins.T)


def dependence(groups: Array, residuals: Array) -> float:
    """How far the groups' mean residuals are from 0, in standard deviations of what chance gives."""
    sums, squares = np.bincount(groups, residuals), np.bincount(groups, residuals**2)
    used = squares > 0
    return float(((sums[used] ** 2 / squares[used]).sum() - used.sum()) / np.sqrt(2 * max(used.sum(), 1)))


def without_means(groups: Array, values: Array) -> Array:
    residuals: Array = values - (np.bincount(groups, values) / np.maximum(np.bincount(groups), 1))[groups]
    return residuals


def screen(bins: Array, residuals: Array) -> tuple[Array, Array]:
    """Each input's score, alone or in its best pair, and the residuals less the clear effects of single inputs."""
    scores = np.array([dependence(own, residuals) for own in bins])
    order = np.argsort(-scores, kind="stable")
    for index in order[:10]:
        residuals = without_means(bins[index], residuals) if scores[index] > tuning.SCREENING_CHANCE else residuals
    pairs = list(islice(combinations(order, 2), tuning.SCREENING_PAIRS))  # Those of the likeliest inputs come first.
    some, chance = slice(None, None, len(residuals) // tuning.SCREENING_ROWS + 1), np.sqrt(2 * np.log(len(pairs) + 1))
    few, own = bins[:, some].astype(np.intp), residuals[some]
    found = sorted((dependence(few[i] * (2 * tuning.SCREENING_BINS) + few[j], own), i, j) for i, j in pairs)
    for score, i, j in found[-5:]:
        scores[[i, j]] = np.maximum(scores[[i, j]], score - chance)
    return scores, residuals


def first_metric(scores: Array) -> Metric:
    return Metric.diagonal(np.sqrt(1 + np.clip(scores - tuning.SCREENING_CHANCE, 0, tuning.SCREENING_CEILING)))


def screen_values(inputs: Array, actions: Array, returns: Array) -> tuple[Array, Array]:
    """Each input's score for the advantages, and for the shared value.

    Where the log chose by the state, an interaction in the shared value looks like an advantage. So whatever may matter
    for the advantages is offered to the shared value too.
    """
    bins = binned(inputs)
    shared, residuals = screen(bins, returns - returns.mean())
    residuals, count = without_means(actions, residuals), np.int64(actions.max() + 1)
    advantage = np.array([dependence(own * count + actions, residuals) for own in bins])
    return advantage, np.maximum(shared, advantage)


def with_screened(metric: Metric, scores: Array) -> Metric:
    """Inputs that clearly matter keep a weight, though the first, rough fits may have missed their shape."""
    clear = scores > tuning.SCREENING_CLEAR
    return metric._replace(weights=np.maximum(metric.weights, clear * metric.weights.max(initial=0) / 2))
