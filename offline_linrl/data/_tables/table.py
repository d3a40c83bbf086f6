"""A table: cells under named columns, whatever file they came from."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

from offline_linrl._spaces import Reading
from offline_linrl._spaces.notation import Notation, fitting_marks, is_doubtful
from offline_linrl._util import Array, InputError
from offline_linrl._util.text import plain

FORMULA = re.compile(r"'*\s*[=+\-@]")
_MARKED_ROWS = 2000
_VOTES = 100


@dataclass(frozen=True, eq=False)
class Table:
    """The cells of a delimited text file are all text."""

    frame: Any
    origin: str
    rows: Array  # Each row's number in messages: from 1 as in a spreadsheet for text and workbooks, else from 0.
    separator: str | None = None  # None unless it is delimited text.
    decimal: str | None = None
    encoding: str | None = None  # Of a text file that is not in Unicode.
    sheet: str | None = None  # Of a workbook.
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()  # Guesses that may have changed what the cells say.
    spread: dict[str, list[str]] = field(default_factory=dict)  # The columns that a column of lists or maps became.
    sparse: bool = False  # One-step cases, in which a column that is not mentioned is 0.
    notations: dict[str, Notation] = field(default_factory=dict)  # How an earlier log wrote its columns.

    @cached_property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    @cached_property
    def columns_by_mark(self) -> dict[str, list[str]]:
        """For each decimal mark that the first cells of some columns show: those columns."""
        columns: dict[str, list[str]] = {}
        for name, dtype in self.frame.dtypes.items():
            if dtype.kind in "OU" and (mark := mark_shown_by(self.frame[name].iloc[:_MARKED_ROWS].tolist())):
                columns.setdefault(mark, []).append(name)
        return columns

    @cached_property
    def usual_notations(self) -> dict[str, Notation]:
        """The earlier log's notations, unless a column shows that this table is written in another way."""
        earlier = {name: notation.decimal for name, notation in self.notations.items() if notation.decimal}
        shown = self.columns_by_mark if earlier else {}
        has_changed = any(earlier.get(name, mark) != mark for mark, names in shown.items() for name in names)
        return {} if has_changed else self.notations

    def error(self, message: str) -> InputError:
        return InputError(f"{self.origin}: {message}")

    def find(self, name: Any) -> str | None:
        """The column of this name, or else the one that differs only in letter case and spacing."""
        if str(name) in self.frame.columns:
            return str(name)
        alike = [column for column in self._by_plain_name.get(plain(name), ()) if negated(column) == negated(name)]
        if len(alike) > 1:
            raise self.error(f"{name!r} could be any of the columns {alike}. Rename all but one.")
        return alike[0] if alike else None

    @cached_property
    def _by_plain_name(self) -> dict[str, list[str]]:
        alike: dict[str, list[str]] = {}
        for name in self.names:
            alike.setdefault(plain(name), []).append(name)
        return alike

    def find_all(self, name: Any) -> list[str]:
        """The column that `find` gives, or else the columns that one of this name was spread over."""
        if column := self.find(name):
            return [column]
        return next((entries for root, entries in self.spread.items() if plain(root) == plain(name)), [])

    def root(self, name: str) -> str:
        """The column of lists or maps that this one comes from, or itself."""
        return self._roots.get(name, name)

    @cached_property
    def _roots(self) -> dict[str, str]:
        return {name: root for root, entries in self.spread.items() for name in entries if name.startswith(root)}

    def head(self, count: int) -> "Table":
        return replace(self, frame=self.frame.iloc[:count], rows=self.rows[:count])

    def written_like(self, reading: Reading | None) -> "Table":
        """The table with the notations of an earlier log, for the cells that do not show their own."""
        if reading is None:
            return self
        earlier = {plain(name): name for name in reading.notations}
        known = {name: name if name in reading.notations else earlier.get(plain(name), name) for name in self.names}
        return replace(self, notations={name: reading.notation(earlier_name) for name, earlier_name in known.items()})

    def checked(self) -> "Table":
        repeated = [name for name, count in Counter(self.names).items() if count > 1]
        if repeated:
            raise self.error(f"columns need distinct names, but {repeated[0]!r} is repeated. Rename one.")
        if not len(self.frame):
            raise self.error("a table needs a header and at least one row, but it has no rows.")
        return self


def mark_shown_by(cells: Iterable[Any]) -> str:
    """The decimal mark of most of the first numbers that can have only one; or ""."""
    votes: Counter[str] = Counter()
    for cell in cells:
        if not (isinstance(cell, str) and ("." in cell or "," in cell)) or is_doubtful(cell.strip()):
            continue
        marks = fitting_marks(cell.strip())
        votes.update(marks if len(marks) == 1 else ())
        if votes.total() > _VOTES:
            break
    return votes.most_common(1)[0][0] if votes else ""


def negated(name: Any) -> bool:
    return str(name).lstrip().startswith(("-", "−"))


def listed(names: Iterable[str]) -> str:
    shown = list(map(repr, names))
    return ", ".join(shown[:30]) + (", ..." if len(shown) > 30 else "")


def as_typed(cell: str) -> str:
    """A cell's text without the spaces around it, and without the apostrophe that `write_table` adds."""
    cell = cell.strip()
    return cell[1:] if cell[:1] == "'" and FORMULA.match(cell) else cell
