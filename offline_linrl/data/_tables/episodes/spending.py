"""What each logged decision cost or used up."""

import re
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

import numpy as np

from offline_linrl._util import Array, InputError
from offline_linrl.data._tables.cells.column import Cells
from offline_linrl.data._tables.episodes.order import Order
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.columns import Columns
from offline_linrl.data._tables.roles.counterparts import netting
from offline_linrl.data._tables.roles.names import words
from offline_linrl.data._tables.table import Table

_LIKE_COSTS = re.compile(r"(^|_)(costs?|expenses?)(_|$)")
_SPARE_COLUMNS = 8  # The most that a dataset keeps of those that were left out.


def read_outlays(table: Table, name: str, columns: Columns, order: Order) -> Array:
    """A column of costs or spends, in episode order. With one row a case it totals the stages, and counts last."""
    cells = Cells(table, name, strict=None)
    outlays = cells.padded(cells.numbers(), np.nan)[order.rows]
    if np.isnan(outlays).any():
        is_kept = np.isin(np.arange(len(table.rows)), order.rows)
        raise cells.missing("Fill it in, with 0 where nothing was spent.", is_kept & ~cells.present)
    return np.asarray(outlays * order.ends if columns.stages else outlays)


def spare_outlays(table: Table, columns: Columns, order: Order) -> dict[str, Array]:
    """A few of the columns that were left out and could be a spend, in case `spend=` names one later."""

    def candidates() -> Iterator[tuple[str, Array]]:
        for name in columns.unused:
            with suppress(InputError):
                if Cells(table.head(100), name).numbers().min() >= 0:
                    yield name, read_outlays(table, name, columns, order)

    return dict(islice(candidates(), _SPARE_COLUMNS))


def notice_costs(observations: dict[str, Array], actions: Array, columns: Columns, notes: Notes) -> list[str]:
    """The observations that are named like a cost, and are 0 whenever one action is taken, and never under another."""
    named_like_costs = {
        name: values
        for name, values in observations.items()
        if _LIKE_COSTS.search(words(name)) and values.dtype.kind in "iuf"
    }
    if columns.outcome_part == "cost" or not named_like_costs:
        return []
    action_numbers = np.unique(actions.astype(str), return_inverse=True)[1]
    costs = []
    for name, values in named_like_costs.items():
        paid = np.bincount(action_numbers, values > 0) / np.bincount(action_numbers)
        if paid.min() == 0 and paid.max() == 1:
            costs.append(name)
            notes.alarm(
                f"Column {name!r} looks like the cost of the action, but is read as an observation. To subtract it, "
                f"{netting(columns.outcome, name)}. Else name the observations. Until then no verdict is Better."
            )
    return costs
