"""Multinomial logistic regression in which some classes may be ruled out row by row."""

import numpy as np

from offline_linrl._util import Array

_ITERATIONS = 50
_OFFSET_RIDGE = 0.05  # Keeps the logit of a class that never occurs finite, at well under one expected row.


def softmax(logits: Array, allowed: Array | None = None) -> Array:
    logits = logits if allowed is None else np.where(allowed, logits, -np.inf)
    odds: Array = np.exp(logits - logits.max(axis=1, keepdims=True))
    odds /= odds.sum(axis=1, keepdims=True)
    return odds


def fit_softmax(features: Array, classes: Array, count: int, ridge: float, allowed: Array | None) -> Array:
    """The (count, m) weights for (n, m) features, of which the first is a constant."""
    from scipy.optimize import minimize

    (n, m), rows = features.shape, np.arange(len(classes))
    sizes = np.bincount(classes, minlength=count) + _OFFSET_RIDGE
    start, ridges = np.zeros((m, count)), np.r_[_OFFSET_RIDGE, np.full(m - 1, ridge)]
    start[0] = np.log(sizes / sizes.mean())
    if not n or (m == 1 and allowed is None):
        return start.T
    if allowed is not None:  # Some environments accept an action that they mask.
        allowed = allowed | (classes[:, None] == np.arange(count))
    # In these coordinates the curvature is near 1, so that a few dozen iterations are enough.
    change = np.linalg.inv(np.linalg.cholesky(features.T @ features / (2 * count) + np.diag(ridges))).T
    white = features @ change

    def loss(flat: Array) -> tuple[float, Array]:
        step = flat.reshape(m, count)
        p, weights = softmax(start[0] + white @ step, allowed), change @ step
        value = -np.log(p[rows, classes] + 1e-300).sum() + ridges @ (weights**2).sum(axis=1) / 2
        p[rows, classes] -= 1
        return value, (white.T @ p + change.T @ (ridges[:, None] * weights)).ravel()

    options = {"maxiter": _ITERATIONS, "ftol": 1e-6}
    found = minimize(loss, np.zeros(m * count), jac=True, method="L-BFGS-B", options=options)
    weights: Array = (start + change @ found.x.reshape(m, count)).T  # Each iterate is better than the last.
    return weights
