"""The tree of a given depth whose leaves' actions have the highest total score (Zhou, Athey and Wager, 2023).

Each split is the first of the best tree of depth two, on binned columns, so that interactions are found.
"""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._util import Array
from offline_linrl._util.arrays import in_single_precision

_BINS, _COLUMNS = 24, 12  # Of a column, and the columns among which two splits are searched together.
WORTHWHILE = 0.004  # Of all that there is to gain. A split that adds less is not worth reading.


class _Cuts(NamedTuple):
    """A column's rows in ordered bins, and the question that sends bins 0 to i to "yes"."""

    bins: Array
    size: int
    question: Callable[[int], dict[str, Any]]


def round_between(low: float, high: float) -> float:
    """A number in [low, high) with few digits. Where there is room, it parts the two also as float32 has them, since a
    log and its new cases may differ in that."""
    if low % 1 == 0 == high % 1:
        return low
    short = [float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18)]
    narrower = max(low, *in_single_precision(low)), min(high, *in_single_precision(high))
    return next((own for least, most in (narrower, (low, high)) for own in short if least <= own < most), low)


def _number_cuts(values: Array) -> _Cuts:
    distinct = np.unique(values)
    if len(distinct) <= _BINS:
        edges = np.array([round_between(*pair) for pair in pairwise(distinct)])
    else:  # Evenly by rank, and more finely in the tails.
        shares = (1 - np.cos(np.pi * np.arange(1, _BINS) / _BINS)) / 2
        near = np.quantile(values, np.clip([shares - 0.004, shares + 0.004], 0, 1), method="lower").T
        edges = np.unique([round_between(low, high) for low, high in near.tolist()])
    return _Cuts(np.searchsorted(edges, values), len(edges) + 1, lambda i: {"at_most": float(edges[i])})


def _category_cuts(codes: Array, labels: list[Any], scores: Array) -> _Cuts:
    """Categories are ordered along the direction in which their mean scores differ most."""
    present, own, counts = np.unique(codes, return_inverse=True, return_counts=True)
    means = np.array([np.bincount(own, column) for column in (scores - scores.mean(axis=0)).T]).T / (
        counts[:, None] + 10
    )
    order = np.argsort(
        means @ np.linalg.svd(means * np.sqrt(counts)[:, None], full_matrices=False)[2][0], kind="stable"
    )
    groups = np.arange(len(order)) * min(len(order), _BINS) // len(order)
    bins = groups[np.argsort(order)]
    return _Cuts(
        bins[own],
        groups[-1] + 1,
        lambda i: {
            "in": [labels[code] for code in present[bins <= i]],
            "out": [labels[code] for code in present[bins > i]],
        },
    )


def _sums(bins: Array, count: int, scores: Array) -> Array:
    return np.array([np.bincount(bins, column, count) for column in scores.T]).T


def _one_split(sums: Array, least: int) -> Array:
    """From (..., bins, 1 + A) counts and scores: the total at each cut, with the last for no cut at all."""
    left = np.cumsum(sums, axis=-2)
    right = left[..., -1:, :] - left
    totals = left[..., 1:].max(axis=-1) + right[..., 1:].max(axis=-1)
    usable = np.minimum(left[..., 0], right[..., 0]) >= least
    usable[..., -1] = True
    return np.where(usable, totals, -np.inf)


def _best_split(cuts: dict[Any, _Cuts], scores: Array, deep: bool, least: int, price: float) -> tuple[Any, int] | None:
    counted = np.column_stack([np.ones(len(scores)), scores])
    sums = {name: _sums(own.bins, own.size, counted) for name, own in cuts.items()}
    totals = {name: _one_split(own, least)[:-1] for name, own in sums.items()}
    if deep:
        spread = {
            name: ((own[:, 1:] - own[:, :1] * scores.mean(axis=0)) ** 2 / np.maximum(own[:, :1], 1)).sum()
            for name, own in sums.items()
        }
        names = sorted(cuts, key=lambda name: -spread[name])[:_COLUMNS]
        for first in names:
            best = np.full((2, cuts[first].size - 1), -np.inf)
            for second in (cuts[name] for name in names):
                both = _sums(cuts[first].bins * second.size + second.bins, cuts[first].size * second.size, counted)
                left = np.cumsum(both.reshape(cuts[first].size, second.size, -1), axis=0)
                found = _one_split(np.array([left[:-1], left[-1] - left[:-1]]), least)
                best = np.maximum(best, np.maximum(found.max(axis=-1) - price, found[..., -1]))
            totals[first] = best.sum(axis=0) + 1e-6 * (
                totals[first] - best.sum(axis=0)
            )  # Ties go to the better first split.
    name = max(totals, key=lambda name: totals[name].max(), default=None)
    if name is None or totals[name].max() <= scores.sum(axis=0).max() + price:
        return None
    return name, int(totals[name].argmax())


def best_tree(
    numbers: Mapping[Any, Array],
    categories: Mapping[Any, tuple[Array, list[Any]]],
    scores: Array,
    depth: int,
    least: int,
) -> dict[str, Any]:
    """For (n, A) scores, with at least `least` rows a leaf. A category column is its codes and their labels.

    A leaf is {"rows": indices}. A split has its "column", "at_most" or the labels "in" and "out", "yes" and "no".
    """
    scores = scores - scores.mean(axis=1, keepdims=True)
    price = WORTHWHILE * (scores.max(axis=1).sum() - scores.sum(axis=0).max()) + 1e-9 * np.abs(scores).sum()

    def grow(rows: Array, depth: int) -> dict[str, Any]:
        if not depth or len(rows) < 2 * least:
            return {"rows": rows}
        cuts = {name: _number_cuts(own[rows]) for name, own in numbers.items()}
        cuts |= {name: _category_cuts(own[rows], labels, scores[rows]) for name, (own, labels) in categories.items()}
        cuts = {name: own for name, own in cuts.items() if own.size > 1}
        if (found := _best_split(cuts, scores[rows], depth > 1, least, price)) is None:
            return {"rows": rows}
        own, yes = cuts[found[0]], cuts[found[0]].bins <= found[1]
        return {
            "column": found[0],
            **own.question(found[1]),
            "yes": grow(rows[yes], depth - 1),
            "no": grow(rows[~yes], depth - 1),
        }

    return grow(np.arange(len(scores)), depth)
