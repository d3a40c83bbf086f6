"""The tree of a given depth whose leaves' actions have the highest total score (Zhou, Athey and Wager, 2023).

Each split is the first of the best tree of depth two, on binned columns, so that interactions are found.
"""

from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._util import Array
from offline_linrl._util.arrays import in_single_precision
from offline_linrl.solvers._rounding import ROUNDING

BINS = 24  # The most values that the search tells apart: of a column, and of the action.
_COLUMNS = 12  # Those among which two splits are searched together.
WORTHWHILE = 0.004  # Of all that there is to gain. A split that adds less is not worth reading.


class Categories(NamedTuple):
    """A column of categories: each row's index into the labels."""

    codes: Array
    labels: list[Any]

    def take(self, rows: Array) -> "Categories":
        return Categories(self.codes[rows], self.labels)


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
    roundings = [float(f"{(low + high) / 2:.{digits}g}") for digits in range(1, 18)]
    narrower = max(low, *in_single_precision(low)), min(high, *in_single_precision(high))
    for least, most in (narrower, (low, high)):
        for rounded in roundings:
            if least <= rounded < most:
                return rounded
    return low


def least_gain(scores: Array) -> float:
    """What a split must add to be worth reading: a share of what each row's best action gains over the best for all."""
    return float(WORTHWHILE * (scores.max(axis=1).sum() - scores.sum(axis=0).max()))


def _number_cuts(values: Array) -> _Cuts:
    distinct = np.unique(values)
    if len(distinct) <= BINS:
        edges = np.array([round_between(*pair) for pair in pairwise(distinct)])
    else:  # Evenly by rank, and more finely in the tails.
        shares = (1 - np.cos(np.pi * np.arange(1, BINS) / BINS)) / 2
        near = np.quantile(values, np.clip([shares - 0.004, shares + 0.004], 0, 1), method="lower").T
        edges = np.unique([round_between(low, high) for low, high in near.tolist()])
    return _Cuts(np.searchsorted(edges, values), len(edges) + 1, lambda i: {"at_most": float(edges[i])})


def _category_cuts(column: Categories, scores: Array) -> _Cuts:
    """Categories are ordered along the direction in which their mean scores differ most."""
    present, category_of_row, counts = np.unique(column.codes, return_inverse=True, return_counts=True)
    shrunk_means = _sums(category_of_row, len(present), scores - scores.mean(axis=0)) / (counts[:, None] + 10)
    direction = np.linalg.svd(shrunk_means * np.sqrt(counts)[:, None], full_matrices=False).Vh[0]
    ranks = np.argsort(np.argsort(shrunk_means @ direction, kind="stable"))
    size = min(len(present), BINS)
    bins = ranks * size // len(present)

    def question(cut: int) -> dict[str, Any]:
        return {
            "in": [column.labels[code] for code in present[bins <= cut]],
            "out": [column.labels[code] for code in present[bins > cut]],
        }

    return _Cuts(bins[category_of_row], size, question)


def _sums(bins: Array, size: int, table: Array) -> Array:
    """The (size, columns) sums of a table's rows in each bin."""
    return np.array([np.bincount(bins, column, size) for column in table.T]).T


def _counts_and_scores(histogram: Array) -> tuple[Array, Array]:
    """A histogram is (..., bins, 1 + A): each bin's number of rows, and then its total score for each action."""
    return histogram[..., 0], histogram[..., 1:]


def _one_split(histogram: Array, least: int) -> Array:
    """The (..., bins) total score with a cut after each bin. The last is that with no cut at all."""
    cumulative = np.cumsum(histogram, axis=-2)
    left_counts, left_scores = _counts_and_scores(cumulative)
    right_counts, right_scores = _counts_and_scores(cumulative[..., -1:, :] - cumulative)
    usable = np.minimum(left_counts, right_counts) >= least
    usable[..., -1] = True
    return np.where(usable, left_scores.max(axis=-1) + right_scores.max(axis=-1), -np.inf)


def _two_splits(root: _Cuts, children: list[_Cuts], counted: Array, least: int, price: float) -> Array:
    """The total score with each cut of the root's column, if either side may be split again at a price."""
    best_by_side = np.full((2, root.size - 1), -np.inf)
    for child in children:
        joint = _sums(root.bins * child.size + child.bins, root.size * child.size, counted)
        left = np.cumsum(joint.reshape(root.size, child.size, -1), axis=0)
        totals = _one_split(np.array([left[:-1], left[-1] - left[:-1]]), least)
        split, unsplit = totals.max(axis=-1) - price, totals[..., -1]
        best_by_side = np.maximum(best_by_side, np.maximum(split, unsplit))
    return np.asarray(best_by_side.sum(axis=0))


def _variation_between_bins(histogram: Array, mean_scores: Array) -> float:
    counts, scores = _counts_and_scores(histogram)
    return float(((scores - counts[:, None] * mean_scores) ** 2 / np.maximum(counts[:, None], 1)).sum())


def _best_split(cuts: dict[Any, _Cuts], scores: Array, deep: bool, least: int, price: float) -> tuple[Any, int] | None:
    """The best column and its cut, unless none gains the `price`. If `deep`, the splits below it count too."""
    counted = np.column_stack([np.ones(len(scores)), scores])
    histograms = {name: _sums(column.bins, column.size, counted) for name, column in cuts.items()}
    totals = {name: _one_split(histogram, least)[:-1] for name, histogram in histograms.items()}
    if deep:
        mean_scores = scores.mean(axis=0)
        promising = sorted(cuts, key=lambda name: -_variation_between_bins(histograms[name], mean_scores))[:_COLUMNS]
        for name in promising:
            deeper = _two_splits(cuts[name], [cuts[child] for child in promising], counted, least, price)
            totals[name] = deeper + 1e-6 * (totals[name] - deeper)  # Ties go to the better first split.
    best = max(totals, key=lambda name: totals[name].max(), default=None)
    if best is None or totals[best].max() <= scores.sum(axis=0).max() + price:
        return None
    return best, int(totals[best].argmax())


def best_tree(
    numbers: Mapping[Any, Array], categories: Mapping[Any, Categories], scores: Array, depth: int, least: int
) -> dict[str, Any]:
    """The tree on these columns for (n, A) scores, with at least `least` rows a leaf.

    A leaf is {"rows": indices}. A split has its "column", "at_most" or the labels "in" and "out", "yes" and "no".
    """
    scores = scores - scores.mean(axis=1, keepdims=True)
    price = least_gain(scores) + ROUNDING * np.abs(scores).sum()

    def grow(rows: Array, depth: int) -> dict[str, Any]:
        if not depth or len(rows) < 2 * least:
            return {"rows": rows}
        cuts = {name: _number_cuts(column[rows]) for name, column in numbers.items()}
        cuts |= {name: _category_cuts(column.take(rows), scores[rows]) for name, column in categories.items()}
        cuts = {name: column for name, column in cuts.items() if column.size > 1}
        split = _best_split(cuts, scores[rows], depth > 1, least, price)
        if split is None:
            return {"rows": rows}
        name, cut = split
        passes = cuts[name].bins <= cut
        branches = {"yes": grow(rows[passes], depth - 1), "no": grow(rows[~passes], depth - 1)}
        return {"column": name, **cuts[name].question(cut), **branches}

    return grow(np.arange(len(scores)), depth)
