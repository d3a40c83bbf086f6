"""When a log's episodes began."""

import re
from collections.abc import Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._spaces.encoders.calendar import is_time_alone
from offline_linrl._util import Array, InputError
from offline_linrl.data._tables.cells import Cells
from offline_linrl.data._tables.columns import Columns, several
from offline_linrl.data._tables.dates import NotDatesError
from offline_linrl.data._tables.names import words
from offline_linrl.data._tables.order import Order
from offline_linrl.data._tables.table import Table

_BIRTH = re.compile(r"birth|born|(^|_)dob(_|$)")


class Timeline(NamedTuple):
    column: str
    dates: Array  # Of each episode's first row; NaN for an empty cell.
    calendar: bool  # Whether they are days since 1970. Else they are the column's own numbers.

    @property
    def record(self) -> dict[str, Any]:
        return {"column": self.column, "calendar": self.calendar}


def _days(cells: Cells) -> Array | None:
    with suppress(NotDatesError):
        dates = cells.dates()
        if dates is not None and not is_time_alone(dates.form):
            return cells.padded(dates.days, np.nan)
    return None


def _named(table: Table, name: str, firsts: Array) -> Timeline:
    cells = Cells(table, several(table, "date", [name])[0], strict=None)
    days = _days(cells)
    if days is None and not cells.are_numbers():
        raise table.error(
            f"the date column must hold dates in one format, or numbers, but {name!r} does not. Write dates as "
            "2024-01-31."
        )
    values = cells.padded(cells.numbers(), np.nan) if days is None else days
    return Timeline(cells.names[0], values[firsts], days is not None)


def _of_steps(table: Table, name: str, order: Order) -> Timeline | None:
    """Steps tell the time unless they count an episode's rows."""
    cells, firsts = Cells(table, name), order.rows[order.firsts]
    if (days := _days(cells)) is not None:
        return Timeline(name, days[firsts], True)
    moments, are_counts = cells.moments()
    is_clock = cells.are_numbers() and (order.ends.all() or (not are_counts and moments.min() > np.ptp(moments)))
    return Timeline(name, moments[firsts].astype(np.float64), False) if is_clock else None


def _date_columns(table: Table, names: list[str], firsts: Array) -> Iterator[Timeline]:
    for name in names:
        if table.frame[name].dtype.kind not in "iufb" and not _BIRTH.search(words(name)):
            with suppress(InputError):  # Lists and packed objects are no dates.
                if (days := _days(Cells(table, name, strict=None))) is not None:
                    yield Timeline(name, days[firsts], True)


def read_timeline(table: Table, columns: Columns, name: str | None, order: Order) -> Timeline | None:
    """By the named column, else by the steps, else by the latest column of dates, since a decision comes after all
    that it knows of. A column that nobody named must be full, and tell some episodes apart."""
    firsts = order.rows[order.firsts]
    if name is not None:
        return _named(table, name, firsts)

    def is_telling(found: Timeline) -> bool:
        return bool(np.ptp(found.dates) > 0)

    steps = _of_steps(table, columns.parts["step"], order) if "step" in columns.parts else None
    if steps and is_telling(steps):
        return steps
    others = filter(is_telling, _date_columns(table, [*columns.observations, *columns.unused], firsts))
    return max(others, key=lambda found: found.dates.mean(), default=None)
