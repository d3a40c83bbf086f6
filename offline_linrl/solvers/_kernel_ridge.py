"""Ridge regression under a kernel's norm, from sums: the least Σ(y − ψᵀw)² + λ·wᵀKw, for any λ and any targets."""

from typing import NamedTuple

import numpy as np

from offline_linrl._util import Array
from offline_linrl.features._designs import Factor
from offline_linrl.solvers._ridge import RIDGE_GRID, factorise


class Likeliest(NamedTuple):
    weights: Array  # (m, C)
    ridge: float
    variance: float  # Of a target's residuals.
    evidence: float  # The log marginal likelihood, over that of the constant alone.


class KernelRidge(NamedTuple):
    """The first of the m features is a constant. The (m, m − 1) `basis` holds the weights of functions with mean 0 over
    the rows, for which K is the identity and the Gram matrix is the diagonal `spectrum`."""

    basis: Array
    spectrum: Array
    rows: float

    @classmethod
    def of(cls, gram: Array, prior: Array) -> "KernelRidge":
        rows, means = float(gram[0, 0]), gram[0, 1:] / gram[0, 0]
        centred = gram[1:, 1:] - rows * np.outer(means, means)
        rounding = 2 * float(np.finfo(np.float32).eps) * np.trace(gram[1:, 1:])  # It was summed in single precision.
        centred += rounding * np.eye(len(means))
        whitener = factorise(prior[None], 0.0).whitener[0]
        spectrum, vectors = np.linalg.eigh(whitener @ centred @ whitener.T)
        slopes = whitener.T @ vectors
        return cls(np.vstack([-means @ slopes, slopes]), np.maximum(spectrum, 0), rows)

    def solve(self, moments: Array, ridge: float) -> Array:
        """The (m, C) weights, from Σψ·y. The constant is not shrunk."""
        weights: Array = self.basis @ (self.basis.T @ moments / (self.spectrum + ridge)[:, None])
        weights[0] += moments[0] / self.rows
        return weights

    def likeliest(self, moments: Array, squares: Array) -> Likeliest:
        """With the one ridge of highest marginal likelihood, from the moments and the (C,) sums of squares."""
        count, total = len(squares), max(float(np.sum(squares - moments[0] ** 2 / self.rows)), 1e-200)
        explained = np.square(self.basis.T @ moments).sum(axis=1)
        inverse = 1 / (self.spectrum + RIDGE_GRID[:, None])
        left = np.maximum(total - inverse @ explained, 1e-9 * total)
        evidence = count / 2 * (np.log(inverse * RIDGE_GRID[:, None]).sum(axis=1) - self.rows * np.log(left / total))
        best = int(evidence.argmax())
        ridge = float(RIDGE_GRID[best])
        return Likeliest(self.solve(moments, ridge), ridge, left[best] / (self.rows * count), evidence[best])

    def factor(self, ridge: float) -> Factor:
        """Of Σ = Σψψᵀ + λK, in single precision. Its whitener is a full (m, m) matrix."""
        constant = np.eye(1, len(self.basis)) / np.sqrt(self.rows)
        whitener = np.vstack([constant, (self.basis / np.sqrt(self.spectrum + ridge)).T])
        # Files give it back in row order, and products in another order would round differently.
        return Factor(np.ascontiguousarray(whitener, np.float32), ridge)
