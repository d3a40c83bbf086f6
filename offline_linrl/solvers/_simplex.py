"""A dense simplex method for many small matrix games. Plain loops keep the compile short."""

import numpy as np

from offline_linrl._runtime.compiled import kernel
from offline_linrl._util import Array

_TINY = 1e-12


@kernel()
def _entering_column(table: Array, m: int, n: int, free: Array, bland: bool) -> int:
    """The steepest column, or by Bland's rule the improving one with the lowest variable. It is -1 at the optimum."""
    column = -1
    for j in range(n):
        if not table[m, j] < -_TINY:
            continue
        if column < 0 or (free[j] < free[column] if bland else table[m, j] < table[m, column]):
            column = j
    return column


@kernel()
def _leaving_row(table: Array, m: int, n: int, column: int, basic: Array, bland: bool) -> int:
    """The row of the least ratio, or -1. A tie goes to the largest pivot, or by Bland's rule to the lowest variable."""
    row = -1
    least = np.inf
    for i in range(m):
        if table[i, column] > _TINY:
            ratio = max(table[i, n], 0.0) / table[i, column]
            if ratio == least:
                is_better = basic[i] < basic[row] if bland else table[i, column] > table[row, column]
            else:
                is_better = ratio < least
            if is_better:
                row = i
                least = ratio
    return row


@kernel()
def _optimise(table: Array, m: int, n: int, basic: Array, free: Array) -> None:
    """Maximise Σy subject to My ≤ 1, y ≥ 0, in the condensed tableau. Variables n and up are the slacks."""
    for i in range(m):
        table[i, n] = 1.0
        basic[i] = n + i
    for j in range(n):
        table[m, j] = -1.0
        free[j] = j
    table[m, n] = 0.0
    for iteration in range(50 * (m + n)):
        bland = iteration > 5 * (m + n)  # Slower than the steepest column, but it cannot cycle.
        column = _entering_column(table, m, n, free, bland)
        if column < 0:
            return
        row = _leaving_row(table, m, n, column, basic, bland)
        if row < 0:
            return
        inverse = 1.0 / table[row, column]
        table[row, column] = 1.0
        for j in range(n + 1):
            table[row, j] *= inverse
        for i in range(m + 1):
            if i != row:
                multiple = table[i, column]
                table[i, column] = 0.0
                for j in range(n + 1):
                    table[i, j] -= multiple * table[row, j]
        basic[row], free[column] = free[column], basic[row]


@kernel()
def _legal(flags: Array, indices: Array) -> int:
    """Write the places of the flags that are set into `indices`, and return their number."""
    count = 0
    for i in range(len(flags)):
        if flags[i]:
            indices[count] = i
            count += 1
    return count


@kernel()
def _normalise(weights: Array) -> None:
    total = 0.0
    for i in range(len(weights)):
        total += weights[i]
    for i in range(len(weights)):
        weights[i] /= total


@kernel()
def solve(payoffs: Array, masks: Array, values: Array, x: Array, y: Array, gaps: Array) -> None:
    """Fill in each game's value, its strategies (zero on entry), and its duality gap over its payoffs' range.

    `masks` is (N, A + B), or (1, A + B) for all games.
    """
    count, a, b = payoffs.shape
    table = np.empty((a + 1, b + 1))
    rows, columns = np.empty(a, np.int64), np.empty(b, np.int64)
    basic, free = np.empty(a, np.int64), np.empty(b, np.int64)
    m = n = 0
    for g in range(count):
        if g < len(masks):
            m, n = _legal(masks[g, :a], rows), _legal(masks[g, a:], columns)

        # The range of the payoffs, and each player's safest pure strategy.
        low, high = np.inf, -np.inf
        maximin, minimax = -np.inf, np.inf
        safest_row = safest_column = 0
        for i in range(m):
            worst = np.inf
            for j in range(n):
                table[i, j] = payoffs[g, rows[i], columns[j]]
                worst = min(worst, table[i, j])
            low = min(low, worst)
            if worst > maximin:
                maximin, safest_row = worst, i
        for j in range(n):
            worst = -np.inf
            for i in range(m):
                worst = max(worst, table[i, j])
            high = max(high, worst)
            if worst < minimax:
                minimax, safest_column = worst, j
        values[g] = maximin
        gaps[g] = 0.0
        if low == high:  # Nothing to choose between: be unpredictable.
            for i in range(m):
                x[g, rows[i]] = 1.0 / m
            for j in range(n):
                y[g, columns[j]] = 1.0 / n
            continue
        if maximin == minimax:  # A saddle point.
            x[g, rows[safest_row]] = y[g, columns[safest_column]] = 1.0
            continue

        # The linear program, on payoffs that are scaled to [1, 2].
        half_range = high / 2 - low / 2  # The whole range could overflow.
        for i in range(m):
            for j in range(n):
                table[i, j] = 1.0 + (table[i, j] / 2 - low / 2) / half_range
        _optimise(table, m, n, basic, free)
        for i in range(m):
            if basic[i] < n:
                y[g, columns[basic[i]]] = max(table[i, n], 0.0)
        for j in range(n):
            if free[j] >= n:
                x[g, rows[free[j] - n]] = max(table[m, j], 0.0)
        _normalise(x[g])
        _normalise(y[g])

        # What each strategy guarantees, halved. The comparisons are written so that a NaN is passed on.
        floor, ceiling = np.inf, -np.inf
        for j in range(n):
            earned = 0.0
            for i in range(m):
                earned += x[g, rows[i]] * (payoffs[g, rows[i], columns[j]] / 2 - low / 2)
            floor = earned if not earned >= floor else floor
        for i in range(m):
            earned = 0.0
            for j in range(n):
                earned += y[g, columns[j]] * (payoffs[g, rows[i], columns[j]] / 2 - low / 2)
            ceiling = earned if not earned <= ceiling else ceiling
        values[g] = (low + floor) + ceiling
        gaps[g] = (ceiling - floor) / half_range
