"""A space of dates and times."""

from typing import Any

import numpy as np
from gymnasium import Space

from offline_linrl._spaces.encoders.calendar import ISO, cells_as_days, written
from offline_linrl._util import Array


class Dates(Space[Any]):
    """A log's column of dates. They are held as days since 1970, and handed to users as text in the log's `form`."""

    def __init__(self, form: str = ISO) -> None:
        super().__init__((), np.float64)
        self.form = form

    def encode(self, dates: Any) -> Array:
        """As days, with NaN for any that is no date."""
        return cells_as_days(np.ravel(dates), self.form)

    def decode(self, days: Array) -> Array:
        return written(days, self.form)

    def contains(self, x: Any) -> bool:
        return np.ndim(x) == 0 and bool(np.isfinite(self.encode(x)).all())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Dates) and self.form == other.form

    def __repr__(self) -> str:
        return "Dates()"
