"""Columns of dates and times."""

import re
import warnings
from itertools import product
from typing import NamedTuple

import numpy as np

from offline_linrl._spaces.cells import NO_NUMBER
from offline_linrl._spaces.encoders.calendar import ISO, days_in, without_zone
from offline_linrl._util import Array
from offline_linrl._util.checks import show

_DAYS = "%m/%d/%Y %d/%m/%Y %m/%d/%y %d/%m/%y %d.%m.%Y %d.%m.%y %m-%d-%Y %d-%m-%Y %d-%b-%Y %d-%b-%y %Y-%m-%d %Y/%m/%d"
_HOURS = "", "%H:%M", "%H:%M:%S", "%H:%M:%S.%f", "%I:%M %p", "%I:%M:%S %p"
_LOOKS_DATED = re.compile(r"\d[-/.]\w{1,3}[-/.]\d\d|\d{4}-\d\d|\d:\d\d|[A-Za-z]{3}.* \d{4}")
_TRIED = 5  # The first cells that suggest forms. One may be a slip.


class DateCells(NamedTuple):
    days: Array  # NaN for a cell such as NA.
    form: str


class NotDatesError(Exception):
    """Most of the cells are dates, but the column cannot be read as such."""


def forms_like(text: str) -> list[str]:
    """The `strptime` formats that a cell could be written in, besides ISO 8601."""
    import pandas as pd
    from pandas.tseries.api import guess_datetime_format

    usual = [form for parts in product(("", *_DAYS.split()), _HOURS) if (form := " ".join(parts).strip())]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        guessed = [form for day in (False, True) if (form := guess_datetime_format(text, dayfirst=day))]
        fitting = [form for form in usual if pd.notna(pd.to_datetime(text, format=form, errors="coerce"))]
    return list(dict.fromkeys([*guessed, *fitting]))


def dates_in(texts: list[str]) -> DateCells | None:
    """The distinct cells of a column as dates. None unless most of them are."""
    dated = [text for text in texts[:1000] if _LOOKS_DATED.search(text)]
    if 2 * len(dated) <= sum(text not in NO_NUMBER for text in texts[:1000]):
        return None
    blank = np.array([text in NO_NUMBER for text in texts], bool)
    readings = [DateCells(days_in(texts), ISO)]
    if np.isnan(readings[0].days[~blank]).any():
        forms = dict.fromkeys(form for text in dated[:_TRIED] for form in forms_like(without_zone(text)))
        readings += [DateCells(days_in(texts, form), form) for form in forms]
    unread = [np.isnan(reading.days) & ~blank for reading in readings]
    whole = [reading for reading, flags in zip(readings, unread, strict=True) if not flags.any()]
    if not whole:
        fewest = min(unread, key=np.count_nonzero)
        if 2 * fewest.sum() >= len(texts):
            return None
        raise NotDatesError(f"{show(texts[fewest.argmax()])} is not written as its other dates are")
    if any(not np.array_equal(reading.days, whole[0].days, equal_nan=True) for reading in whole):
        raise NotDatesError(f"none of its dates, such as {show(dated[0])}, shows whether the day or the month is first")
    return whole[0]
