"""Nyström features of a Matérn-3/2 kernel, under a metric that can be learned from a fitted function's gradients."""

from typing import NamedTuple

import numpy as np

from offline_linrl._util import Array
from offline_linrl.features._distances import double_distances
from offline_linrl.features._tuning import BANDWIDTH, METRIC_FLOOR, METRIC_MIXING

LEADING = 8  # So many principal directions stand for the rest: of the inputs, of a kernel, or of several functions.


class Metric(NamedTuple):
    """A weight for each input, and a matrix that mixes a few of them."""

    weights: Array  # (inputs,)
    mixed: Array  # The indices of those few.
    mixing: Array  # (mixed, mixed)

    @classmethod
    def diagonal(cls, weights: Array) -> "Metric":
        return cls(weights, mixed=np.zeros(0, np.int64), mixing=np.zeros((0, 0)))

    @classmethod
    def from_gradients(cls, gradients: Array, mix: bool) -> "Metric | None":
        """The square root of the mean outer product of (n, inputs) gradients (Radhakrishnan et al., 2024)."""
        squares = np.vecdot(gradients.T, gradients.T)
        if not squares.any():
            return None
        weights = np.sqrt(squares / squares.mean() + METRIC_FLOOR)
        n_mixed = LEADING if mix else 0
        mixed = np.argsort(-weights, kind="stable")[:n_mixed]
        scaled = gradients[:, mixed] / (weights[mixed] * np.sqrt(squares.mean()))
        correlations = METRIC_MIXING * scaled.T @ scaled
        np.fill_diagonal(correlations, 1)
        return cls(weights, mixed, np.linalg.cholesky(correlations))

    def __call__(self, inputs: Array) -> Array:
        points: Array = inputs * self.weights
        if len(self.mixed):
            points[:, self.mixed] = points[:, self.mixed] @ self.mixing
        return points


def _matern(distances: Array) -> Array:
    """(1 + d)·exp(−d). It overwrites the distances."""
    values: Array = np.exp(-distances)
    distances += 1
    values *= distances
    return values


def _principal_directions(points: Array, most: int) -> Array:
    """As (inputs, directions), without those along which the points do not vary."""
    _, singular_values, directions = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)
    return np.asarray(directions[singular_values > 1e-9][:most].T)


def _nystroem_basis(centred_kernel: Array, most: int) -> Array:
    """The leading eigenvectors of the landmarks' kernel matrix, each over the root of its eigenvalue."""
    spectrum, vectors = np.linalg.eigh(centred_kernel)
    leading = np.flatnonzero(spectrum >= 1e-8 * len(centred_kernel))[::-1][:most]
    return np.asarray(vectors[:, leading] / np.sqrt(spectrum[leading]))


class Kernel(NamedTuple):
    """ψ(z) = [k(z, landmarks)·basis, z·linear] − centre, for z under the metric, which includes the bandwidth."""

    weights: Array  # These three are its `Metric`.
    mixed: Array
    mixing: Array
    landmarks: Array  # (landmarks, inputs), under the metric,
    norms: Array  # and their squared lengths.
    basis: Array  # (landmarks, smooth features)
    linear: Array  # (inputs, linear features)
    centre: Array  # (size,)

    @classmethod
    def fitted(cls, inputs: Array, metric: Metric, size: int) -> "Kernel":
        """At most `size` features, with the given inputs as landmarks: the kernel's leading directions, and a few
        linear ones."""
        points = metric(inputs)
        distances = double_distances(points, points, np.vecdot(points, points))
        apart = distances[distances > 1e-6 * distances.max()]
        scale = np.sqrt(3) / (BANDWIDTH * np.median(apart)) if len(apart) else 1.0
        points = points * scale

        linear = _principal_directions(points, most=min(LEADING, size // 4))
        values = _matern(distances * scale)
        mean = values.mean(axis=0)
        basis = _nystroem_basis(values - mean - mean[:, None] + mean.mean(), most=size - linear.shape[1])
        return cls(
            weights=metric.weights * scale,
            mixed=metric.mixed,
            mixing=metric.mixing,
            landmarks=points,
            norms=np.vecdot(points, points),
            basis=basis,
            linear=linear,
            centre=np.concatenate([mean @ basis, points.mean(axis=0) @ linear]),
        )

    def without_faint(self, inputs: Array, least_variance: float) -> "Kernel":
        """Turned to the principal directions over these inputs, less those that vary too little to escape the ridge."""
        n_smooth = self.basis.shape[1]
        smooth = self.in_single_precision()(inputs)[:, :n_smooth]
        mean = smooth.mean(axis=0, dtype=np.float64)
        variances, directions = np.linalg.eigh(smooth.T @ smooth / len(smooth) - np.outer(mean, mean))
        n_kept = max(LEADING, np.count_nonzero(variances >= least_variance))
        kept = directions[:, ::-1][:, :n_kept]
        centre = np.concatenate([(self.centre[:n_smooth] + mean) @ kept, self.centre[n_smooth:]])
        return self._replace(basis=self.basis @ kept, centre=centre)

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
        smooth = _matern(double_distances(points, self.landmarks, self.norms)) @ self.basis
        features: Array = np.concatenate([smooth, points @ self.linear], axis=1) - self.centre
        return features

    def in_single_precision(self) -> "SingleKernel":
        ones = np.ones((len(self.norms), 1))
        to_squares = np.hstack([-2 * self.landmarks, ones, self.norms[:, None]]).T
        return SingleKernel(
            metric=Metric(self.weights.astype(np.float32), self.mixed, self.mixing.astype(np.float32)),
            to_squares=np.ascontiguousarray(to_squares, np.float32),
            basis=np.ascontiguousarray(self.basis, np.float32),
            linear=np.ascontiguousarray(self.linear, np.float32),
            centre=np.ascontiguousarray(self.centre, np.float32),
        )

    def gradients(self, inputs: Array, weights: Array) -> Array:
        """The gradients of C functions, with (C, size) weights, at n inputs: (C·n, inputs).

        Under the metric, the gradient of k(z, landmark) is exp(−distance)·(landmark − z).
        """
        points = self.metric(inputs)
        n_smooth = self.basis.shape[1]
        decay = np.exp(-double_distances(points, self.landmarks, self.norms))
        gradients = np.zeros((len(weights), *points.shape))
        for gradient, function in zip(gradients, weights, strict=True):
            pull = decay * (self.basis @ function[:n_smooth])
            slope = self.linear @ function[n_smooth:]
            gradient[:] = pull @ self.landmarks - pull.sum(axis=1, keepdims=True) * points + slope
        gradients[..., self.mixed] = gradients[..., self.mixed] @ self.mixing.T
        return np.asarray(gradients * self.weights).reshape(len(weights) * len(points), points.shape[1])


class SingleKernel(NamedTuple):
    """A `Kernel` in single precision: several times as fast, and right to about 1e-5 of a feature's largest size."""

    metric: Metric
    to_squares: Array  # Turns [z, ‖z‖², 1] into the squared distances to the landmarks.
    basis: Array
    linear: Array
    centre: Array

    @property
    def size(self) -> int:
        return len(self.centre)

    def __call__(self, inputs: Array) -> Array:
        from offline_linrl.features._compiled import matern

        points = self.metric(inputs.astype(np.float32, copy=False))
        extended = np.column_stack([points, np.vecdot(points, points), np.ones(len(points), np.float32)])
        values = extended @ self.to_squares
        matern(values)
        features: Array = np.concatenate([values @ self.basis, points @ self.linear], axis=1)
        features -= self.centre
        return features


def principal(weights: Array) -> Array:
    """A few rows with nearly the same sum of outer products as the (C, m) weights."""
    if len(weights) <= LEADING:
        return weights
    _, singular_values, directions = np.linalg.svd(weights, full_matrices=False)
    return np.asarray(singular_values[:, None] * directions)[:LEADING]
