"""Compiled loops for the features of many states. Import this only where one is about to run."""

import math

import numpy as np

from offline_linrl._runtime.compiled import kernel
from offline_linrl._util import Array

_REORDER = {"reassoc", "contract"}


@kernel(fastmath=_REORDER, inline="always")
def _three_products(vectors: Array, i: int, j: int, k: int, row: Array) -> tuple[float, float, float]:
    """The dot products of a row with vectors i, j and k, in the vectors' precision.

    Three take hardly longer than one. So callers go through the vectors in threes, and repeat the last to fill up.
    """
    sum_i = sum_j = sum_k = vectors.dtype.type(0)
    for column in range(len(row)):
        sum_i += vectors[i, column] * row[column]
        sum_j += vectors[j, column] * row[column]
        sum_k += vectors[k, column] * row[column]
    return sum_i, sum_j, sum_k


@kernel(fastmath=_REORDER)
def project(matrix: Array, vectors: Array, result: Array) -> None:
    """result[v, n] = vectors[v] · matrix[n], in one sequential read of a tall matrix.

    BLAS takes several times as long for a few vectors, because it repacks the matrix.
    """
    last = len(vectors) - 1
    for n in range(len(matrix)):
        for i in range(0, len(vectors), 3):
            j, k = min(i + 1, last), min(i + 2, last)
            result[i, n], result[j, n], result[k, n] = _three_products(vectors, i, j, k, matrix[n])


@kernel(fastmath=_REORDER)
def project_pairs(matrix: Array, states: Array, actions: Array, weights: Array, result: Array) -> None:
    """result[c, p] = weights[actions[p], c] · matrix[states[p]]."""
    last = len(result) - 1
    for i in range(0, len(result), 3):
        j, k = min(i + 1, last), min(i + 2, last)
        for p in range(len(states)):
            result[i, p], result[j, p], result[k, p] = _three_products(weights[actions[p]], i, j, k, matrix[states[p]])


@kernel(fastmath=_REORDER)
def average(matrix: Array, weights: Array, probabilities: Array, result: Array) -> None:
    """result[c, n] = Σ probabilities[c, n, a]·(weights[a, c] · matrix[n]), over the actions a that have any."""
    last = len(result) - 1
    for i in range(0, len(result), 3):
        j, k = min(i + 1, last), min(i + 2, last)
        for n in range(len(matrix)):
            sum_i = sum_j = sum_k = 0.0
            for a in range(len(weights)):
                chances = probabilities[i, n, a], probabilities[j, n, a], probabilities[k, n, a]
                if chances[0] or chances[1] or chances[2]:
                    products = _three_products(weights[a], i, j, k, matrix[n])
                    sum_i += chances[0] * products[0]
                    sum_j += chances[1] * products[1]
                    sum_k += chances[2] * products[2]
            result[i, n], result[j, n], result[k, n] = sum_i, sum_j, sum_k


@kernel(fastmath=_REORDER)
def accumulate_pairs(matrix: Array, states: Array, actions: Array, targets: Array, sums: Array) -> None:
    """sums[c, actions[p]] += targets[c, p]·matrix[states[p]], over all pairs p."""
    for pair in range(len(states)):
        row = matrix[states[pair]]
        for c in range(len(targets)):
            target = targets[c, pair]
            total = sums[c, actions[pair]]
            for j in range(len(row)):
                total[j] += target * row[j]


@kernel(fastmath={"contract"}, inline="always")
def _decay(distance: np.float32) -> np.float32:
    """exp(−distance) in single precision, as 2⁻ᵏ times a Taylor series in the rest.

    Unlike a call of `exp`, this compiles to vector instructions.
    """
    single = np.float32
    distance = min(distance, single(80))  # The result then is 0 for all purposes, and k still fits an exponent.
    halvings = np.floor(distance * single(1 / math.log(2)) + single(0.5))
    rest = halvings * single(math.log(2)) - distance
    series = single(1)
    for order in (7, 6, 5, 4, 3, 2, 1):
        series = single(1) + series * (rest * single(1 / order))
    power_of_two = np.int32((127 - np.int32(halvings)) << 23).view(single)  # Written as the bits of its exponent.
    return single(series * power_of_two)


@kernel(fastmath={"contract"})
def matern(squares: Array) -> None:
    """Turn (n, m) squared distances d², in single precision, into (1 + d)·exp(−d)."""
    for i in range(len(squares)):
        row = squares[i]
        for j in range(len(row)):
            distance = np.sqrt(abs(row[j]))
            row[j] = (np.float32(1) + distance) * _decay(distance)


@kernel(fastmath={"contract"})
def laplace(squares: Array, centre: Array, features: Array) -> None:
    """features[i, 1 + j] = exp(−d) − centre[1 + j], from (n, m) squared distances d²."""
    count = squares.shape[1]
    centre = centre[1 : 1 + count]
    for i in range(len(squares)):
        row = squares[i]
        written = features[i, 1 : 1 + count]
        for j in range(count):
            written[j] = _decay(np.sqrt(abs(np.float32(row[j])))) - centre[j]
