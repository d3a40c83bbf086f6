"""One-hot features, held as the index of the one coordinate that is 1."""

import numpy as np

from offline_linrl._util import Array
from offline_linrl.features._designs.base import Design, Pairs
from offline_linrl.features._designs.factor import Factor


def _scatter(index: Array, targets: Array, size: int) -> Array:
    """The sums of (C, p) targets by their index, as (C, size)."""
    return np.stack([np.bincount(index, row, size) for row in targets])


class _DiagonalPairs(Pairs):
    def __init__(self, index: Array, dimension: int) -> None:
        self.index = index
        self.dimension = dimension
        self.nbytes = index.nbytes

    def gram(self, weights: Array) -> Array:
        return np.bincount(self.index, weights, self.dimension)

    def moments(self, targets: Array) -> Array:
        return _scatter(self.index, targets, self.dimension)

    def predict(self, weights: Array) -> Array:
        return weights.take(self.index, axis=1)


class Diagonal(Design):
    """One-hot features: state s and action a light coordinate a·S + s."""

    def __init__(self, index: Array, n_states: int, n_actions: int) -> None:
        self.index = np.arange(n_actions)[:, None] * n_states + index  # (A, n)
        self.dimension = n_states * n_actions
        self.nbytes = self.index.nbytes

    def pairs(self, states: Array, actions: Array) -> Pairs:
        return _DiagonalPairs(self.index[actions, states], self.dimension)

    def predict(self, weights: Array) -> Array:
        return weights.take(self.index, axis=1).mT

    def moments(self, targets: Array) -> Array:
        return _scatter(self.index.ravel(), targets.mT.reshape(len(targets), -1), self.dimension)

    def width(self, factor: Factor) -> Array:
        return factor.whitener.take(self.index).T

    def norms(self) -> Array:
        return np.ones((1, 1))
