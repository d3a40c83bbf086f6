"""A table: cells under named columns, whatever file they came from."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from offline_linrl._util import Array, InputError
from offline_linrl._util.text import plain, unused_name

MAX_COLUMNS, MAX_CELLS = 10_000, 500_000_000  # Of a table whose lists, maps or sparse features are spread out.
FORMULA = re.compile(r"'*\s*[=+\-@]")


@dataclass(frozen=True, eq=False)
class Table:
    """The cells of a delimited text file are all text."""

    frame: Any
    origin: str
    rows: Array  # Each row's number in messages: from 1 as in a spreadsheet for text and workbooks, else from 0.
    separator: str | None = None  # None unless it is delimited text.
    decimal: str | None = None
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


def check_size(origin: str, rows: int, columns: int) -> None:
    if columns > MAX_COLUMNS or rows * columns > MAX_CELLS:
        raise InputError(
            f"{origin}: a table may have {MAX_COLUMNS:,} columns and {MAX_CELLS:,} cells, but this one would have "
            f"{columns:,} columns and {rows * columns:,} cells. Keep the inputs that matter."
        )


def from_frame(frame: Any, origin: str) -> Table:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    return Table(frame.set_axis([str(name) for name in frame.columns], axis=1), origin, np.arange(len(frame)))


def find_header(filled: Sequence[int]) -> tuple[int, int]:
    """From how many cells each of the first rows fills: the number of columns, and of rows above the header."""
    counts = Counter(count for count in filled if count)
    usual = max(counts, key=lambda count: (counts[count], count), default=0)
    header = next((i for i, count in enumerate(filled) if count > usual / 2 and count >= usual - 1), 0)
    if usual > 1 and filled[header] < 2:
        header = next(i for i, count in enumerate(filled) if count > 1)
    return min(usual, filled[header]) if filled else 0, header


def from_grid(grid: Any, origin: str, above: int) -> Table:
    """From a sheet whose first row is the header, with "" in its empty cells. It had so many rows `above`."""

    def empty(cells: Any) -> Array:
        return np.array([isinstance(cell, str) and not cell.strip() for cell in cells], bool)

    notes = [f"The header is row {above + 1}; what stands above it was skipped."] if above else []
    names, grid = [as_typed(str(name)) for name in grid.iloc[0]], grid.iloc[1:]
    blank = np.arange(len(grid))
    for column in grid:
        blank = blank[empty(grid[column].to_numpy()[blank].tolist())]
    if len(blank):
        grid = grid.drop(grid.index[blank])
        notes.append(f"Blank rows skipped: {len(blank):,}.")
    used = [i for i, name in enumerate(names) if name or not empty(grid[i]).all()]
    header = [names[i] or unused_name(f"Unnamed: {i}", names) for i in used]
    table = Table(grid[used].set_axis(header, axis=1).reset_index(drop=True), origin, grid.index.to_numpy() + above + 1)
    if all(re.fullmatch(r"[+-]?[\d.,]+([eE][+-]?\d+)?", name) for name in header) and (
        len(set(header)) < len(header) or not all(map(str.isdecimal, header))
    ):
        raise table.error(f"a table's first row must name its columns, but it is {listed(header)}. Add a header.")
    return replace(table, notes=tuple(notes))
