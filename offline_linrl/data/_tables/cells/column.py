"""A table's cells as numbers, labels, flags or dates. Each distinct cell is read once."""

import re
import unicodedata
from collections.abc import Collection, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np

from offline_linrl._spaces.cells import NO_NUMBER
from offline_linrl._spaces.encoders.calendar import ISO, cells_as_days, days_in, without_zone
from offline_linrl._spaces.notation import (
    BLANKS,
    FLAGS,
    MINUS,
    OTHER_MARK,
    TRUTHS,
    Notation,
    fitting_marks,
    is_doubtful,
    parsed,
)
from offline_linrl._util import Array, InputError, warn
from offline_linrl._util.checks import show
from offline_linrl._util.text import natural_order
from offline_linrl.data._tables.cells.dates import DateCells, dates_in
from offline_linrl.data._tables.cells.decimals import DoubtfulMarkError, decimal_mark
from offline_linrl.data._tables.table import Table, as_typed

NO_ACTION = "none", "None", "NONE"  # An action like any other, even among numbers.
_CODE = re.compile(r"^(0\d+|\d{16,})$", re.M)  # Reading it as a number would lose digits.
_WITH_UNIT = re.compile(r"[+(-]?[$€£¥]\s?[+-]?[\d.,]+\)?|[+-]?\d[\d.,\s]*[%$€£¥]|\([\d.,]+\)")
_ACTION_CODE = re.compile(r"\d+[eE]\d+|[+-]?\d{16,}")
_PLAIN_NUMBER = re.compile(r"-?\d*\.?\d*(e-?\d+)?")
_WITHIN_NUMBERS = re.compile(rf"[,.'’{MINUS}]|[^\S\n]")


class _Typed(str):
    """A number among text, as a workbook can hold one. Its point is a decimal point, whatever the text has."""


def _seldom_repeats(column: Any) -> bool:
    """Whether a long column of text is read faster cell by cell than by its distinct cells, to judge by a sample."""
    if len(column) <= 100_000:
        return False
    sample = column.iloc[:: len(column) // 2000 + 1]
    distinct_share: float = sample.nunique() / len(sample)
    # Numbers are costly to parse. A few repeats in so small a sample show that each recurs often in the whole column.
    are_numbers = all(_PLAIN_NUMBER.fullmatch(str(cell)) for cell in sample)
    return distinct_share > (0.995 if are_numbers else 0.8)


class Cells:
    """One column, or several end to end that share a type.

    Values are given for the cells that are `present`. A missing one is an error that ends with the remedy `strict`, if
    there is one. `blanks` are the words that mean an empty cell. By default they are NA and the like, if most
    cells are numbers, but for those that are `never_blank`.
    """

    def __init__(
        self,
        table: Table,
        *names: str,
        strict: str | None = "Fill it in.",
        blanks: Collection[str] | None = None,
        never_blank: Collection[str] = (),
    ) -> None:
        self.table = table
        self.names = names
        self.codes, distinct = self._factorized()
        self.native: Array | None = None  # The distinct values, if they are not text.
        self.text: list[str] = []
        self._padding = ""  # The white space around the text, but for plain spaces.
        self.timed = distinct.dtype.kind in "Mm"
        if self.timed:
            self.native = np.asarray(distinct.asi8)
            self._moments = distinct
        elif distinct.dtype.kind in "iubf":
            self.native = np.asarray(distinct.to_numpy(getattr(distinct.dtype, "numpy_dtype", None)))
        elif len(distinct) and isinstance(distinct[0], bytes) and not distinct[0].isascii():
            raise table.error(
                f"column {names[0]!r} holds bytes that are not UTF-8, or packed or pickled objects, which are not "
                "opened. Decode or unpack it."
            )
        else:
            self._take_text(distinct.tolist())
        self.present: Array = np.ones(len(self.codes), bool)
        self._drop({""})
        blank_words = BLANKS.difference(never_blank) if blanks is None else frozenset(blanks)
        written_blanks = blank_words.intersection(self.text)
        if written_blanks and (blanks is not None or self._are_mostly_numbers(written_blanks)):
            self._drop(written_blanks)
        if strict and not self.present.all():
            raise self.missing(strict)

    @property
    def distinct(self) -> list[Any]:
        """The values that the `codes` point to."""
        return self.text if self.native is None else self.native.tolist()

    def _factorized(self) -> tuple[Array, Any]:
        """Each cell's place among the distinct ones, or -1; and those."""
        import pandas as pd

        table = self.table
        parts = [table.frame[name] for name in self.names]
        column = parts[0] if len(parts) == 1 else pd.concat(parts, ignore_index=True)
        try:
            if table.separator and _seldom_repeats(column):
                return np.arange(len(column)), column.to_numpy()
            codes, distinct = pd.factorize(column)
        except TypeError as error:
            raise table.error(
                f"a cell must hold one number or word, but column {self.names[0]!r} holds lists. Name one of "
                "its entries, or give each its own column."
            ) from error
        if distinct.dtype.kind in "OMm" and not table.separator:
            distinct = pd.Index(np.asarray(distinct, object), dtype=object).infer_objects()
        return codes, distinct

    def _take_text(self, distinct: list[Any]) -> None:
        if self.table.separator:
            self.text = list(map(str.strip, distinct))
        else:
            distinct = [_Typed(cell) if isinstance(cell, float | np.floating) else str(cell) for cell in distinct]
            self.text = [cell if type(cell) is _Typed else cell.strip() for cell in distinct]
        if self.text != distinct:
            padded = zip(distinct, self.text, strict=True)
            self._padding = "".join({letter for cell, text in padded for letter in cell.replace(text, "", 1)} - {" "})
        if self.table.separator and "'" in "".join(self.text):
            self.text = list(map(as_typed, self.text))

    def _drop(self, cells: Collection[str]) -> None:
        """Take these cells, and any that are null, as missing."""
        kept = np.ones(len(self.text if self.native is None else self.native) + 1, bool)
        kept[-1] = False
        if any(cell in self.text for cell in cells):
            kept[:-1] = [cell not in cells for cell in self.text]
            self.text = [cell for cell in self.text if cell not in cells]
        present = kept[self.codes]
        if not present.all():
            self.present[self.present] = present
            self.codes = (np.cumsum(kept) - 1)[self.codes[present]]

    def _are_mostly_numbers(self, blanks: frozenset[str]) -> bool:
        sample = [self.text[code] for code in self.codes[:: len(self.codes) // 10_000 + 1]]
        others = [cell for cell in sample if cell not in NO_NUMBER]
        numbers = sum(cell.lower() in TRUTHS or bool(fitting_marks(cell)) for cell in others)
        if not others:  # Then the column counts as numbers only if it holds more than those words.
            return len(self.text) > len(blanks)
        return 2 * numbers >= len(others)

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

    @cached_property
    def _written(self) -> list[str]:
        """The text that was written as text."""
        return self.text if self.table.separator else [cell for cell in self.text if type(cell) is not _Typed]

    @cached_property
    def _joined(self) -> str:
        return "\n".join(self._written)

    @cached_property
    def _decimal(self) -> str:
        if not ("," in self._joined or "." in self._joined):
            return self.table.decimal or ""
        try:
            return decimal_mark(self.table, self.names[0], self._written)
        except DoubtfulMarkError:
            doubtful = [type(cell) is not _Typed and is_doubtful(cell) for cell in self.text]
            rule = "a number must show whether its mark is for decimals or thousands"
            raise self.error(doubtful, rule, "Set decimal (--decimal) to '.' or ','.") from None

    @property
    def notation_of_words(self) -> Notation:
        """How the column writes its words or dates."""
        first = str(self._moments[0]) if self.timed and len(self._moments) else "".join(self.text[:1])
        return Notation(extras="".join(sorted(self._padding)), zoned=without_zone(first) != first)

    @property
    def notation_of_numbers(self) -> Notation:
        decimal = self._decimal
        within = set(_WITHIN_NUMBERS.findall("".join(set(self._joined)))) - {decimal or "."}
        grouped = bool(self.table.decimal) or OTHER_MARK[decimal or "."] in within
        if "." in within and all("," in cell for cell in self._written if "." in cell):
            within.remove(".")
        return Notation(decimal, grouped, "".join(sorted({*within, *self._padding})))

    def parsed(self, words: Mapping[str, float]) -> Array:
        """Each distinct value as a number, or NaN."""
        if self.native is not None:
            if self.timed:
                raise self.table.error(
                    f"column {self.names[0]!r} holds times or durations, where numbers are needed. Convert them, "
                    "or name the observations without it."
                )
            return self.native.astype(np.float64)
        decimal = self._decimal or "."
        if "_" not in self._joined and OTHER_MARK[decimal] not in self._joined:
            with suppress(ValueError):
                plain = self.text if decimal == "." else (cell.replace(",", ".") for cell in self.text)
                return np.fromiter(map(float, plain), np.float64, len(self.text))

        def number(cell: str) -> float:
            if type(cell) is _Typed:
                return float(cell)
            return words[cell.lower()] if cell.lower() in words else parsed(cell, decimal)

        return np.array([number(cell) for cell in self.text])

    def finite(self, values: Array, remedy: str) -> Array:
        """Each cell's number, from those of the distinct values."""
        if not np.isfinite(values).all():
            raise self.error(~np.isfinite(values), "a column of numbers must hold finite numbers only", remedy)
        return np.asarray(values[self.codes])

    def numbers(self) -> Array:
        return self.finite(self.parsed(TRUTHS), "Write it as a plain number.")

    def flags(self) -> Array:
        values = self.parsed(FLAGS)
        odd = (values != 0) & (values != 1)
        if odd.any():
            raise self.error(odd, "a flag must be true or false, yes or no, 1 or 0", "Correct it.")
        return np.asarray(values.astype(bool)[self.codes])

    def _coded(self) -> bool:
        return bool(self.text) and all(cell.isdigit() for cell in self.text) and bool(_CODE.search(self._joined))

    def if_numeric(self, words: Mapping[str, float] = TRUTHS) -> Array | None:
        """The column as numbers, if at least half of it is; None if it holds words or codes."""
        if self._coded() or not len(self.codes):
            return None
        values = self.parsed(words)
        remedy = "Correct it, or list the column under categorical (--categorical)."
        if self.native is not None or np.isfinite(values)[self.codes].mean() >= 0.5:
            return self.finite(values, remedy)
        units = [bool(_WITH_UNIT.fullmatch(cell)) for cell in self.text]
        if np.array(units)[self.codes].mean() >= 0.5:
            raise self.error(units, "numbers must be written without a unit or brackets", remedy)
        return None

    def are_numbers(self) -> bool:
        return self.if_numeric() is not None

    def labels(self) -> Array:
        """Categories: whole numbers if every cell is one, and else the text."""
        if self.timed:
            return np.asarray(np.array([str(moment) for moment in self._moments], object)[self.codes])
        if self.native is not None:
            values = self.parsed({})
            self.finite(values, "Correct it.")
            whole = self.native.dtype.kind == "f" and are_whole(values)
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
        return np.asarray(np.array([str(cell) for cell in self.text], object)[self.codes])

    def dates(self, usual_form: str | None = None) -> DateCells | None:
        """None unless the column holds dates. `usual_form` is how an earlier log wrote them."""
        if self.timed and self._moments.dtype.kind == "M":
            dates: DateCells | None = DateCells(days_in(self._moments), ISO)
        elif usual_form and self.text and np.isfinite(days := cells_as_days(np.array(self.text), usual_form)).all():
            dates = DateCells(days, usual_form)
        else:
            dates = dates_in(self.text)
        return None if dates is None else dates._replace(days=dates.days[self.codes])

    def actions(self) -> Array:
        """Whole numbers, or labels as objects."""
        if self.native is not None and self.native.dtype.kind in "iub" and not self.timed:
            return np.asarray(self.native[self.codes])
        has_words = any(_ACTION_CODE.fullmatch(cell) or cell in NO_ACTION for cell in self.text)
        values = None if has_words else self.if_numeric({})
        if values is None:
            return self.labels()
        if not are_whole(values):
            distinct = self.parsed({})
            raise self.error(
                (distinct != np.round(distinct)) | (np.abs(distinct) > 2**53),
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


def are_whole(values: Array) -> bool:
    return bool(((values == np.round(values)) & (np.abs(values) <= 2**53)).all())
