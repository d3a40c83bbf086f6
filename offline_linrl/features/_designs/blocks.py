"""Features ψ of the state, with a block of weights for each action."""

import copy
from collections.abc import Iterator
from typing import Any

import numpy as np

from offline_linrl._runtime.threads import slices
from offline_linrl._util import Array
from offline_linrl.features._designs.base import CACHE_FLOATS, Design, Pairs, at_pairs
from offline_linrl.features._designs.factor import Factor

_STREAMED_VECTORS = 6  # With more, BLAS is faster than our kernels.


def _contiguous(array: Array, precision: Any = np.float64) -> Array:
    """In the one layout that the compiled loops are made for."""
    return np.require(array, precision, ["C", "W"])


class Blocks(Design):
    """An (n, m) matrix of state features, with m weights for each action.

    A large matrix that is kept stays in single precision if it comes so, since reading it is most of a pooled fit.
    Compiled loops then stream through it. The arithmetic is in double precision, unless the matrix `is_single`: then
    widths, and predictions for many weights at once, are in single precision too.
    """

    def __init__(self, matrix: Array, n_actions: int, keep: bool, is_single: bool = False) -> None:
        self.is_single = is_single
        self.is_streamed = is_single or (keep and matrix.size >= 4 * CACHE_FLOATS)  # Else not worth loading the loops.
        self.matrix = matrix if self.is_streamed else matrix.astype(np.float64, copy=False)
        self.n_actions = n_actions
        self.nbytes = self.matrix.nbytes
        self.precision: Any = np.float32 if is_single else np.float64

    def shared(self) -> "Blocks":
        """The same features, with one set of weights for all actions."""
        other = copy.copy(self)
        other.n_actions = 1
        return other

    def action_weights(self, weights: Array) -> Array:
        """(C, d) weights as (A, C, m), for the compiled loops."""
        return _contiguous(weights.reshape(len(weights), self.n_actions, -1).swapaxes(0, 1), self.precision)

    def _pieces(self, copies: int = 1) -> Iterator[Array]:
        """Rows in the precision of the arithmetic, so few that `copies` arrays of their size stay in the cache."""
        n, m = self.matrix.shape
        for part in slices(n, max(256, 2 * CACHE_FLOATS // (m * copies))):
            yield self.matrix[part].astype(self.precision, copy=False)

    def pairs(self, states: Array, actions: Array) -> Pairs:
        return _BlockPairs(self, states, actions)

    def predict(self, weights: Array) -> Array:
        n, m = self.matrix.shape
        vectors = _contiguous(weights, self.precision).reshape(-1, m)
        if self.is_streamed and len(vectors) <= _STREAMED_VECTORS:
            from offline_linrl.features._compiled import project

            values = np.empty((len(vectors), n))
            project(self.matrix, vectors, values)
        elif self.matrix.dtype == self.precision:
            values = (vectors @ self.matrix.T).astype(np.float64, copy=False)
        else:
            values = np.hstack([vectors @ rows.T for rows in self._pieces()])
        return values.reshape(len(weights), self.n_actions, n).mT

    def average(self, weights: Array, probabilities: Array) -> Array:
        """A policy that seldom draws needs one prediction a state, and not one for every action."""
        if not self.is_streamed or np.count_nonzero(probabilities[0]) > 2 * len(self.matrix):
            return super().average(weights, probabilities)
        from offline_linrl.features._compiled import average

        values = np.zeros((len(weights), len(self.matrix)))
        average(self.matrix, self.action_weights(weights), probabilities, values)
        return values

    def moments(self, targets: Array) -> Array:
        n = len(self.matrix)
        coefficients = _contiguous(targets.mT).reshape(-1, n)
        if not self.is_streamed:
            return np.asarray(coefficients @ self.matrix).reshape(len(targets), -1)
        every_state = self.shared().pairs(np.arange(n), np.zeros(n, np.intp))
        return every_state.moments(coefficients).reshape(len(targets), -1)

    def width(self, factor: Factor) -> Array:
        """A factor with a single block gives one width for all actions."""
        if self.is_single:
            factor = Factor(factor.whitener.astype(np.float32), factor.ridge)
        elif len(self.matrix) <= 256:
            return factor.widths(self.matrix).T
        return np.hstack([factor.widths(rows) for rows in self._pieces(factor.shape[0])], dtype=np.float64).T

    def norms(self) -> Array:
        return np.asarray(np.vecdot(self.matrix, self.matrix, dtype=self.precision)[:, None], np.float64)


class _BlockPairs(Pairs):
    def __init__(self, design: "Blocks", states: Array, actions: Array) -> None:
        self.design = design
        self.states = np.ascontiguousarray(states, np.intp)
        self.actions = np.ascontiguousarray(actions, np.intp)

    def gram(self, weights: Array) -> Array:
        matrix = self.design.matrix
        size = matrix.shape[1]
        gram = np.zeros((self.design.n_actions, size, size))
        root_weights = None if (weights == 1).all() else np.sqrt(weights, dtype=self.design.precision)[:, None]
        for action in np.flatnonzero(np.bincount(self.actions)):
            pairs = np.flatnonzero(self.actions == action)
            for piece in slices(len(pairs), max(4 * size, 2 * CACHE_FLOATS // size)):
                rows = matrix.take(self.states[pairs[piece]], axis=0).astype(self.design.precision, copy=False)
                if root_weights is not None:
                    rows *= root_weights[pairs[piece]]
                gram[action] += rows.T @ rows
        return gram

    def moments(self, targets: Array) -> Array:
        n_states, size = self.design.matrix.shape
        if self.design.is_streamed:
            from offline_linrl.features._compiled import accumulate_pairs

            sums = np.zeros((len(targets), self.design.n_actions, size))
            accumulate_pairs(self.design.matrix, self.states, self.actions, _contiguous(targets), sums)
            return sums.reshape(len(targets), -1)
        at_every_pair = np.zeros((len(targets), self.design.n_actions, n_states))
        at_every_pair[:, self.actions, self.states] = targets
        return self.design.moments(at_every_pair.mT)

    def predict(self, weights: Array) -> Array:
        if self.design.is_streamed:
            from offline_linrl.features._compiled import project_pairs

            values = np.empty((len(weights), len(self.states)))
            project_pairs(self.design.matrix, self.states, self.actions, self.design.action_weights(weights), values)
            return values
        return at_pairs(self.design.predict(weights), self.states, self.actions)
