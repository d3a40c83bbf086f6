"""Nyström features of a Matérn-3/2 kernel, under a metric that can be learned from a fitted function's gradients."""

from typing import NamedTuple

import numpy as np

from offline_linrl._util import Array

_BANDWIDTH = 2.0  # In median distances between landmarks. A wide kernel with a learned ridge beats a narrow one.
_LINEAR = 8  # The most principal directions that enter as they are, which carries trends beyond the landmarks.
_ROTATED = 8  # Only the inputs that matter most are mixed: a larger matrix would be mostly noise.
_CONCENTRATED = 0.8  # And only if they hold this share of the squared gradients.
_MIXING = 0.9  # The share of the gradients' correlations that is kept.
_FLOOR = 1e-3  # Of the mean squared weight, so that an input that has faded can come back.
_FAINTEST = 0.1  # Of the ridge. A direction with a smaller sum of squares over the data would be shrunk away.
_FEWEST = 12  # Directions that are kept all the same.


class Metric(NamedTuple):
    """A weight for each input, and a matrix that mixes a few of them."""

    weights: Array
    mixed: Array
    mixing: Array

    @classmethod
    def diagonal(cls, weights: Array) -> "Metric":
        return cls(weights, np.zeros(0, np.int64), np.zeros((0, 0)))

    @classmethod
    def from_gradients(cls, gradients: Array, mix: bool) -> "Metric | None":
        """The square root of the mean outer product of (n, inputs) gradients (Radhakrishnan et al., 2024)."""
        squares = np.vecdot(gradients.T, gradients.T)
        if not squares.any():
            return None
        weights = np.sqrt(squares / squares.mean() + _FLOOR)
        top = np.argsort(-weights, kind="stable")[: _ROTATED * mix]
        top = top if squares[top].sum() >= _CONCENTRATED * squares.sum() else top[:0]
        scaled = gradients[:, top] / (weights[top] * np.sqrt(squares.mean()))
        correlations = _MIXING * scaled.T @ scaled
        np.fill_diagonal(correlations, 1)
        return cls(weights, top, np.linalg.cholesky(correlations))

    def __call__(self, inputs: Array) -> Array:
        points: Array = inputs * self.weights
        if len(self.mixed):
            points[:, self.mixed] = points[:, self.mixed] @ self.mixing
        return points


def _distances(points: Array, landmarks: Array, norms: Array) -> Array:
    squares: Array = points @ landmarks.T
    squares *= -2
    squares += norms
    squares += np.vecdot(points, points)[:, None]
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def _matern(distances: Array) -> Array:
    values: Array = np.exp(-distances)
    distances += 1
    values *= distances
    return values


class Kernel(NamedTuple):
    """ψ(z) = [k(z, landmarks)·basis, z·linear] − centre, for z under the metric, which includes the bandwidth."""

    weights: Array
    mixed: Array
    mixing: Array
    landmarks: Array
    norms: Array
    basis: Array
    linear: Array
    centre: Array

    @classmethod
    def fitted(cls, inputs: Array, metric: Metric, size: int, ridge: float) -> "Kernel":
        """At most `size` features, for a fit with this `ridge` a row, with the given inputs as landmarks."""
        points = metric(inputs)
        distances = _distances(points, points, np.vecdot(points, points))
        apart = distances[distances > 1e-6 * distances.max()]
        scale = np.sqrt(3) / (_BANDWIDTH * np.median(apart)) if len(apart) else 1.0
        points, values = points * scale, _matern(distances * scale)
        mean, centred = values.mean(axis=0), points - points.mean(axis=0)
        _, singular, directions = np.linalg.svd(centred, full_matrices=False)
        linear = directions[singular > 1e-9][: min(_LINEAR, size // 4)].T
        spectrum, vectors = np.linalg.eigh(values - mean - mean[:, None] + mean.mean())
        least = max(min(_FAINTEST * ridge * len(points), spectrum[-_FEWEST:][0]), 1e-8 * len(points))
        strong = np.flatnonzero(spectrum >= least)[::-1][: size - linear.shape[1]]
        basis = vectors[:, strong] / np.sqrt(spectrum[strong])
        centre = np.concatenate([mean @ basis, points.mean(axis=0) @ linear])
        return cls(metric.weights * scale, *metric[1:], points, np.vecdot(points, points), basis, linear, centre)

    @property
    def metric(self) -> Metric:
        return Metric(self.weights, self.mixed, self.mixing)

    @property
    def size(self) -> int:
        return len(self.centre)

    def times(self, factor: float) -> "Kernel":
        """With each feature multiplied. A factor of 0 leaves none."""
        kept = slice(None if factor else 0)
        basis, linear, centre = (factor * part[..., kept] for part in (self.basis, self.linear, self.centre))
        return self._replace(basis=basis, linear=linear, centre=centre)

    def __call__(self, inputs: Array) -> Array:
        points = self.metric(inputs)
        smooth = _matern(_distances(points, self.landmarks, self.norms)) @ self.basis
        features: Array = np.concatenate([smooth, points @ self.linear], axis=1) - self.centre
        return features

    def gradients(self, inputs: Array, weights: Array) -> Array:
        """The gradients of C functions, with (C, size) weights, at n inputs: (C·n, inputs)."""
        points, split = self.metric(inputs), self.basis.shape[1]
        decay = np.exp(-_distances(points, self.landmarks, self.norms))
        gradients = np.zeros((len(weights), *points.shape))
        for own, w in zip(gradients, weights, strict=True):
            pull = decay * (self.basis @ w[:split])
            own[:] = pull @ self.landmarks - pull.sum(axis=1, keepdims=True) * points + self.linear @ w[split:]
        gradients[..., self.mixed] = gradients[..., self.mixed] @ self.mixing.T
        return np.asarray(gradients * self.weights).reshape(len(weights) * len(points), points.shape[1])


def principal(weights: Array, most: int = 8) -> Array:
    """A few rows with nearly the same sum of outer products as the (C, m) weights."""
    if len(weights) <= most:
        return weights
    _, singular, directions = np.linalg.svd(weights, full_matrices=False)
    return np.asarray(singular[:, None] * directions)[:most]
