"""Multinomial logistic regression in which some classes may be ruled out row by row."""

import numpy as np

from offline_linrl._util import Array
from offline_linrl.solvers._kernel_ridge import KernelRidge

_ITERATIONS = 40
_OFFSET_RIDGE = 0.05  # Keeps the logit of a class that never occurs finite, at well under one expected row.


def softmax(logits: Array, allowed: Array | None = None) -> Array:
    """Along the last axis."""
    logits = logits if allowed is None else np.where(allowed, logits, -np.inf)
    odds: Array = np.exp(logits - logits.max(axis=-1, keepdims=True))
    odds /= odds.sum(axis=-1, keepdims=True)
    return odds


def fit_softmax(
    features: Array,
    gram: KernelRidge,
    sample_weights: Array,
    classes: Array,
    count: int,
    ridge: float,
    allowed: Array | None,
) -> Array:
    """The (m, count) weights for (n, m) features, of which the first is a constant."""
    from scipy.optimize import minimize

    rows, size = np.arange(len(classes)), features.shape[1]
    frequencies = np.bincount(classes, sample_weights, count) + _OFFSET_RIDGE
    start = np.eye(size, 1) * np.log(frequencies / frequencies.mean())
    if size == 1 and allowed is None:
        return np.asarray(start)
    if allowed is not None:  # Some environments accept an action that they mask.
        allowed = allowed | (classes[:, None] == np.arange(count))
    # In these coordinates the curvature is near 1, so that a few dozen iterations are enough.
    ridges = np.r_[_OFFSET_RIDGE, np.full(size - 1, ridge)]
    curvatures = np.r_[gram.rows, gram.spectrum] / (2 * count) + ridges
    change = np.hstack([np.eye(size, 1), gram.basis]) / np.sqrt(curvatures)
    penalties = (ridges / curvatures)[:, None]

    def loss(flat: Array) -> tuple[float, Array]:
        step = flat.reshape(size, count)
        chances = softmax((features @ (start + change @ step).astype(features.dtype)).astype(np.float64), allowed)
        value = -np.sum(sample_weights * np.log(chances[rows, classes] + 1e-300)) + np.sum(penalties * step**2) / 2
        chances[rows, classes] -= 1
        chances *= sample_weights[:, None]
        moments = chances.T.astype(features.dtype) @ features
        return value, (change.T @ moments.T + penalties * step).ravel()

    options = {"maxiter": _ITERATIONS, "ftol": 1e-6}
    found = minimize(loss, np.zeros(size * count), jac=True, method="L-BFGS-B", options=options)
    return np.asarray(start + change @ found.x.reshape(size, count))  # Each iterate is better than the last.
