"""Dates and times, as a number of days and the parts of it that come round again."""

import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._util import Array

ISO = "ISO8601"
SECONDS = 86_400  # In a day.
_DAY = np.timedelta64(1, "D")
_EPOCH = np.datetime64(0, "s")
_ZONE = re.compile(r"(:\d\d(?:\.\d+)?)\s*(?:Z|UTC|GMT|[+-]\d\d(?::?\d\d)?)$")
_MOST_DAYS = 3_000_000  # Beyond the year 9999. A larger number, such as 20240131, spells a date.
THURSDAY = 3  # The weekday of the epoch, counted from Monday as 0.


def without_zone(text: str) -> str:
    return _ZONE.sub(r"\1", text)


def is_time_alone(form: str) -> bool:
    return form.startswith(("%H", "%I")) and "%d" not in form


def days_in(cells: Any, form: str = ISO) -> Array:
    """Text in this form, or times, as days since 1970 by their own clock, whatever their zone. NaN if neither.

    A time alone is a fraction of a day.
    """
    import pandas as pd

    texts = [without_zone(str(cell).strip()) for cell in cells]
    texts = ["" if text in ("now", "today") else text for text in texts]  # pandas would read the clock.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        times = pd.to_datetime(texts, format=form, errors="coerce", utc=True).tz_localize(None)
    moments = times.to_numpy().astype("datetime64[s]")
    start = moments.astype("datetime64[D]") if is_time_alone(form) else _EPOCH
    return np.asarray((moments - start) / _DAY)


def _times(days: Array) -> Array:
    return np.asarray(_EPOCH + np.round(days * SECONDS).astype("timedelta64[s]"))


def cells_as_days(cells: Array, form: str) -> Array:
    """Cells as days since 1970. A number counts days already. Text is in this form or in ISO 8601; else it is NaN."""
    numeric = cells.dtype.kind in "iuf"
    days = np.array(cells if numeric else [x if isinstance(x, int | float) else np.nan for x in cells], np.float64)
    days[np.abs(days) > _MOST_DAYS] = np.nan
    for tried in dict.fromkeys([form, ISO]):
        unread = np.flatnonzero(np.isnan(days))
        if len(unread):
            days[unread] = days_in(cells[unread], tried)
    return days


def written(days: Array, form: str = ISO) -> Array:
    """Days since 1970 as text: by default as 2024-01-31, or 2024-01-31 14:30:00."""
    if form != ISO:
        return np.array([time.strftime(form) for time in _times(days).tolist()], object)
    texts = np.datetime_as_string(_times(days)).tolist()
    return np.array([text.removesuffix("T00:00:00").replace("T", " ") for text in texts], object)


def _weekday(days: Array) -> Array:
    return np.asarray((np.floor(days) + THURSDAY) % 7 + 1)


def _month(days: Array) -> Array:
    return np.asarray(_times(days).astype("datetime64[M]").astype(np.int64) % 12 + 1)


def _day(days: Array) -> Array:
    times = _times(days)
    return np.asarray((times - times.astype("datetime64[M]")) // _DAY + 1)


def _hour(days: Array) -> Array:
    return np.asarray(np.round(days * SECONDS) // 3600 % 24)


class _Part(NamedTuple):
    of: Callable[[Array], Array]
    space: Space[Any]
    meaning: str


PARTS = {
    "weekday": _Part(_weekday, spaces.Discrete(7, start=1), "the weekday of {!r}, from 1 for Monday to 7"),
    "month": _Part(_month, spaces.Discrete(12, start=1), "the month of {!r}, from 1 to 12"),
    "day": _Part(_day, spaces.Discrete(31, start=1), "the day of the month of {!r}"),
    "hour": _Part(_hour, spaces.Discrete(24), "the hour of {!r}, from 0 to 23"),
}


class Calendar(NamedTuple):
    """The weekday, the month, the day of the month and the hour, as far as they vary."""

    form: str  # How the log writes its dates, as `strptime` does.
    parts: tuple[str, ...]

    @classmethod
    def fitted(cls, days: Array, form: str) -> "Calendar":
        return cls(form, tuple(name for name, part in PARTS.items() if np.ptp(part.of(days))))

    @property
    def outputs(self) -> dict[str, Space[Any]]:
        return {name: PARTS[name].space for name in self.parts}

    @property
    def account(self) -> str:
        return f"{self.number}, with its {', '.join(self.parts)}" if self.parts else self.number

    @property
    def number(self) -> str:
        """What the column itself is held as."""
        return "a time, as a fraction of a day" if is_time_alone(self.form) else "a date, as days since 1970"

    def meanings(self, column: str) -> list[str]:
        return [PARTS[name].meaning.format(column) for name in self.parts]

    def __call__(self, values: Array) -> Array:
        return np.array([PARTS[name].of(values) for name in self.parts], np.int64).reshape(-1, len(values)).T
