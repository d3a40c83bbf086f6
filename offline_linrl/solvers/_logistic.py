"""Multinomial logistic regression in which some classes may be ruled out row by row."""

import numpy as np

from offline_linrl._util import Array
from offline_linrl.features._tuning import LEAST_RIDGE
from offline_linrl.solvers._kernel_ridge import KernelRidge

_ITERATIONS = 40


def softmax(logits: Array, allowed: Array | None = None) -> Array:
    """Of (..., classes) logits. The result has each class's column in one piece, which makes sums over few fast."""
    logits = np.asfortranarray(logits if allowed is None else np.where(allowed, logits, -np.inf))
    odds: Array = np.exp(logits - logits.max(axis=-1, keepdims=True))
    odds /= odds.sum(axis=-1, keepdims=True)
    return odds


def fit_softmax(
    features: Array,
    gram: KernelRidge,
    sample_weights: Array,
    classes: Array,
    n_classes: int,
    ridge: float,
    allowed: Array | None,
) -> Array:
    """The (m, n_classes) weights for (n, m) features, of which the first is a constant."""
    rows = np.arange(len(classes))
    size = features.shape[1]
    frequencies = np.bincount(classes, sample_weights, n_classes) + LEAST_RIDGE  # No logit is infinite.
    start = np.eye(size, 1) * np.log(frequencies / frequencies.mean())
    if size == 1 and allowed is None:
        return np.asarray(start)
    if allowed is not None:  # Some environments accept an action that they mask.
        allowed = allowed | (classes[:, None] == np.arange(n_classes))
    # In these coordinates the curvature is near 1, so that a few dozen iterations are enough.
    ridges = np.r_[LEAST_RIDGE, np.full(size - 1, ridge)]
    curvatures = np.r_[gram.rows, gram.spectrum] / (2 * n_classes) + ridges
    to_weights = np.hstack([np.eye(size, 1), gram.basis]) / np.sqrt(curvatures)
    penalties = (ridges / curvatures)[:, None]

    def loss_and_gradient(flat: Array) -> tuple[float, Array]:
        move = flat.reshape(size, n_classes)
        weights = (start + to_weights @ move).astype(features.dtype)
        chances = softmax((features @ weights).astype(np.float64), allowed)
        loss = np.sum(penalties * move**2) / 2 - sample_weights @ np.log(chances[rows, classes] + 1e-300)
        chances[rows, classes] -= 1  # Now the gradient of each row's loss in its logits.
        moments = (chances.T * sample_weights).astype(features.dtype) @ features
        return loss, (to_weights.T @ moments.T + penalties * move).ravel()

    from scipy.optimize import minimize

    options = {"maxiter": _ITERATIONS, "ftol": 1e-6}  # Each iterate is better than the last, so any may be taken.
    optimum = minimize(loss_and_gradient, np.zeros(size * n_classes), jac=True, method="L-BFGS-B", options=options)
    return np.asarray(start + to_weights @ optimum.x.reshape(size, n_classes))
