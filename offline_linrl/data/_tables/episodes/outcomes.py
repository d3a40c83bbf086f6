"""A log's rewards or costs, and the probabilities of its actions."""

import re

import numpy as np

from offline_linrl._util import Array
from offline_linrl.data._from_arrays import impossible_probabilities
from offline_linrl.data._tables.cells.column import Cells
from offline_linrl.data._tables.episodes.order import Order
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.columns import Columns
from offline_linrl.data._tables.roles.names import is_logarithm, words
from offline_linrl.data._tables.table import Table

_BAD = re.compile(r"(^|_)(costs?|loss|died|deaths?|dead|mortality|churn(ed)?|default(ed)?|readmi\w+|regret)(_|$)")
_GOOD = re.compile(
    r"(^|_)(no|not|non|neg|negative|minus|less|net|after|reward|profit|weight|saved|avoided|free|to)(_|$)"
)


def counted_once(table: Table, name: str, values: Array, order: Order) -> Array:
    """An outcome of the whole episode, on its last row alone. It may stand on any or all of the episode's rows."""
    firsts = np.flatnonzero(order.firsts)
    ordered = values[order.rows]
    low, high = np.fmin.reduceat(ordered, firsts), np.fmax.reduceat(ordered, firsts)
    if (varies := low < high).any():
        episode = int(varies.argmax())
        raise table.error(
            f"an outcome that counts once must be the same on all of an episode's rows, but {name!r} is both "
            f"{low[episode]:g} and {high[episode]:g} in the one that starts in row "
            f"{table.rows[order.rows[firsts[episode]]]}. Correct it, or leave out count_once (--count-once)."
        )
    once = np.zeros(len(values))
    once[order.rows[order.ends]] = low
    return once


def review_outcome(columns: Columns, values: Array, order: Order, notes: Notes) -> None:
    """Warn if the outcome seems to be repeated, or to have the other sign."""
    name = columns.outcome
    ordered = values[order.rows]
    inside = ~order.ends[:-1]
    same = (ordered[1:] == ordered[:-1])[inside]
    if len(same) and same.all() and ordered[:-1][inside].any() and ordered.min() < ordered.max():
        notes.alarm(
            f"Column {name!r} is the same on every row of an episode, and is counted on each. If it is the outcome of "
            "the whole episode, count it once: count_once=True (--count-once)."
        )
    if "cost" in columns.guessed and not columns.uncounted:
        notes.assume(
            f"With no reward column, {name!r} is minimised. To maximise another, name it with reward= (--reward)."
        )
    if "reward" in columns.parts and _BAD.search(words(name)) and not _GOOD.search(words(name)) and ordered.min() >= 0:
        notes.alarm(
            f"Column {name!r} is maximised. If less is better, give it as cost= (--cost) in place of the reward."
        )


def read_probabilities(table: Table, name: str | None, rows: Array, notes: Notes, densities: bool) -> Array | None:
    """The propensity of the logged action in each of these rows, from the column of this name if there is one."""
    if name is None:
        return None
    cells = Cells(table, name, strict=None)
    if not cells.present[rows].all():
        raise cells.missing(
            "Fill it in, or remove the column.", np.isin(np.arange(len(table.rows)), rows) & ~cells.present
        )
    given = cells.padded(cells.numbers(), np.nan)[rows]
    logarithm = is_logarithm(name)
    if logarithm:
        notes.add(f"Column {name!r} is read as the natural logarithm of the logged action's probability.")
    values = np.exp(np.minimum(given, 100)) if logarithm else given
    odd = impossible_probabilities(values, densities)
    if odd.any():
        raise table.error(
            f"behavior probabilities must lie in (0, {'∞)' if densities else '1]'}, but row "
            f"{table.rows[rows[odd.argmax()]]}, column {name!r} is {given[odd][0]:g}. Give the probability with which "
            "the logged action was chosen."
        )
    return values
