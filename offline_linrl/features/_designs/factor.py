"""A factorised Gram matrix: it solves regressions, and gives the widths of their predictions."""

from dataclasses import dataclass

import numpy as np

from offline_linrl._runtime.cache import Identified
from offline_linrl._runtime.threads import slices
from offline_linrl._util import Array


@dataclass(frozen=True, eq=False)
class Factor(Identified):
    """A ridge-regularised Gram matrix Σ, held as a lower-triangular W with Σ⁻¹ = WᵀW, in the Gram matrix's form."""

    whitener: Array
    ridge: float

    @property
    def shape(self) -> tuple[int, ...]:
        return self.whitener.shape

    def widths(self, features: Array) -> Array:
        """sqrt(ψᵀΣ⁻¹ψ) in each block, as (blocks, n). A smaller factor covers the first of the (n, m) features."""
        return whitened_norms(self.whitener, features[:, : self.shape[-1]])

    def solve(self, moments: Array) -> Array:
        """Σ⁻¹b for each row b of (C, d) moments."""
        whitener = self.whitener
        if whitener.ndim == 1:
            diagonal: Array = moments * whitener**2
            return diagonal
        blocks = moments.reshape(len(moments), len(whitener), -1).swapaxes(0, 1)
        solved: Array = (blocks @ whitener.mT) @ whitener
        return solved.swapaxes(0, 1).reshape(moments.shape)

    def correlate(self, noise: Array) -> Array:
        """Turn (C, d) standard normal draws into draws with covariance Σ⁻¹."""
        whitener = self.whitener
        drawn: Array
        if whitener.ndim == 1:
            drawn = noise * whitener
        else:
            blocks = noise.reshape(len(noise), len(whitener), 1, -1)
            drawn = blocks @ whitener
        return drawn.reshape(noise.shape)


def whitened_norms(whitener: Array, features: Array) -> Array:
    """‖Wφ‖ for (..., m, m) whiteners and (n, m) features, as (..., n). Most of the zeros in W are skipped."""
    n, m = features.shape
    if n < 16 or m < 64:
        whitened = features @ whitener.mT
        squares = np.vecdot(whitened, whitened)
    else:
        whitened = np.empty((*whitener.shape[:-1], n), np.result_type(whitener, features))
        for panel in slices(m, max(32, m // 4 + 1)):
            nonzero = slice(panel.stop)  # The columns of these rows of W, up to the diagonal.
            np.matmul(whitener[..., panel, nonzero], features[:, nonzero].T, out=whitened[..., panel, :])
        squares = np.einsum("...ij,...ij->...j", whitened, whitened)
    norms: Array = np.sqrt(squares)
    return norms
