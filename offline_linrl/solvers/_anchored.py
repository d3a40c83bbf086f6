"""Matrix games in which the row player pays for leaving a given strategy:

    max_p min_q pᵀMq − τ·KL(p ‖ μ) + t·KL(q ‖ even)

τ is the price and t the blur. With both at 0 this is the plain game. The method is primal-dual interior points.
"""

from typing import Any

import numpy as np

from offline_linrl._runtime.compiled import kernel
from offline_linrl._util import Array
from offline_linrl.solvers._rounding import ROUNDING

_ITERATIONS = 100


@kernel()
def _eliminate(system: Array) -> None:
    """Solve in place, with partial pivoting. The last column holds the right side, and then the solution."""
    n = len(system)
    for k in range(n):
        pivot = k
        for i in range(k + 1, n):
            pivot = i if abs(system[i, k]) > abs(system[pivot, k]) else pivot
        for j in range(k, n + 1):
            system[k, j], system[pivot, j] = system[pivot, j], system[k, j]
        for i in range(k + 1, n):
            factor = system[i, k] / system[k, k]
            for j in range(k, n + 1):
                system[i, j] -= factor * system[k, j]
    for k in range(n - 1, -1, -1):
        for j in range(k + 1, n):
            system[k, n] -= system[k, j] * system[j, n]
        system[k, n] /= system[k, k]


@kernel()
def _solve_one(game: Array, anchor: Array, price: float, blur: float, p: Array) -> None:
    """Fill in p for one game with payoffs in [0, 1].

    z and s are the slacks of p and q, v is the guarantee, and `level` the multiplier of Σp = 1.
    """
    a, b = game.shape
    q = np.full(b, 1 / b)
    z, s = np.ones(a), np.ones(b)
    v: Any = -0.5
    level: Any = 1.5
    shrink = 0.3
    system = np.empty((b + 2, b + 3))  # Newton's equations for the changes of q, the level and v, with p eliminated.
    at_level, at_v, right_side = b, b + 1, b + 2
    residual, sensitivity, dp = np.empty(a), np.empty(a), np.empty(a)
    for i in range(a):
        p[i] = (anchor[i] + 1 / a) / 2
    for _ in range(_ITERATIONS):
        gap = 0.0
        for i in range(a):
            gap += p[i] * z[i]
        for j in range(b):
            gap += q[j] * s[j]
        if not gap > ROUNDING:
            return
        target = shrink * gap / (a + b)

        system[:] = 0
        system[at_level, right_side] = system[at_v, right_side] = 1
        for j in range(b):
            system[j, j] = (s[j] + blur) / q[j]
            system[j, at_v] = -1
            system[j, right_side] = v + target / q[j] - blur * np.log(q[j] * b)
            system[at_v, j] = 1
            system[at_v, right_side] -= q[j]
        for i in range(a):
            sensitivity[i] = p[i] / (price + z[i])
            residual[i] = target / p[i] - level - price * np.log(p[i] / anchor[i])
            for j in range(b):
                residual[i] += game[i, j] * q[j]
            for j in range(b + 1):
                coefficient = 1.0 if j == at_level else game[i, j]
                for k in range(b):
                    system[j, k] += coefficient * sensitivity[i] * game[i, k]
                system[j, at_level] -= coefficient * sensitivity[i]
                system[j, right_side] -= coefficient * (p[i] + sensitivity[i] * residual[i])
        _eliminate(system)
        change = system[:, right_side]

        damping = 1.0  # The step is divided by the largest relative fall of anything that must stay positive.
        for i in range(a):
            dp[i] = residual[i] - change[at_level]
            for j in range(b):
                dp[i] += game[i, j] * change[j]
            dp[i] *= sensitivity[i] / p[i]
            damping = max(damping, -dp[i] / 0.9, (1 + dp[i] - target / (p[i] * z[i])) / 0.99)
        for j in range(b):
            damping = max(damping, -change[j] / q[j] / 0.9, (1 + change[j] / q[j] - target / (q[j] * s[j])) / 0.99)
        if not np.isfinite(change.sum()):
            return

        for i in range(a):
            z[i] += (target / p[i] - z[i] * (1 + dp[i])) / damping
            p[i] *= 1 + dp[i] / damping
        for j in range(b):
            s[j] += (target / q[j] - s[j] * (1 + change[j] / q[j])) / damping
            q[j] += change[j] / damping
        level += change[at_level] / damping
        v += change[at_v] / damping
        shrink = 0.1 if damping < 1.2 else 0.4


@kernel()
def solve(games: Array, anchors: Array, prices: Array, blurs: Array, legal: Array, strategies: Array) -> None:
    """Fill the (n, A) `strategies`, which start at 0, for (n, A, B) games. `legal` flags the rows, then the columns."""
    a = games.shape[1]
    for n in range(len(games)):
        rows, columns = np.flatnonzero(legal[n, :a]), np.flatnonzero(legal[n, a:])
        game = np.empty((len(rows), len(columns)))
        low, high = np.inf, -np.inf
        anchor, p = np.empty(len(rows)), np.empty(len(rows))
        for row in rows:
            for column in columns:
                low, high = min(low, games[n, row, column]), max(high, games[n, row, column])
        varies = high - low > 1e-12 * max(-low, high) and len(rows) > 1
        for i in range(len(rows)):
            p[i] = anchor[i] = max(anchors[n, rows[i]], 1e-9)
            for j in range(len(columns)):
                game[i, j] = (games[n, rows[i], columns[j]] - low) / (high - low)
        if varies:
            _solve_one(game, anchor, min(prices[n] / (high - low), 1e6), min(blurs[n] / (high - low), 1e6), p)
        for i in range(len(rows)):
            strategies[n, rows[i]] = p[i] if p[i] > 1e-7 else 0.0
