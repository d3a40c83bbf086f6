"""A table: cells under named columns, whatever file they came from."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

from offline_linrl._util import Array, InputError
from offline_linrl._util.text import plain

FORMULA = re.compile(r"'*\s*[=+\-@]")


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

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.origin}: {message}")

    def find(self, name: Any) -> str | None:
        """The column of this name, or else the one that differs only in letter case and spacing."""
        if str(name) in self.frame.columns:
            return str(name)
        alike = [own for own in self.names if plain(own) == plain(name) and negated(own) == negated(name)]
        if len(alike) > 1:
            raise self.error(f"{name!r} could be any of the columns {alike}. Rename all but one.")
        return alike[0] if alike else None

    def find_all(self, name: Any) -> list[str]:
        """The same, or the columns that one of this name was spread over."""
        found = self.find(name)
        return [found] if found else next((own for root, own in self.spread.items() if plain(root) == plain(name)), [])

    def root(self, name: str) -> str:
        """The column of lists or maps that this one comes from, or itself."""
        return next((root for root, own in self.spread.items() if name.startswith(root) and name in own), name)

    def checked(self) -> "Table":
        repeated = [name for name, count in Counter(self.names).items() if count > 1]
        if repeated:
            raise self.error(f"columns need distinct names, but {repeated[0]!r} is repeated. Rename one.")
        if not len(self.frame):
            raise self.error("a table needs a header and at least one row, but it has no rows.")
        return self


def negated(name: Any) -> bool:
    return str(name).lstrip().startswith(("-", "−"))


def listed(names: Iterable[str]) -> str:
    shown = list(map(repr, names))
    return ", ".join(shown[:30]) + (", ..." if len(shown) > 30 else "")


def as_typed(cell: str) -> str:
    """A cell's text without the spaces around it, and without the apostrophe that `write_table` adds."""
    cell = cell.strip()
    return cell[1:] if cell[:1] == "'" and FORMULA.match(cell) else cell
