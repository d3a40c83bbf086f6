"""The features of many states at once, in three forms that never build a (states × actions × d) array.

A `Design` covers every action at n states; its `Pairs` cover p chosen (state, action) pairs. Weights come
C at a time, as (C, d) arrays, so that several regressions share one pass over the features.

========  ==============================  ===============
Form      Features                        Gram matrix
========  ==============================  ===============
diagonal  one-hot                         (d,)
block     ψ(state) in the action's block  (A, d/A, d/A)
dense     any φ(state, action)            (1, d, d)
========  ==============================  ===============
"""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from offline_linrl._runtime.cache import Identified
from offline_linrl._runtime.threads import slices
from offline_linrl._util import Array, InputError

CACHE_FLOATS = 2**16  # Features are made in pieces of about this size, which stay in the processor's cache.
LARGE_GRAM = 2**20  # Numbers in the Gram matrices, from which it pays to keep them small or to do without.
_STREAMED_VECTORS = 6  # With more, BLAS is faster than our kernels.


@dataclass(frozen=True, eq=False)
class Factor(Identified):
    """A ridge-regularised Gram matrix Σ, held as a lower-triangular W with Σ⁻¹ = WᵀW, in the Gram matrix's form."""

    whitener: Array
    ridge: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.whitener.shape

    def widths(self, features: Array) -> Array:
        """sqrt(ψᵀΣ⁻¹ψ) in each block, as (blocks, n). A smaller factor covers the first of the (n, m) features."""
        return _widths(self.whitener, features[:, : self.shape[-1]])

    def solve(self, moments: Array) -> Array:
        """Σ⁻¹b for each row b of (C, d) moments."""
        w = self.whitener
        if w.ndim == 1:
            diagonal: Array = moments * w**2
            return diagonal
        blocks = moments.reshape(len(moments), len(w), -1).swapaxes(0, 1)
        solved: Array = ((blocks @ w.mT) @ w).swapaxes(0, 1).reshape(moments.shape)
        return solved

    def correlate(self, noise: Array) -> Array:
        """Turn (C, d) standard normal draws into draws with covariance Σ⁻¹."""
        w = self.whitener
        drawn: Array = noise * w if w.ndim == 1 else noise.reshape(len(noise), len(w), 1, -1) @ w
        return drawn.reshape(noise.shape)


def _widths(whitener: Array, features: Array) -> Array:
    """‖Wφ‖ for (..., m, m) whiteners and (n, m) features, as (..., n). Most of the zeros in W are skipped."""
    m = features.shape[1]
    if len(features) < 16 or m < 64:
        white = features @ whitener.mT
        squares = np.vecdot(white, white)
    else:
        white = np.empty((*whitener.shape[:-1], len(features)), np.result_type(whitener, features))
        for panel in slices(m, max(32, m // 4 + 1)):
            np.matmul(whitener[..., panel, : panel.stop], features[:, : panel.stop].T, out=white[..., panel, :])
        squares = np.einsum("...ij,...ij->...j", white, white)
    widths: Array = np.sqrt(squares)
    return widths


def by_action(values: Array) -> Array:
    """The same (..., n, A) values, with each action's in one piece of memory, as designs give them.

    Arithmetic on arrays that are all laid out so runs along the n states, and not along a few actions.
    """
    return np.ascontiguousarray(values.mT).mT


def at_pairs(values: Array, states: Array, actions: Array) -> Array:
    """values[..., states, actions], which is fast for (..., n, A) values that are laid out `by_action`."""
    if not values.mT.flags.c_contiguous:
        return np.asarray(values[..., states, actions])
    in_one_row = values.mT.reshape(*values.shape[:-2], -1)
    return np.asarray(in_one_row.take(actions * values.shape[-2] + states, axis=-1))


def over_actions(values: Array, probabilities: Array) -> Array:
    """The mean of (..., n, A) values under the probabilities, as (..., n)."""
    return np.asarray(np.einsum("...a,...a->...", values, probabilities))


class Pairs(ABC):
    """The features φ of p state-action pairs."""

    nbytes = 0

    @abstractmethod
    def gram(self, weights: Array) -> Array:
        """Σ weight·φφᵀ, from (p,) weights."""

    @abstractmethod
    def moments(self, targets: Array) -> Array:
        """Σ target·φ: (C, p) to (C, d)."""

    @abstractmethod
    def predict(self, weights: Array) -> Array:
        """φᵀw: (C, d) to (C, p)."""


class Design(ABC):
    """The features φ of all A actions at n states."""

    nbytes = 0

    @abstractmethod
    def pairs(self, states: Array, actions: Array) -> Pairs:
        """Chosen distinct pairs, by the index of the state and of the action."""

    @abstractmethod
    def predict(self, weights: Array) -> Array:
        """φᵀw: (C, d) to (C, n, A)."""

    @abstractmethod
    def moments(self, targets: Array) -> Array:
        """Σ target·φ: (C, n, A) to (C, d)."""

    @abstractmethod
    def width(self, factor: Factor) -> Array:
        """sqrt(φᵀΣ⁻¹φ), of shape (n, A)."""

    @abstractmethod
    def norms(self) -> Array:
        """φᵀφ, of a shape that broadcasts to (n, A)."""

    def predict_with_width(self, weights: Array, factor: Factor) -> tuple[Array, Array]:
        return self.predict(weights), self.width(factor)

    def average(self, weights: Array, probabilities: Array) -> Array:
        """Σ probability·φᵀw over the actions: (C, d) and (C, n, A) to (C, n)."""
        return over_actions(self.predict(weights), probabilities)


def _scatter(index: Array, targets: Array, size: int) -> Array:
    return np.stack([np.bincount(index, row, size) for row in targets])


class _DiagonalPairs(Pairs):
    def __init__(self, index: Array, dimension: int) -> None:
        self.index, self.dimension, self.nbytes = index, dimension, index.nbytes

    def gram(self, weights: Array) -> Array:
        return np.bincount(self.index, weights, self.dimension)

    def moments(self, targets: Array) -> Array:
        return _scatter(self.index, targets, self.dimension)

    def predict(self, weights: Array) -> Array:
        return weights.take(self.index, axis=1)


class Diagonal(Design):
    """One-hot features: state s and action a light coordinate a·S + s."""

    def __init__(self, index: Array, n_states: int, n_actions: int) -> None:
        self.index = np.arange(n_actions)[:, None] * n_states + index
        self.dimension, self.nbytes = n_states * n_actions, self.index.nbytes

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


class _BlockPairs(Pairs):
    def __init__(self, design: "Blocks", states: Array, actions: Array) -> None:
        self.design = design
        self.states, self.actions = np.ascontiguousarray(states, np.intp), np.ascontiguousarray(actions, np.intp)

    def gram(self, weights: Array) -> Array:
        matrix = self.design.matrix
        size = matrix.shape[1]
        gram = np.zeros((self.design.n_actions, size, size))
        roots = None if (weights == 1).all() else np.sqrt(weights, dtype=self.design.precision)[:, None]
        for action in np.flatnonzero(np.bincount(self.actions)):
            pairs = np.flatnonzero(self.actions == action)
            for piece in slices(len(pairs), max(4 * size, 2 * CACHE_FLOATS // size)):
                rows = matrix.take(self.states[pairs[piece]], axis=0).astype(self.design.precision, copy=False)
                if roots is not None:
                    rows *= roots[pairs[piece]]
                gram[action] += rows.T @ rows
        return gram

    def moments(self, targets: Array) -> Array:
        n_states, size = self.design.matrix.shape
        if self.design.is_streamed:
            from offline_linrl.features._compiled import accumulate_pairs

            sums = np.zeros((len(targets), self.design.n_actions, size))
            accumulate_pairs(self.design.matrix, self.states, self.actions, _plain(targets), sums)
            return sums.reshape(len(targets), -1)
        at_every_pair = np.zeros((len(targets), self.design.n_actions, n_states))
        at_every_pair[:, self.actions, self.states] = targets
        return self.design.moments(at_every_pair.mT)

    def predict(self, weights: Array) -> Array:
        if self.design.is_streamed:
            from offline_linrl.features._compiled import project_pairs

            values = np.empty((len(weights), len(self.states)))
            of_actions = weights.reshape(len(weights), self.design.n_actions, -1).swapaxes(0, 1)
            project_pairs(
                self.design.matrix, self.states, self.actions, _plain(of_actions, self.design.precision), values
            )
            return values
        return at_pairs(self.design.predict(weights), self.states, self.actions)


def _plain(array: Array, precision: Any = np.float64) -> Array:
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
        self.n_actions, self.nbytes = n_actions, self.matrix.nbytes
        self.precision: Any = np.float32 if is_single else np.float64

    def shared(self) -> "Blocks":
        """The same features, with one set of weights for all actions."""
        other = copy.copy(self)
        other.n_actions = 1
        return other

    def _pieces(self, copies: int = 1) -> Iterator[Array]:
        """Rows in the precision of the arithmetic, so few that `copies` arrays of their size stay in the cache."""
        n, m = self.matrix.shape
        for part in slices(n, max(256, 2 * CACHE_FLOATS // (m * copies))):
            yield self.matrix[part].astype(self.precision, copy=False)

    def pairs(self, states: Array, actions: Array) -> Pairs:
        return _BlockPairs(self, states, actions)

    def predict(self, weights: Array) -> Array:
        n, m = self.matrix.shape
        vectors = _plain(weights, self.precision).reshape(-1, m)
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
        of_actions = weights.reshape(len(weights), self.n_actions, -1).swapaxes(0, 1)
        average(self.matrix, _plain(of_actions, self.precision), probabilities, values)
        return values

    def moments(self, targets: Array) -> Array:
        n = len(self.matrix)
        coefficients = _plain(targets.mT).reshape(-1, n)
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


class _DensePairs(Pairs):
    def __init__(self, matrix: Array) -> None:
        self.matrix, self.nbytes = matrix, matrix.nbytes

    def gram(self, weights: Array) -> Array:
        rows = self.matrix if (weights == 1).all() else self.matrix * np.sqrt(weights)[:, None]
        gram: Array = (rows.T @ rows)[None]
        return gram

    def moments(self, targets: Array) -> Array:
        sums: Array = targets @ self.matrix
        return sums

    def predict(self, weights: Array) -> Array:
        values: Array = weights @ self.matrix.T
        return values


class Dense(Design):
    """Any features, made on demand: `at(states, actions)` gives (p, d) and `across(states)` (n, A, d).

    They are kept if they are few or `keep` is set; the caller then bounds the number of states.
    """

    def __init__(
        self,
        states: Array,
        at: Callable[[Array, Array], Array],
        across: Callable[[Array], Array],
        shape: tuple[int, int],
        keep: bool,
    ) -> None:
        self.states, self.at, self.across = states, at, across
        self.n_actions, self.dimension = shape
        self.size = max(1, CACHE_FLOATS // (self.n_actions * self.dimension))
        self.keep = keep or len(states) <= self.size
        self.kept: dict[int, Array] = {}
        self._norms: Array | None = None

    def _chunk(self, start: int) -> Array:
        """The (states·A, d) features of the states from `start` on."""
        features = self.kept.get(start)
        if features is None:
            features = self.across(self.states[start : start + self.size]).reshape(-1, self.dimension)
            if self.keep:
                self.kept[start] = features
                self.nbytes += features.nbytes
        return features

    def _chunks(self) -> Iterator[tuple[slice, Array]]:
        for start in range(0, len(self.states), self.size):
            yield slice(start, start + self.size), self._chunk(start)

    def _map(self, count: int, function: Callable[[Array], Array]) -> Array:
        """Apply a function from (rows, d) to (count, rows) everywhere, giving (count, n, A)."""
        if len(self.states) <= self.size:
            return function(self._chunk(0)).reshape(count, -1, self.n_actions)
        result = np.empty((count, len(self.states), self.n_actions))
        for span, features in self._chunks():
            result[:, span] = function(features).reshape(count, -1, self.n_actions)
        return result

    def pairs(self, states: Array, actions: Array) -> Pairs:
        if len(self.states) <= self.size and self.kept:
            return _DensePairs(self.kept[0][states * self.n_actions + actions])
        return _DensePairs(self.at(self.states[states], actions))

    def predict(self, weights: Array) -> Array:
        return self._map(len(weights), lambda features: weights @ features.T)

    def moments(self, targets: Array) -> Array:
        sums = np.zeros((len(targets), self.dimension))
        for span, features in self._chunks():
            sums += targets[:, span].reshape(len(targets), -1) @ features
        return sums

    def width(self, factor: Factor) -> Array:
        def both(features: Array) -> Array:  # The norms are nearly always wanted next.
            return np.concatenate([_widths(factor.whitener, features), np.vecdot(features, features)[None]])

        widths, self._norms = self._map(2, both)
        return np.asarray(widths)

    def norms(self) -> Array:
        if self._norms is None:
            self._norms = self._map(1, lambda features: np.vecdot(features, features))[0]
        return self._norms

    def predict_with_width(self, weights: Array, factor: Factor) -> tuple[Array, Array]:
        def both(features: Array) -> Array:
            return np.concatenate([weights @ features.T, _widths(factor.whitener, features)])

        result = self._map(len(weights) + 1, both)
        return result[:-1], result[-1]


class OverAmounts(Design):
    """The features at n states of any amounts. It cannot cover them all: `at` gives a design for some."""

    def __init__(self, states: Array, features: Callable[[Array, Array], Array], dimension: int) -> None:
        self.states, self.features, self.dimension = states, features, dimension

    def pairs(self, states: Array, actions: Array) -> Pairs:
        return _DensePairs(self._of(states, actions))

    def _of(self, states: Array, amounts: Array) -> Array:
        return self.features(self.states[states], amounts)

    def at(self, amounts: Array) -> Design:
        """For (n, G, k) amounts, as if they were G actions."""
        n, count, k = amounts.shape

        def across(some: Array) -> Array:
            return self._of(np.repeat(some, count), amounts[some].reshape(-1, k))

        return Dense(
            np.arange(n), lambda some, g: self._of(some, amounts[some, g]), across, (count, self.dimension), False
        )

    def _unlisted(self, *arguments: Any) -> Any:
        raise InputError("This needs a list of all actions, but the actions are amounts.")

    predict = moments = width = norms = _unlisted  # type: ignore[assignment]
