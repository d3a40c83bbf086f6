"""Zero-sum matrix games, many at once."""

import numpy as np
from numpy.typing import ArrayLike

from offline_linrl._runtime import threads
from offline_linrl._util import Array, InputError, checks

_TOLERANCE = 1e-10  # The duality gap that certifies a solution, as a share of the game's range of payoffs.
_ENTRIES_A_TASK = 2**17


def solve_matrix_games(payoffs: ArrayLike) -> tuple[Array, Array, Array]:
    """Solve zero-sum games in which the row player maximises.

    Each solution is certified by its duality gap. One that fails goes to SciPy's HiGHS.

    Parameters
    ----------
    payoffs : (N, A, B) array

    Returns
    -------
    values : (N,) array
    row_strategies : (N, A) array
    column_strategies : (N, B) array
    """
    floats = isinstance(payoffs, np.ndarray) and payoffs.dtype == np.float64
    games = np.asarray(payoffs) if floats else checks.numeric("payoffs", payoffs)
    if games.ndim != 3 or 0 in games.shape[1:]:
        raise InputError(
            f"payoffs must have shape (games, rows, columns), but has {games.shape}. For one game, pass [matrix]."
        )
    checks.finite("payoffs", games)
    return equilibria(games, None)


def equilibria(payoffs: Array, masks: Array | None) -> tuple[Array, Array, Array]:
    """`solve_matrix_games` over the legal actions; `masks` is (N, A + B)."""
    from offline_linrl.solvers import _simplex

    n, a, b = payoffs.shape
    games = np.require(payoffs, np.float64, ["C", "W"])
    legal = np.ones((1, a + b), bool) if masks is None else np.require(masks, bool, ["C", "W"])
    values, rows, columns, gaps = np.empty(n), np.zeros((n, a)), np.zeros((n, b)), np.empty(n)

    def solve(part: slice) -> None:
        _simplex.solve(
            games[part], legal if masks is None else legal[part], values[part], rows[part], columns[part], gaps[part]
        )

    threads.each(solve, threads.slices(n, _ENTRIES_A_TASK // (a * b)))
    for game in np.flatnonzero(~(gaps <= _TOLERANCE)):
        own = legal[0 if masks is None else game]
        i, j = np.flatnonzero(own[:a]), np.flatnonzero(own[a:])
        matrix = games[game][np.ix_(i, j)]
        found = [(rows[game, i], columns[game, j]), _by_highs(matrix)]
        x = max((x for x, _ in found), key=lambda x: np.nan_to_num((x @ matrix).min(), nan=-np.inf))
        y = min((y for _, y in found), key=lambda y: np.nan_to_num((matrix @ y).max(), nan=np.inf))
        rows[game], columns[game] = 0, 0
        values[game], rows[game, i], columns[game, j] = x @ matrix @ y, x, y
    return values, rows, columns


def _by_highs(matrix: Array) -> tuple[Array, Array]:
    from scipy.optimize import linprog

    halved = matrix / 2 - matrix.min() / 2
    m, n = matrix.shape
    tight = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
    for method, options in (("highs-ds", tight), ("highs-ipm", {})):
        result = linprog(-np.ones(n), 1 + halved / halved.max(), np.ones(m), method=method, options=options)
        if result.success:
            x, y = np.maximum(-result.ineqlin.marginals, 0), np.maximum(result.x, 0)
            return x / x.sum(), y / y.sum()
    raise ArithmeticError(f"HiGHS could not solve the game {matrix.tolist()}: {result.message}")


def anchored_strategies(payoffs: Array, anchors: Array, prices: Array, blurs: Array, legal: Array) -> Array:
    """The row player's (N, A) strategies, if it pays for leaving its anchor. See `_anchored`."""
    from offline_linrl.solvers import _anchored

    given = [np.require(own, own.dtype, ["C", "W"]) for own in (payoffs, anchors, prices, blurs, legal)]
    rows = np.zeros(anchors.shape)
    parts = threads.slices(len(rows), max(1, _ENTRIES_A_TASK // 8 // payoffs[0].size))
    threads.each(lambda part: _anchored.solve(*(own[part] for own in (*given, rows))), parts)
    return np.asarray(rows / rows.sum(axis=1, keepdims=True))
