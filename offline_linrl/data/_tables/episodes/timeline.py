"""When a log's episodes began."""

import re
from collections.abc import Container
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._spaces.encoders.calendar import is_time_alone
from offline_linrl._util import Array, InputError
from offline_linrl.data._tables.cells.column import Cells
from offline_linrl.data._tables.cells.dates import NotDatesError
from offline_linrl.data._tables.cells.moments import moments_in
from offline_linrl.data._tables.episodes.order import Order
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.columns import Columns
from offline_linrl.data._tables.roles.names import words
from offline_linrl.data._tables.table import Table

_BIRTH = re.compile(r"birth|born|(^|_)dob(_|$)")
_REMEDY = "Write dates as 2024-01-31."


class Timeline(NamedTuple):
    column: str
    dates: Array  # Of each episode's first row; NaN for an empty cell.
    calendar: bool  # Whether they are days since 1970. Else they are the column's own numbers.

    @property
    def record(self) -> dict[str, Any]:
        return {"column": self.column, "calendar": self.calendar}

    @property
    def is_telling(self) -> bool:
        """Whether most episodes have a date, and not all the same."""
        known = self.dates[np.isfinite(self.dates)]
        return bool(2 * len(known) > len(self.dates) and np.ptp(known) > 0)


def _of_dates(cells: Cells, firsts: Array) -> Timeline | None:
    """None unless the column holds dates. If they cannot be read, this raises NotDatesError."""
    dates = cells.dates()
    if dates is None or is_time_alone(dates.form):
        return None
    return Timeline(cells.names[0], cells.padded(dates.days, np.nan)[firsts], True)


def _named(table: Table, name: str, firsts: Array) -> Timeline:
    cells = Cells(table, name, strict=None)
    try:
        if cells.present.any() and (timeline := _of_dates(cells, firsts)):
            return timeline
    except NotDatesError as reason:
        raise table.error(f"the date column {name!r} cannot be read, since {reason}. {_REMEDY}") from None
    if not (cells.present.any() and cells.are_numbers()):
        raise table.error(f"the date column must hold whole dates or numbers, but {name!r} has neither. {_REMEDY}")
    return Timeline(cells.names[0], cells.padded(cells.numbers(), np.nan)[firsts], False)


def _of_steps(table: Table, name: str, order: Order) -> Timeline | None:
    """Steps tell the time unless they count from an episode's start."""
    cells = Cells(table, name)
    firsts = order.rows[order.firsts]
    if not cells.timed and cells.are_numbers():
        moments = moments_in(cells)
        values = moments.values
        is_clock = order.ends.all() or (not moments.are_counts and values.min() > np.ptp(values))
        return Timeline(name, values[firsts].astype(np.float64), False) if is_clock else None
    with suppress(NotDatesError):
        return _of_dates(cells, firsts)
    return None


def read_timeline(
    table: Table, columns: Columns, order: Order, numeric: Container[str], notes: Notes
) -> Timeline | None:
    """When each episode began: by the named column, else by the steps, else by the latest column of dates.

    The latest, since a decision comes after all that it knows of. The `numeric` columns are known to hold no dates.
    """
    firsts = order.rows[order.firsts]
    if columns.date is not None:
        return _named(table, columns.date, firsts)
    steps = _of_steps(table, columns.parts["step"], order) if "step" in columns.parts else None
    if steps and steps.is_telling:
        return steps
    timelines, unreadable = [], []
    for column in (*columns.observations, *columns.unused):
        if column in numeric or table.frame[column].dtype.kind in "iufb" or _BIRTH.search(words(column)):
            continue
        try:
            timelines.append(_of_dates(Cells(table, column, strict=None), firsts))
        except NotDatesError as reason:
            unreadable.append(f"Column {column!r} cannot be read as dates, since {reason}.")
        except InputError:  # Lists and packed objects are no dates.
            continue
    telling = [timeline for timeline in timelines if timeline and timeline.is_telling]
    if unreadable and not telling:
        notes.alarm(f"{unreadable[0]} So no verdict checks that a gain still holds in the latest episodes. {_REMEDY}")
    return max(telling, key=lambda timeline: np.nanmean(timeline.dates), default=None)
