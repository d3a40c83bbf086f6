"""Features with no structure to exploit, for finite actions and for amounts."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from offline_linrl._util import Array, InputError
from offline_linrl.features._designs.base import CACHE_FLOATS, Design, Pairs
from offline_linrl.features._designs.factor import Factor, whitened_norms


class _DensePairs(Pairs):
    def __init__(self, matrix: Array) -> None:
        self.matrix = matrix
        self.nbytes = matrix.nbytes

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
        *,
        n_actions: int,
        dimension: int,
        keep: bool,
    ) -> None:
        self.states = states
        self.at = at
        self.across = across
        self.n_actions = n_actions
        self.dimension = dimension
        self.chunk_size = max(1, CACHE_FLOATS // (n_actions * dimension))  # In states.
        self.is_one_chunk = len(states) <= self.chunk_size
        self.keep = keep or self.is_one_chunk
        self.kept: dict[int, Array] = {}  # The chunks, by their first state.
        self._norms: Array | None = None

    def _chunk(self, start: int) -> Array:
        """The (states·A, d) features of the states from `start` on."""
        features = self.kept.get(start)
        if features is None:
            features = self.across(self.states[start : start + self.chunk_size]).reshape(-1, self.dimension)
            if self.keep:
                self.kept[start] = features
                self.nbytes += features.nbytes
        return features

    def _chunks(self) -> Iterator[tuple[slice, Array]]:
        for start in range(0, len(self.states), self.chunk_size):
            yield slice(start, start + self.chunk_size), self._chunk(start)

    def _map(self, count: int, function: Callable[[Array], Array]) -> Array:
        """Apply a function from (rows, d) to (count, rows) everywhere, giving (count, n, A)."""
        if self.is_one_chunk:
            return function(self._chunk(0)).reshape(count, -1, self.n_actions)
        result = np.empty((count, len(self.states), self.n_actions))
        for span, features in self._chunks():
            result[:, span] = function(features).reshape(count, -1, self.n_actions)
        return result

    def pairs(self, states: Array, actions: Array) -> Pairs:
        if self.is_one_chunk and self.kept:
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
        def widths_and_norms(features: Array) -> Array:  # The norms are nearly always wanted next.
            return np.concatenate([whitened_norms(factor.whitener, features), np.vecdot(features, features)[None]])

        widths, self._norms = self._map(2, widths_and_norms)
        return np.asarray(widths)

    def norms(self) -> Array:
        if self._norms is None:
            self._norms = self._map(1, lambda features: np.vecdot(features, features))[0]
        return self._norms

    def predict_with_width(self, weights: Array, factor: Factor) -> tuple[Array, Array]:
        def values_and_widths(features: Array) -> Array:
            return np.concatenate([weights @ features.T, whitened_norms(factor.whitener, features)])

        result = self._map(len(weights) + 1, values_and_widths)
        return result[:-1], result[-1]


class OverAmounts(Design):
    """The features at n states of any amounts. It cannot cover them all: `at` gives a design for some."""

    def __init__(self, states: Array, features: Callable[[Array, Array], Array], dimension: int) -> None:
        self.states = states
        self.features = features
        self.dimension = dimension

    def pairs(self, states: Array, actions: Array) -> Pairs:
        return _DensePairs(self._features_of(states, actions))

    def _features_of(self, states: Array, amounts: Array) -> Array:
        """The (p, d) features of p states, given by their index, each with its amounts."""
        return self.features(self.states[states], amounts)

    def at(self, amounts: Array) -> Design:
        """For (n, G, k) amounts, as if they were G actions."""
        n, n_options, k = amounts.shape

        def at_options(states: Array, options: Array) -> Array:
            return self._features_of(states, amounts[states, options])

        def across(states: Array) -> Array:
            return self._features_of(np.repeat(states, n_options), amounts[states].reshape(-1, k))

        return Dense(np.arange(n), at_options, across, n_actions=n_options, dimension=self.dimension, keep=False)

    def _unlisted(self, *arguments: Any) -> Any:
        raise InputError("This needs a list of all actions, but the actions are amounts.")

    predict = moments = width = norms = _unlisted  # type: ignore[assignment]
