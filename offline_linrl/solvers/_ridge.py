"""Ridge regression from sums."""

import numpy as np

from offline_linrl._util import Array, InputError
from offline_linrl.features._designs import Factor
from offline_linrl.features._tuning import LEAST_RIDGE

RIDGE_GRID = LEAST_RIDGE * 10 ** np.arange(0, 8.1, 0.25)  # To choose from. The last leaves nothing of a fit.


def factorise(gram: Array, ridge: float) -> Factor:
    """Factorise Σ = gram + ridge·I, for a (d,) diagonal or (blocks, m, m) Gram matrix."""
    if gram.ndim == 1:
        return Factor(1 / np.sqrt(gram + ridge), ridge)
    if not np.isfinite(gram).all():
        raise InputError("The products of the features overflow. Scale the features to about 1.")
    identity = np.eye(gram.shape[-1])
    try:
        return Factor(_invert_lower(np.linalg.cholesky(gram + ridge * identity)), ridge)
    except np.linalg.LinAlgError:  # Rounding in large, dependent features has outweighed the ridge.
        values, vectors = np.linalg.eigh(gram)
        noise = values[:, -1:] * np.finfo(float).eps * len(identity)
        whitener = vectors.mT / np.sqrt(np.maximum(values, noise) + ridge)[:, :, None]
        return Factor(np.linalg.qr(whitener[..., ::-1]).R[..., ::-1, ::-1].copy(), ridge)


def _invert_lower(lower: Array) -> Array:
    """Invert triangular factors by halves. SciPy's routine would bring a second, competing BLAS pool."""
    size = lower.shape[-1]
    if size <= 32:
        return np.linalg.inv(lower) * np.tri(size)
    half = size // 2
    inverse = np.zeros_like(lower)
    top = inverse[:, :half, :half] = _invert_lower(lower[:, :half, :half])
    bottom = inverse[:, half:, half:] = _invert_lower(lower[:, half:, half:])
    inverse[:, half:, :half] = -bottom @ (lower[:, half:, :half] @ top)
    return inverse
