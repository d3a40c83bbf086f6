"""Features of the state alone, ψ(state), with one block of weights for each action."""

import itertools
import math
from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, checks
from offline_linrl.features._base import FeatureMap, Sample
from offline_linrl.features._designs import Blocks, Design
from offline_linrl.features._inputs import category_columns, named_columns

_MOST_INPUTS = 1000  # The most categories of a column, and the most inputs that RandomFourier includes as they are.


def _common_categories(states: Array, columns: Array) -> Array:
    """Rows of (column, value), for the commonest values of those columns that vary."""
    categories = []
    for column in columns:
        values, counts = np.unique(states[:, column], return_counts=True)
        if len(values) > 1:
            common = np.sort(values[np.argsort(-counts, kind="stable")[:_MOST_INPUTS]])
            categories += [(column, value) for value in common]
    return np.array(categories, np.int64).reshape(-1, 2)


class _StateMap(FeatureMap):
    """Works on inputs z: numbers standardised by the data's mean and spread, and categories one-hot."""

    _form = "block"
    _approximate = True
    _reads_encoded = True
    _learned: ClassVar[tuple[str, ...]] = ("_mean", "_spread", "_numbers", "_categories")
    _mean: Array
    _spread: Array
    _numbers: Array  # The columns that are numbers and vary.
    _categories: Array  # Rows of (column, value).

    def _learn(self, spaces: Spaces, sample: Sample) -> None:
        states = sample.states().astype(np.float64)
        magnitude = np.abs(states).max(axis=0) + np.finfo(float).tiny
        scaled = states / magnitude  # Squares of huge values would overflow.
        spread = scaled.std(axis=0)
        self._numbers = np.flatnonzero(~named_columns(spaces.codec) & (spread > 1e-14))
        self._mean = (scaled.mean(axis=0) * magnitude)[self._numbers]
        self._spread = (spread * magnitude)[self._numbers]
        self._categories = _common_categories(states, category_columns(spaces.codec))

    @property
    def _n_inputs(self) -> int:
        return len(self._numbers) + len(self._categories)

    @property
    def _n_columns(self) -> int:
        """The number of columns that vary, and at least 1."""
        n_named = len(set(self._categories[:, 0].tolist())) if len(self._categories) else 0
        return max(1, len(self._numbers) + n_named)

    def _inputs(self, states: Array) -> Array:
        numbers: Array = (states.take(self._numbers, axis=1) - self._mean) / self._spread
        if not len(self._categories):
            return numbers
        columns, values = self._categories.T
        return np.hstack([numbers, states[:, columns] == values])

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        return spaces.n_actions, self._size(), self._size()

    def _design(self, states: Array, keep: bool = False) -> Design:
        return Blocks(self._expand(self._inputs(states)), n_actions=self._gram_shape[0], keep=keep)

    @abstractmethod
    def _size(self) -> int:
        """The length of ψ."""

    @abstractmethod
    def _expand(self, inputs: Array) -> Array:
        """ψ, of shape (n, size)."""


class Polynomial(_StateMap):
    """All products of up to `degree` standardised inputs, and a constant, for each action."""

    def __init__(self, degree: int = 2) -> None:
        self.degree = checks.integer("degree", degree, 1, 20)

    def _settings(self) -> dict[str, Any]:
        return {"degree": self.degree}

    def _size(self) -> int:
        return math.comb(self._n_inputs + self.degree, self.degree)

    def _expand(self, inputs: Array) -> Array:
        scaled = inputs.T / math.sqrt(self._n_columns)
        terms = [np.ones((1, len(inputs)))]
        ending_by = terms * len(scaled)  # For each input, the last degree's terms that use no later input.
        for _ in range(self.degree if len(scaled) else 0):
            products = [earlier * row for earlier, row in zip(ending_by, scaled, strict=True)]
            terms.append(np.vstack(products))
            ending_by = [terms[-1][:end] for end in itertools.accumulate(map(len, products))]
        return np.ascontiguousarray(np.vstack(terms).T)


class Linear(Polynomial):
    """The standardised inputs and a constant, for each action."""

    def __init__(self) -> None:
        super().__init__(1)

    def _settings(self) -> dict[str, Any]:
        return {}


class RandomFourier(_StateMap):
    """Sines and cosines that approximate a Gaussian kernel, with the inputs and a constant, for each action.

    Parameters
    ----------
    n_features : int, optional
        The number of sines and cosines. By default 200, or fewer if the data is small.
    bandwidth : float, optional
        The kernel's length, in standard deviations of the inputs. By default it grows with the number of
        inputs, and as the features get fewer.
    seed : int
        Fixes the frequencies.
    """

    _learned = (*_StateMap._learned, "_frequencies")
    _frequencies: Array

    def __init__(self, n_features: int | None = None, bandwidth: float | None = None, seed: int = 0) -> None:
        limit = checks.MAX_DENSE_DIMENSION
        self.n_features = None if n_features is None else checks.integer("n_features", n_features, 2, limit)
        self.bandwidth = None if bandwidth is None else checks.real("bandwidth", bandwidth, strict=True)
        self.seed = checks.integer("seed", seed, 0)

    def _settings(self) -> dict[str, Any]:
        return {"n_features": self.n_features, "bandwidth": self.bandwidth, "seed": self.seed}

    def _learn(self, spaces: Spaces, sample: Sample) -> None:
        super()._learn(spaces, sample)
        count = self.n_features or min(max(sample.size // (50 * spaces.n_actions), 8), 200)
        bandwidth = self.bandwidth or self._default_bandwidth(count)
        self._frequencies = self._normal_draws((count + 1) // 2).T / bandwidth  # Each gives a sine and a cosine.

    def _default_bandwidth(self, n_features: int) -> float:
        """k/4 for k columns, kept between 0.4 and √k, and wider if the features are fewer."""
        k = self._n_columns
        widening: float = (200 / n_features) ** (1 / max(k, 2))
        return min(max(k / 4, 0.4), math.sqrt(k)) * widening

    def _normal_draws(self, count: int) -> Array:
        """As (count, inputs)."""
        if 0 < self._n_inputs <= 16:  # In few dimensions, evenly spread frequencies beat independent ones.
            from scipy.special import ndtri
            from scipy.stats.qmc import Halton

            return np.asarray(ndtri(Halton(self._n_inputs, seed=self.seed).random(count)))
        return np.random.default_rng(self.seed).standard_normal((count, self._n_inputs))

    def _size(self) -> int:
        n_linear = self._n_inputs if self._n_inputs <= _MOST_INPUTS else 0
        return 2 * int(self._frequencies.shape[1]) + 1 + n_linear

    def _expand(self, inputs: Array) -> Array:
        """[cosines, sines, 1, inputs]."""
        inputs = 3 * np.arcsinh(inputs / 3)  # Draws in outliers, and leaves the bulk as it is.
        angles = inputs @ self._frequencies
        n_cosines = angles.shape[1]
        n_waves = 2 * n_cosines
        size = self._gram_shape[-1]
        features = np.empty((len(inputs), size), np.float32)  # Half as much to hold and to read at each backup.
        np.cos(angles, out=features[:, :n_cosines])
        np.sin(angles, out=features[:, n_cosines:n_waves])
        features[:, :n_waves] *= 1 / math.sqrt(n_cosines)
        features[:, n_waves] = 1
        features[:, n_waves + 1 :] = inputs[:, : size - n_waves - 1] / math.sqrt(self._n_columns)
        return features
