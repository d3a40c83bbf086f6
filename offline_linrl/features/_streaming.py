"""Products of a tall matrix with a few vectors, in one sequential read. BLAS takes several times as long for
these shapes, because it repacks the matrix. The matrix may be in single precision; the arithmetic is double."""

from offline_linrl._runtime.compiled import kernel
from offline_linrl._util import Array

_REORDER = {"reassoc", "contract"}


@kernel(fastmath=_REORDER)
def project(matrix: Array, vectors: Array, result: Array) -> None:
    """result[r, i] = vectors[r] · matrix[i]."""
    count, m = vectors.shape
    for i in range(len(matrix)):
        row = matrix[i]
        for r in range(0, count - 1, 2):
            first, second, a, b = vectors[r], vectors[r + 1], 0.0, 0.0
            for j in range(m):
                a += first[j] * row[j]
                b += second[j] * row[j]
            result[r, i], result[r + 1, i] = a, b
        if count % 2:
            first, a = vectors[count - 1], 0.0
            for j in range(m):
                a += first[j] * row[j]
            result[count - 1, i] = a


@kernel(fastmath=_REORDER)
def accumulate(matrix: Array, coefficients: Array, sums: Array) -> None:
    """sums[r] += Σ_i coefficients[r, i]·matrix[i]."""
    count, m = sums.shape
    for i in range(len(matrix)):
        row = matrix[i]
        for r in range(count):
            coefficient, total = coefficients[r, i], sums[r]
            if coefficient != 0:
                for j in range(m):
                    total[j] += coefficient * row[j]
