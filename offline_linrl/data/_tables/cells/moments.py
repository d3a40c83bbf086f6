"""A column of steps, as values that put its rows in order."""

import re
import warnings
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from offline_linrl._spaces.encoders.calendar import ISO, is_time_alone
from offline_linrl._util import Array
from offline_linrl.data._tables.cells.column import Cells, are_whole
from offline_linrl.data._tables.cells.dates import NotDatesError, dates_in, forms_like
from offline_linrl.data._tables.table import Table

_EARLIEST_TIME = 10**7  # A larger number is a date such as 20240131, or seconds since 1970.
_DIGITS = re.compile(r"([0-9]{1,9})")
_REMEDY = "Write times as 2024-01-31 or 2024-01-31 14:30:00."


class Moments(NamedTuple):
    values: Array
    are_numbers: bool = False
    are_counts: bool = False  # Whether they count steps rather than tell the time.


def moments_in(cells: Cells, form: str | None = None) -> Moments:
    """The values that order a column of steps. `form` is how an earlier log wrote its dates."""
    if cells.native is not None and cells.native.dtype.kind in "iu":
        values = cells.native.astype(np.int64)[cells.codes]
    elif cells.text and all(cell.isdecimal() and len(cell) < 20 and int(cell) < 2**63 for cell in cells.text):
        values = np.array([int(cell) for cell in cells.text])[cells.codes]
    elif cells.text and np.isfinite(cells.parsed({})).mean() < 0.5:
        return Moments(_times(cells, form)[cells.codes])
    else:
        values = cells.finite(cells.parsed({}), "Correct it.")
    if cells.timed:
        return Moments(values)
    return Moments(values, are_numbers=True, are_counts=are_whole(values) and bool(values.min() < _EARLIEST_TIME))


def form_of(table: Table, name: str) -> str | None:
    """How a column writes its dates, if a few of them might not show it."""
    with suppress(NotDatesError):
        dates = dates_in(Cells(table, name).text)
        if dates and dates.form != ISO and not is_time_alone(dates.form):
            return dates.form
    return None


def _times(cells: Cells, usual_form: str | None) -> Array:
    """Each distinct cell as a time. A step's time zone counts, and only its order must be beyond doubt."""
    import pandas as pd

    def written_as(form: str) -> pd.DatetimeIndex:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return pd.to_datetime(cells.text, format=form, utc=True, errors="coerce")

    tried = [written_as(form) for form in (usual_form, ISO) if form]
    for times in tried:
        if not times.hasnans:
            return np.asarray(times.asi8)
    tried += [written_as(form) for form in forms_like(cells.text[0])]
    readings = [np.asarray(times.asi8) for times in tried if not times.hasnans]
    if not readings:
        if (periods := _periods(cells.text)) is not None:
            return periods
        best = min(tried, key=lambda times: times.isna().sum())
        raise cells.error(best.isna(), "steps must be numbers, or times in one format", _REMEDY)
    places = [np.unique(times, return_inverse=True)[1] for times in readings]
    doubtful = np.any([place != places[0] for place in places], axis=0)
    if doubtful.any():
        raise cells.error(doubtful, "dates must show whether the day or the month comes first", _REMEDY)
    return readings[0]


def _periods(texts: list[str]) -> Array | None:
    """Numbers that order cells which differ in one number, as "visit 3" does, or in a year and one, as 2024Q2 does."""
    pieces = [_DIGITS.split(text.casefold()) for text in texts]
    if len({tuple(text_pieces[::2]) for text_pieces in pieces}) > 1:
        return None
    numbers = np.array([[int(digits) for digits in text_pieces[1::2]] for text_pieces in pieces], np.int64)
    varying = [column for column in numbers.T if np.ptp(column)]
    if numbers.shape[1] and len(varying) <= 1:
        return varying[0] if varying else numbers[:, 0]
    years = [column for column in varying if column.min() >= 1000]
    others = [column for column in varying if column.max() < 1000]
    return np.asarray(1000 * years[0] + others[0]) if len(varying) == 2 and len(years) == len(others) == 1 else None
