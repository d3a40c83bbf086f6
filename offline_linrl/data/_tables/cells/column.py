"""A table's cells as numbers, labels, flags or times. Each distinct cell is read once."""

import re
import unicodedata
import warnings
from collections import Counter
from collections.abc import Collection, Iterable
from contextlib import suppress
from typing import Any

import numpy as np

from offline_linrl._spaces.cells import NO_NUMBER
from offline_linrl._spaces.encoders.calendar import ISO, days_in
from offline_linrl._util import Array, InputError, warn
from offline_linrl._util.checks import show
from offline_linrl._util.text import natural_order
from offline_linrl.data._tables.cells.dates import DateCells, dates_in, forms_like
from offline_linrl.data._tables.table import Table, as_typed

_TRUTH = {"true": 1.0, "false": 0.0}
_FLAGS = _TRUTH | dict.fromkeys(("yes", "y", "t"), 1.0) | dict.fromkeys(("no", "n", "f"), 0.0)
_CODE = re.compile(r"^(0\d+|\d{16,})$", re.M)  # Reading it as a number would lose digits.
_UNDECIDED = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_WITH_UNIT = re.compile(r"[+(-]?[$€£¥]\s?[+-]?[\d.,]+\)?|[+-]?\d[\d.,\s]*[%$€£¥]|\([\d.,]+\)")
_NUMBER = {
    point: re.compile(rf"[+-]?([1-9]\d{{0,2}}([{group}'’\s]\d{{3}})+|\d*)([{point}]\d*)?([eE][+-]?\d+)?")
    for point, group in (".,", ",.")
}


_PERHAPS_NO_NUMBER = frozenset(("None", "none", "?", "-", "–", "--", "missing"))  # Only where most cells are numbers.
_LOOKS_EXPONENTIAL = re.compile(r"\d+[eE]\d+")


class Cells:
    """One column, or several end to end that share a type.

    Values are given for the cells that are `present`. A missing one is an error that ends with the remedy `strict`, if
    there is one. With `words`, the column is known to hold categories, of which NA may be one.
    """

    def __init__(self, table: Table, *names: str, strict: str | None = "Fill it in.", words: bool = False) -> None:
        import pandas as pd

        self.table, self.names = table, names
        column = pd.concat([table.frame[name] for name in names], ignore_index=True)
        try:
            some = column[:: len(column) // 2000 + 1]
            if table.separator and len(column) > 100_000 and some.nunique() > 0.8 * len(some):  # Few would be saved.
                self.codes, distinct = np.arange(len(column)), column.to_numpy()
            else:
                self.codes, distinct = pd.factorize(column)
        except TypeError as error:
            raise table.error(
                f"a cell must hold one number or word, but column {names[0]!r} holds lists. Name one of "
                "its entries, or give each its own column."
            ) from error
        if distinct.dtype.kind in "OMm" and not table.separator:
            distinct = pd.Index(np.asarray(distinct, object), dtype=object).infer_objects()
        self.native: Array | None = None  # The distinct values, if they are not text.
        self.text: list[str] = []
        self.timed = distinct.dtype.kind in "Mm"
        if self.timed:
            self.native = np.asarray(distinct.asi8)
            self._moments = distinct
        elif distinct.dtype.kind in "iubf":
            self.native = np.asarray(distinct.to_numpy(getattr(distinct.dtype, "numpy_dtype", None)))
        elif len(distinct) and isinstance(distinct[0], bytes) and not distinct[0].isascii():
            raise table.error(f"column {names[0]!r} holds packed or pickled objects, which are not opened. Unpack it.")
        else:
            self.text = list(map(str.strip if table.separator else str, distinct.tolist()))
            if table.separator and "'" in "".join(self.text):
                self.text = list(map(as_typed, self.text))
        self.present: Array = np.ones(len(self.codes), bool)
        self._drop({""} if table.separator else {cell for cell in self.text if not cell.strip()})
        if not words and (found := (NO_NUMBER | _PERHAPS_NO_NUMBER).intersection(self.text)):
            self._drop_no_numbers(found)
        if strict and not self.present.all():
            raise self.missing(strict)

    def _drop(self, cells: Collection[str]) -> None:
        """Take these cells, and any that are null, as missing."""
        kept = np.ones(len(self.text if self.native is None else self.native) + 1, bool)
        kept[-1] = False
        if any(cell in self.text for cell in cells):
            kept[:-1] = [cell not in cells for cell in self.text]
            self.text = [cell for cell in self.text if cell not in cells]
        if not (present := kept[self.codes]).all():
            self.present[self.present], self.codes = present, (np.cumsum(kept) - 1)[self.codes[present]]

    def _drop_no_numbers(self, found: frozenset[str]) -> None:
        some = [self.text[code] for code in self.codes[:: len(self.codes) // 10_000 + 1]]
        others = [cell.strip() for cell in some if cell not in NO_NUMBER]
        numbers = sum(cell.lower() in _TRUTH or _is_number(cell) for cell in others)
        if 2 * numbers >= max(len(others), len(self.text) <= len(found)):
            self._drop(found)

    def missing(self, remedy: str, among: Array | None = None) -> InputError:
        absent = ~self.present if among is None else among
        return self.table.error(
            f"a value is needed, but {self._place(int(absent.argmax()))} is missing (empty, NA or NaN; "
            f"{absent.sum():,} in all). {remedy}"
        )

    def padded(self, values: Array, blank: Any) -> Array:
        """The values of the cells that are present, with `blank` for the others."""
        if self.present.all():
            return values
        whole = np.full(len(self.present), blank, values.dtype)
        whole[self.present] = values
        return whole

    def _place(self, position: int) -> str:
        column, row = divmod(position, len(self.table.rows))
        return f"row {self.table.rows[row]}, column {self.names[column]!r}"

    def error(self, bad: Any, rule: str, remedy: str) -> InputError:
        """An error about the first cell among the distinct values flagged `bad`."""
        position = int(np.asarray(bad)[self.codes].argmax())
        value = (self.text if self.native is None else self.native)[self.codes[position]]
        place = self._place(int(np.flatnonzero(self.present)[position]))
        return self.table.error(f"{rule}, but {place} is {show(value)}. {remedy}")

    def _decimal(self) -> str:
        """The decimal mark: the one given, else the one that this column, or else the table, leaves no doubt of."""
        if self.table.decimal:
            return self.table.decimal
        if own := _marks(self.text):
            return own.most_common(1)[0][0]
        doubtful = [bool(_UNDECIDED.fullmatch(cell)) for cell in self.text]
        if not any(doubtful):
            return "."
        shown = {mark for name in self.table.names for mark, _ in _marks(self.table.frame[name][:2000]).most_common(1)}
        # Between commas, or in a data frame, a cell such as "1,5" may as well be a list.
        if shown == {"."} or (
            shown == {","} and (self.table.separator not in (",", None) or "," in "".join(self.text))
        ):
            return shown.pop()
        if shown or self.table.separator == ";" or "," in "".join(self.text):
            rule = "a number must show whether its mark is for decimals or thousands"
            raise self.error(doubtful, rule, "Set decimal (--decimal) to '.' or ','.")
        return "."

    def _parsed(self, words: dict[str, float]) -> Array:
        """Each distinct value as a number, or NaN."""
        if self.native is not None:
            if self.timed:
                raise self.table.error(
                    f"column {self.names[0]!r} holds times or durations, where numbers are needed. Convert them, "
                    "or name the observations without it."
                )
            return self.native.astype(np.float64)
        joined = "\n".join(self.text)
        point = "."
        if self.table.decimal or "," in joined or "." in joined:
            point = self._decimal()
        group = "," if point == "." else "."
        if "_" not in joined and group not in joined:
            with suppress(ValueError):
                plain = self.text if point == "." else (cell.replace(",", ".") for cell in self.text)
                return np.fromiter(map(float, plain), np.float64, len(self.text))

        def number(cell: str) -> float:
            cell = cell.strip().replace("−", "-")
            if _NUMBER[point].fullmatch(cell):
                with suppress(ValueError):
                    return float(re.sub(rf"[{group}'’\s]", "", cell).replace(point, "."))
            return words.get(cell.lower(), np.nan)

        return np.array([number(cell) for cell in self.text])

    def _finite(self, values: Array, remedy: str) -> Array:
        if not np.isfinite(values).all():
            raise self.error(~np.isfinite(values), "a column of numbers must hold finite numbers only", remedy)
        return np.asarray(values[self.codes])

    def numbers(self) -> Array:
        return self._finite(self._parsed(_TRUTH), "Write it as a plain number.")

    def flags(self) -> Array:
        values = self._parsed(_FLAGS)
        odd = (values != 0) & (values != 1)
        if odd.any():
            raise self.error(odd, "a flag must be true or false, yes or no, 1 or 0", "Correct it.")
        return np.asarray(values.astype(bool)[self.codes])

    def _coded(self) -> bool:
        return (
            bool(self.text) and all(cell.isdigit() for cell in self.text) and bool(_CODE.search("\n".join(self.text)))
        )

    def _numeric(self, words: dict[str, float]) -> Array | None:
        """The column as numbers, if at least half of it is; None if it holds words or codes."""
        if self._coded() or not len(self.codes):
            return None
        values = self._parsed(words)
        remedy = "Correct it, or list the column under categorical (--categorical)."
        if self.native is not None or np.isfinite(values)[self.codes].mean() >= 0.5:
            return self._finite(values, remedy)
        units = [bool(_WITH_UNIT.fullmatch(cell)) for cell in self.text]
        if np.array(units)[self.codes].mean() >= 0.5:
            raise self.error(units, "numbers must be written without a unit or brackets", remedy)
        return None

    def are_numbers(self) -> bool:
        return self._numeric(_TRUTH) is not None

    def labels(self) -> Array:
        """Categories: whole numbers if every cell is one, and else the text."""
        if self.native is not None:
            values = self._parsed({})
            self._finite(values, "Correct it.")
            whole = self.native.dtype.kind == "f" and _whole(values)
            return np.asarray((values.astype(np.int64) if whole else self.native)[self.codes].astype(object))
        if not self._coded() and all(re.fullmatch(r"[+-]?\d{1,15}(\.0*)?", cell) for cell in self.text):
            return np.asarray(np.array([int(float(cell)) for cell in self.text], object)[self.codes])
        spellings: dict[str, str] = {}
        for cell in self.text:
            word = re.sub(r"^([^.]+)\.$", r"\1", unicodedata.normalize("NFKC", cell).strip())  # A board keeps its dots.
            other = spellings.setdefault(word.casefold(), cell)
            if other != cell:
                warn(f"Column {self.names[0]!r} has both {other!r} and {cell!r}. They are kept as two labels.")
                break
        return self.words()

    def words(self) -> Array:
        return np.asarray(np.array(self.text, object)[self.codes])

    def dates(self) -> DateCells | None:
        """None unless the column holds dates."""
        if self.timed and self._moments.dtype.kind == "M":
            found: DateCells | None = DateCells(days_in(self._moments), ISO)
        else:
            found = dates_in(self.text)
        return found and found._replace(days=found.days[self.codes])

    def observations(self) -> Array:
        """Floats, or labels as objects."""
        values = self._numeric(_TRUTH)
        return self.labels() if values is None else values

    def actions(self) -> Array:
        """Whole numbers, or labels as objects."""
        if self.native is not None and self.native.dtype.kind in "iub" and not self.timed:
            return np.asarray(self.native[self.codes])
        values = None if any(map(_LOOKS_EXPONENTIAL.fullmatch, self.text)) else self._numeric({})
        if values is None:
            return self.labels()
        if not _whole(values):
            parsed = self._parsed({})
            raise self.error(
                (parsed != np.round(parsed)) | (np.abs(parsed) > 2**53),
                "actions must be discrete, whole numbers or words",
                "If they are amounts, such as doses or prices, set continuous=True (--continuous). Else correct it, "
                "or list the column under categorical (--categorical).",
            )
        return values.astype(np.int64)

    def ranks(self) -> Array:
        """Each id's place in natural order, in which "e2" comes before "e10"."""
        if self.native is not None:
            return np.asarray(np.unique(self.native, return_inverse=True)[1][self.codes])
        place = {cell: i for i, cell in enumerate(sorted(set(self.text), key=natural_order))}
        return np.asarray(np.array([place[cell] for cell in self.text])[self.codes])

    def moments(self) -> tuple[Array, bool]:
        """Values to sort steps by, and whether they count steps rather than tell the time."""
        if self.native is not None and self.native.dtype.kind in "iu":
            values = self.native.astype(np.int64)
        elif self.text and all(cell.isdecimal() and len(cell) < 20 and int(cell) < 2**63 for cell in self.text):
            values = np.array([int(cell) for cell in self.text])
        else:
            values = self._parsed({})
            if self.text and np.isfinite(values).mean() < 0.5:
                return self._times()[self.codes], False
            self._finite(values, "Correct it.")
        return values[self.codes], not self.timed and _whole(values) and bool(values.min() < 10**7)

    def _times(self) -> Array:
        import pandas as pd

        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            first = pd.to_datetime(self.text, format="ISO8601", utc=True, errors="coerce")
            if not first.isna().any():
                return np.asarray(first.asi8)
            tried = [
                pd.to_datetime(self.text, format=form, utc=True, errors="coerce") for form in forms_like(self.text[0])
            ]
        readings = [np.asarray(times.asi8) for times in tried if not times.isna().any()]
        remedy = "Write times as 2024-01-31 or 2024-01-31 14:30:00."
        if not readings:
            best = min([first, *tried], key=lambda times: times.isna().sum())
            raise self.error(best.isna(), "steps must be numbers, or times in one format", remedy)
        places = [np.unique(times, return_inverse=True)[1] for times in readings]
        doubtful = np.any([place != places[0] for place in places], axis=0)
        if doubtful.any():
            raise self.error(doubtful, "dates must show whether the day or the month comes first", remedy)
        return readings[0]


def _is_number(cell: str) -> bool:
    return any(map(str.isdigit, cell)) and any(form.fullmatch(cell.replace("−", "-")) for form in _NUMBER.values())


def _marks(cells: Iterable[Any]) -> Counter[str]:
    """How many of the first numbers can only have a decimal point, and how many a decimal comma."""
    votes: Counter[str] = Counter()
    for cell in cells:
        if isinstance(cell, str) and not _UNDECIDED.fullmatch(cell := cell.strip()):
            fits = [point for point in ".," if _NUMBER[point].fullmatch(cell)]
            votes.update(fits if len(fits) == 1 and any(map(str.isdigit, cell)) else ())
            if votes.total() > 100:
                break
    return votes


def _whole(values: Array) -> bool:
    return bool(((values == np.round(values)) & (np.abs(values) <= 2**53)).all())
