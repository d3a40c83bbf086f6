"""Cells and columns that are probably not what they seem."""

import re
from collections.abc import Container

import numpy as np

from offline_linrl._spaces.encoders.calendar import written
from offline_linrl._util import Array
from offline_linrl._util.arrays import scramble
from offline_linrl.data._tables.episodes.order import Order
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.names import words
from offline_linrl.data._tables.table import Table

_ROWS = 50_000  # The most that a check looks at.
_LEAST_ROWS = 50
_FAR = 1000.0  # Times the range of the bulk of a column.
_MOST_LEVELS = 30  # A column of numbers with more distinct values is cut into bins.
_BINS = 10
_STRATA = 30  # Other columns within which to look for an effect of the action.
_CLEAR = 4.0  # Standard errors.
_GIVES_AWAY = 0.75  # The share of the rewards' variance. A cause that is known beforehand seldom explains as much.
_OUTCOME = re.compile(
    r"(^|_)(outcome|result|response|responded|success|converted|conversion|bought|purchased?|sold|clicked|click|visit|"
    r"visited|redeemed|accepted|revenue|sales|spend|churned|died|survived|recovered|cured|label|target|y)$"
)
_EARLIER = re.compile(
    r"(^|_)(prev|previous|prior|past|last|lag|lagged|baseline|hist|history|mean|avg|total|ever|pre)(_|$)"
)


def notice_outliers(table: Table, columns: dict[str, Array], dates: Container[str], notes: Notes) -> None:
    """Warn of numbers far outside the bulk of their column. The `columns` are in the table's order."""
    for name, values in columns.items():
        if values.dtype == object:
            continue
        sample = values[~np.isnan(values)][:: len(values) // _ROWS + 1]
        if len(sample) < 20:
            continue
        levels = np.unique(sample)
        low, high = np.percentile(levels, [5, 95], method="nearest") if len(levels) > 20 else _bulk(levels, sample)
        far = (values > high + _FAR * (high - low)) | (values < low - _FAR * (high - low))
        if high > low and far.any():
            numbers = np.array([values[far][0], low, high])
            outlier, least, most = written(numbers) if name in dates else (f"{number:g}" for number in numbers)
            count = f" ({far.sum():,} such cells)" if far.sum() > 1 else ""
            notes.alarm(
                f"Row {table.rows[far.argmax()]}, column {name!r} is {outlier}, though most lie from {least} to "
                f"{most}{count}. It is kept. If it is a slip, or a code for no value, empty the cell."
            )


def _bulk(levels: Array, values: Array) -> Array:
    """Of a column with few values, the range of those that are not rare."""
    usual = [level for level in levels if np.mean(values == level) > 0.01]
    return np.array([min(usual), max(usual)])


def _levels(values: Array) -> Array:
    """Each value's category, or its quantile bin. A value that many rows share gets a bin of its own."""
    import pandas as pd

    codes, distinct = pd.factorize(values, use_na_sentinel=False)
    if len(distinct) <= _MOST_LEVELS or values.dtype == object:
        return np.asarray(codes)
    edges = np.nanquantile(values, np.linspace(0, 1, _BINS + 1)[1:-1], method="nearest")
    return np.where(
        np.isnan(values), 2 * _BINS, edges.searchsorted(values, "left") + edges.searchsorted(values, "right")
    )


def _centred(values: Array, levels: Array) -> Array:
    return np.asarray(values - (np.bincount(levels, values) / np.maximum(np.bincount(levels), 1))[levels])


def _explained(values: Array, levels: Array) -> float:
    """The share of the variance that the levels explain, less what chance would."""
    if values.var() < 1e-20:  # As where the action alone fixes a cost.
        return 0.0
    count = len(np.unique(levels))
    if 2 * count >= len(values):
        return 0.0
    residuals = _centred(values, levels)
    residual_variance = residuals @ residuals / max(len(values) - count, 1)
    return float(1 - residual_variance / max(values.var(ddof=1), 1e-300))


def _settles(rewards: Array, levels: Array, actions: Array) -> bool:
    """Whether a level with many rows leaves the reward no doubt, though it varies widely elsewhere, as a sale's size
    does once there is a sale."""
    cells = np.unique(levels * (actions.max() + 1) + actions, return_inverse=True)[1]
    doubt = np.bincount(levels, _centred(rewards, cells) ** 2) > 1e-18 * (rewards @ rewards)
    sure = ~doubt[levels]
    if not 0.25 <= sure.mean() < 1 or len(np.unique(levels)) > 3 or np.ptp(rewards[sure]) > 4 * rewards[~sure].std():
        return False
    return bool(np.mean(~np.isin(rewards[~sure], rewards[sure])) * sure.sum() > _LEAST_ROWS)


def _depends(values: Array, actions: Array, strata: Array) -> bool:
    """Whether the mean of the values clearly differs between the actions, within the strata."""
    from scipy.special import chdtri, ndtr

    residuals = _centred(values, strata)
    cells = np.unique(strata * (actions.max() + 1) + actions, return_inverse=True)[1]
    stratum_variances = np.bincount(strata, residuals**2) / np.maximum(np.bincount(strata) - 1, 1)
    sizes = np.bincount(cells)
    variances = np.zeros(len(sizes))
    variances[cells] = stratum_variances[strata]
    used = (variances > 1e-12 * values.var()) & (sizes >= 5)
    freedom = used.sum() - len(np.unique(strata[used[cells]]))
    statistic = (np.bincount(cells, residuals)[used] ** 2 / (sizes * variances)[used]).sum()
    return bool(freedom > 0 and statistic > chdtri(freedom, ndtr(-_CLEAR)))


def find_leaks(
    observations: dict[str, Array], actions: Array, rewards: Array, propensities: Array | None, order: Order
) -> list[str]:
    """The columns that the action seems to move, and that give the reward away. All are in episode order.

    A column that drove the decisions can look the same, and no test on the log tells the two apart, so this only
    raises a question. Logged probabilities do tell: they balance whatever was known beforehand.
    """
    import pandas as pd

    rows = np.sort(np.argsort(scramble(np.arange(len(rewards))))[:_ROWS])
    if len(rows) < _LEAST_ROWS:
        return []
    returns = np.bincount(order.episodes, rewards)[order.episodes]
    inside = ~order.ends[rows]
    taken = pd.factorize(actions[rows])[0]
    next_rows = np.where(inside, rows + 1, rows)
    levels = {
        name: _levels(np.concatenate([values[rows], values[next_rows]])).reshape(2, -1)
        for name, values in observations.items()
    }
    leaks = []
    for name, (now, then) in levels.items():
        constant = inside.any() and (now == then).all()  # Perhaps the outcome of the whole episode.
        target = (returns if constant else rewards)[rows]
        if not (np.ptp(target) > 0 and np.ptp(now) > 0):
            continue
        target = target / np.abs(target).max()
        ranks = pd.Series(target).rank().to_numpy()
        share = max(_explained(_centred(outcome, taken), now) for outcome in (target, ranks))
        named = bool(_OUTCOME.search(words(name)) and not _EARLIER.search(words(name))) and len(words(name)) > 1
        telling = share >= _GIVES_AWAY or (share > 0 and _settles(target, now, taken))
        if not (telling or (named and share >= _GIVES_AWAY / 10)):
            continue
        score = np.bincount(now, target) / np.maximum(np.bincount(now), 1)  # The reward that each level stands for.
        score = np.append(score, np.zeros(max(0, then.max() + 1 - len(score))))
        # A state is moved by the action before it, whereas an outcome is moved by the action on its own row.
        if not constant and inside.sum() >= _LEAST_ROWS and _depends(score[then[inside]], taken[inside], now[inside]):
            continue
        if propensities is not None:
            moved = _unbalanced(score[now], taken, propensities[rows])
        else:
            others = [strata for other, (strata, _) in levels.items() if other != name and strata.max() <= _MOST_LEVELS]
            moved = any(_depends(score[now], taken, strata) for strata in [0 * now, *others[:_STRATA]])
        if moved or (named and telling):
            leaks.append(name)
    return leaks


def _unbalanced(values: Array, actions: Array, propensities: Array) -> bool:
    """Whether the values' mean under a common action, weighted by inverse propensity, clearly differs from all."""
    commonest = np.argsort(-np.bincount(actions))[:5]
    by_action = [(values - values.mean()) * (actions == action) / propensities for action in commonest]
    return any(abs(terms.sum()) > _CLEAR * np.linalg.norm(terms - terms.mean()) for terms in by_action)
