"""Zero-sum matrix games, many at once."""

import numpy as np
from numpy.typing import ArrayLike

from offline_linrl._runtime import threads
from offline_linrl._runtime.memory import BATCH_ROWS
from offline_linrl._util import Array, InputError, checks

_TOLERANCE = 1e-10  # The duality gap that certifies a solution, as a share of the game's range of payoffs.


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
    is_ready = isinstance(payoffs, np.ndarray) and payoffs.dtype == np.float64
    games = np.asarray(payoffs) if is_ready else checks.numeric("payoffs", payoffs)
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
    values, gaps = np.empty(n), np.empty(n)
    rows, columns = np.zeros((n, a)), np.zeros((n, b))

    def solve(span: slice) -> None:
        flags = legal if masks is None else legal[span]
        _simplex.solve(games[span], flags, values[span], rows[span], columns[span], gaps[span])

    threads.each(solve, _batches(games))
    for game in np.flatnonzero(~(gaps <= _TOLERANCE)):
        flags = legal[0 if masks is None else game]
        legal_rows, legal_columns = np.flatnonzero(flags[:a]), np.flatnonzero(flags[a:])
        matrix = games[game][np.ix_(legal_rows, legal_columns)]
        x, y = _repaired(matrix, rows[game, legal_rows], columns[game, legal_columns])
        rows[game] = columns[game] = 0
        rows[game, legal_rows], columns[game, legal_columns] = x, y
        values[game] = x @ matrix @ y
    return values, rows, columns


def _batches(games: Array) -> list[slice]:
    """The games in spans for threads, each of which holds about a batch of the matrices' rows."""
    return threads.slices(len(games), BATCH_ROWS // games.shape[1])


def _repaired(matrix: Array, simplex_x: Array, simplex_y: Array) -> tuple[Array, Array]:
    """For each player, the simplex's strategy or that of HiGHS, whichever guarantees more."""
    highs_x, highs_y = _by_highs(matrix)
    return (
        max(simplex_x, highs_x, key=lambda x: np.nan_to_num((x @ matrix).min(), nan=-np.inf)),
        min(simplex_y, highs_y, key=lambda y: np.nan_to_num((matrix @ y).max(), nan=np.inf)),
    )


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

    inputs = [np.require(array, array.dtype, ["C", "W"]) for array in (payoffs, anchors, prices, blurs, legal)]
    strategies = np.zeros(anchors.shape)

    def solve(span: slice) -> None:
        _anchored.solve(*(array[span] for array in (*inputs, strategies)))

    threads.each(solve, _batches(payoffs))
    return np.asarray(strategies / strategies.sum(axis=1, keepdims=True))
