"""Gradient boosting of a value that all actions share, and of their advantages.

The two kinds of tree take turns on the same residuals. A leaf of the second kind holds a number for each action, so its
splits go where the actions differ, however much larger the jumps of the shared value are. scikit-learn's boosted trees
have no such leaves.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from offline_linrl._util import Array
from offline_linrl.features._boxes import Condition, Leaf
from offline_linrl.features._tuning import BOOSTING_RATE, LEAF_DEPTH, LEAF_PRIOR_ROWS

_BINS = 128  # Of an input: time against exact thresholds.
_ROUNDS = 10  # Of boosting. More only propose more leaves.


class _Node(NamedTuple):
    conditions: Leaf
    rows: Array


class _Histograms(NamedTuple):
    """The sums of some rows' residuals, and their counts, as (groups, inputs, bins)."""

    totals: Array
    counts: Array

    def without(self, part: "_Histograms") -> "_Histograms":
        return _Histograms(self.totals - part.totals, self.counts - part.counts)


class _Binned(NamedTuple):
    """Each input, cut at its quantiles."""

    edges: list[Array]
    bins: Array  # (n, inputs)

    @classmethod
    def of(cls, inputs: Array) -> "_Binned":
        edges, bins = [], np.empty(inputs.shape, np.uint8)
        for column, values in enumerate(np.ascontiguousarray(inputs.T)):
            order = np.argsort(values)
            ordered = values[order]
            edges.append(_edges(ordered))
            sizes = np.diff(ordered.searchsorted(edges[-1], "right"), prepend=0, append=len(values))
            bins[order, column] = np.repeat(np.arange(len(sizes)), sizes)
        return cls(edges, bins)


def _edges(ordered: Array) -> Array:
    """Each lies halfway between two values, so that rounding cannot move a logged row across it."""
    below = np.unique(ordered[np.arange(1, _BINS) * len(ordered) // _BINS - 1])
    below = below[below < ordered[-1]]
    return np.asarray((below + ordered[ordered.searchsorted(below, "right")]) / 2)


def _tree(binned: _Binned, groups: Array, residuals: Array) -> list[_Node]:
    """The leaves of a tree that has a number for each group in each leaf."""
    from offline_linrl.solvers._histograms import add_rows, best_split

    shape = int(groups.max()) + 1, len(binned.edges), _BINS

    def histograms_of(node: _Node) -> _Histograms:
        histograms = _Histograms(np.zeros(shape), np.zeros(shape))
        add_rows(binned.bins, node.rows, groups, residuals, *histograms)
        return histograms

    def grow(node: _Node, histograms: _Histograms) -> list[_Node]:
        column, last_bin = best_split(*histograms, LEAF_PRIOR_ROWS)
        if column < 0:
            return [node]
        edge = float(binned.edges[column][last_bin])
        is_above = binned.bins[:, column].take(node.rows) > last_bin
        low = _Node((*node.conditions, Condition(column, -1.0, -edge)), node.rows.compress(~is_above))
        high = _Node((*node.conditions, Condition(column, 1.0, edge)), node.rows.compress(is_above))
        if len(low.conditions) == LEAF_DEPTH:
            return [low, high]
        smaller, larger = (low, high) if len(low.rows) < len(high.rows) else (high, low)
        of_smaller = histograms_of(smaller)
        return grow(smaller, of_smaller) + grow(larger, histograms.without(of_smaller))

    root = _Node((), np.arange(len(residuals)))
    return grow(root, histograms_of(root))


def _leaf_values(groups: Array, residuals: Array, by_action: bool) -> Array:
    """Each group's shrunken mean residual in a leaf. Those of the actions go without what they share."""
    totals, counts = np.bincount(groups, residuals), np.bincount(groups)
    if by_action:
        totals -= counts * residuals.mean()
    return np.asarray(totals / (counts + LEAF_PRIOR_ROWS))


def boosted_leaves(inputs: Array, actions: Array, targets: Array) -> Iterator[Leaf]:
    """Every leaf of every tree, for (n, inputs) rows and centred targets."""
    binned = _Binned.of(inputs)
    residuals = targets.copy()
    for _ in range(_ROUNDS):
        for by_action in (False, True):
            groups = actions if by_action else np.zeros_like(actions)
            for conditions, rows in _tree(binned, groups, residuals):
                residuals[rows] -= BOOSTING_RATE * _leaf_values(groups[rows], residuals[rows], by_action)[groups[rows]]
                yield conditions
