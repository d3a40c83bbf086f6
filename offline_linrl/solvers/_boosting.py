"""Gradient boosting of a value that all actions share, and of their advantages.

The two kinds of tree take turns on the same residuals. A leaf of the second kind holds a number for each action, so its
splits go where the actions differ, however much larger the jumps of the shared value are. scikit-learn's boosted trees
have no such leaves.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from offline_linrl._util import Array
from offline_linrl.features._boxes import DEPTH, Condition, Leaf

_BINS = 128  # Of an input: time against exact thresholds.
_ROUNDS, _RATE = 10, 0.5  # The trees only propose leaves, whose weights are fitted anew. So few and bold ones serve.
_PRIOR_ROWS = 20.0  # Imaginary rows at 0 in a leaf. Fewer let outliers draw the splits.


class _Node(NamedTuple):
    conditions: Leaf
    rows: Array


class _Bins:
    """Each input, cut at its quantiles."""

    def __init__(self, inputs: Array) -> None:
        self.edges = [_edges(values) for values in inputs.T]
        self.count = 1 + max(map(len, self.edges))
        numbers = [edges.searchsorted(values) for edges, values in zip(self.edges, inputs.T, strict=True)]
        self.numbers = np.array(numbers, np.uint8)

    def sums(self, rows: Array, groups: Array, n_groups: int, residuals: Array) -> Array:
        """The sums of the rows' residuals, and their counts, as (2, groups, inputs, bins)."""
        sums = np.empty((2, n_groups, len(self.edges), self.count))
        starts, residuals = groups[rows] * self.count, residuals[rows]
        for column, numbers in enumerate(self.numbers.take(rows, axis=1)):
            cells = starts + numbers
            sums[0, :, column] = np.bincount(cells, residuals, n_groups * self.count).reshape(n_groups, -1)
            sums[1, :, column] = np.bincount(cells, None, n_groups * self.count).reshape(n_groups, -1)
        return sums


def _edges(values: Array) -> Array:
    """Each lies halfway between two values, so that rounding cannot move a logged row across it."""
    ordered = np.sort(values)
    below = np.unique(ordered[np.arange(1, _BINS) * len(values) // _BINS - 1])
    below = below[below < ordered[-1]]
    return np.asarray((below + ordered[ordered.searchsorted(below, "right")]) / 2)


def _contrasts(totals: Array, counts: Array) -> Array:
    """Several groups' sums of residuals, less what they share. A single group's stay as they are."""
    if len(totals) == 1:
        return totals
    return np.asarray(totals - counts * (totals.sum(axis=0) / np.maximum(counts.sum(axis=0), 1)))


def _explained(totals: Array, counts: Array) -> Array:
    """The sum of squares that leaves explain. The groups are on the first axis."""
    return np.asarray((_contrasts(totals, counts) ** 2 / (counts + _PRIOR_ROWS)).sum(axis=0))


def _best_split(sums: Array) -> tuple[int, int] | None:
    """The input, and the last bin on the low side."""
    low = sums.cumsum(axis=-1)
    high = low[..., -1:] - low
    explained = _explained(*low) + _explained(*high)
    column, last = np.unravel_index(explained.argmax(), explained.shape)
    parts_rows = low[1, :, column, last].any() and high[1, :, column, last].any()
    return (int(column), int(last)) if parts_rows else None


def _tree(bins: _Bins, groups: Array, residuals: Array) -> list[_Node]:
    sums_of = partial(bins.sums, groups=groups, n_groups=int(groups.max()) + 1, residuals=residuals)

    def grow(node: _Node, sums: Array) -> list[_Node]:
        split = _best_split(sums)
        if split is None:
            return [node]
        column, last = split
        edge = float(bins.edges[column][last])
        above = bins.numbers[column, node.rows] > last
        low = _Node((*node.conditions, Condition(column, -1.0, -edge)), node.rows[~above])
        high = _Node((*node.conditions, Condition(column, 1.0, edge)), node.rows[above])
        if len(low.conditions) == DEPTH:
            return [low, high]
        smaller, larger = (low, high) if len(low.rows) < len(high.rows) else (high, low)
        smaller_sums = sums_of(smaller.rows)
        return grow(smaller, smaller_sums) + grow(larger, sums - smaller_sums)

    root = _Node((), np.arange(len(residuals)))
    return grow(root, sums_of(root.rows))


def boosted_leaves(inputs: Array, actions: Array, targets: Array) -> Iterator[Leaf]:
    """Every leaf of every tree, for (n, inputs) rows and centred targets."""
    bins, residuals = _Bins(inputs), targets.copy()
    for groups in (np.zeros_like(actions), actions) * _ROUNDS:
        for conditions, rows in _tree(bins, groups, residuals):
            totals, counts = np.bincount(groups[rows], residuals[rows]), np.bincount(groups[rows])
            residuals[rows] -= _RATE * (_contrasts(totals, counts) / (counts + _PRIOR_ROWS))[groups[rows]]
            yield conditions
