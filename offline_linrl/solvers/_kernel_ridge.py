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
        """From the (m, m) Gram matrix, and K for all features but the constant."""
        rows = float(gram[0, 0])
        means = gram[0, 1:] / gram[0, 0]
        centred = gram[1:, 1:] - rows * np.outer(means, means)
        rounding = 2 * float(np.finfo(np.float32).eps) * np.trace(gram[1:, 1:])  # It was summed in single precision.
        centred += rounding * np.eye(len(means))
        whitener = factorise(prior[None], 0.0).whitener[0]
        spectrum, vectors = np.linalg.eigh(whitener @ centred @ whitener.T)
        slopes = whitener.T @ vectors
        return cls(basis=np.vstack([-means @ slopes, slopes]), spectrum=np.maximum(spectrum, 0), rows=rows)

    def solve(self, moments: Array, ridge: float) -> Array:
        """The (m, C) weights, from Σψ·y. The constant is not shrunk."""
        weights: Array = self.basis @ (self.basis.T @ moments / (self.spectrum + ridge)[:, None])
        weights[0] += moments[0] / self.rows
        return weights

    def likeliest(self, moments: Array, squares: Array) -> Likeliest:
        """With the one ridge of highest marginal likelihood, from the moments and the (C,) sums of squares."""
        n_targets = len(squares)
        total_squares = max(float(np.sum(squares - moments[0] ** 2 / self.rows)), 1e-200)
        explained = np.square(self.basis.T @ moments).sum(axis=1)
        inverses = 1 / (self.spectrum + RIDGE_GRID[:, None])  # A row for each ridge.
        residual_squares = np.maximum(total_squares - inverses @ explained, 1e-9 * total_squares)
        log_shrinkage = np.log(inverses * RIDGE_GRID[:, None]).sum(axis=1)
        evidence = n_targets / 2 * (log_shrinkage - self.rows * np.log(residual_squares / total_squares))
        best = int(evidence.argmax())
        ridge = float(RIDGE_GRID[best])
        variance = residual_squares[best] / (self.rows * n_targets)
        return Likeliest(self.solve(moments, ridge), ridge, variance, evidence[best])

    def factor(self, ridge: float) -> Factor:
        """Of Σ = Σψψᵀ + λK, in single precision. Its whitener is a full (m, m) matrix."""
        constant = np.eye(1, len(self.basis)) / np.sqrt(self.rows)
        whitener = np.vstack([constant, (self.basis / np.sqrt(self.spectrum + ridge)).T])
        # Files give it back in row order, and products in another order would round differently.
        return Factor(np.ascontiguousarray(whitener, np.float32), ridge)
