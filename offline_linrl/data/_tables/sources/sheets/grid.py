"""From a grid of cells, whose first row is the header, to a table."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from offline_linrl._util import Array
from offline_linrl._util.text import unused_name
from offline_linrl.data._tables.sources.frames import UNNAMED_INDEX
from offline_linrl.data._tables.sources.sheets.header import is_blank
from offline_linrl.data._tables.sources.sheets.margins import Margin, find_margins
from offline_linrl.data._tables.table import Table, as_typed, listed

_NUMBER = re.compile(r"[+-]?[\d.,]+([eE][+-]?\d+)?")


class Grid(NamedTuple):
    cells: Array  # (rows, columns) of objects, with "" in the empty ones.
    rows: Array  # Each row's number, from 1.


def from_grid(grid: Grid, origin: str, are_cases: bool) -> Table:
    """In a log, a blank row is skipped. Among cases, it is a case of which nothing is known."""
    import pandas as pd

    names = [as_typed(str(name)) for name in grid.cells[0]]
    body = grid.cells[1:]
    rows = grid.rows[1:]
    notes = [f"The header is row {grid.rows[0]}; what stands above it was skipped."] if grid.rows[0] > 1 else []

    blank = _blank_rows(body)
    margins = find_margins(body, names, np.flatnonzero(~blank), are_cases)
    notes += _margin_notes(margins, rows)
    skipped = np.zeros(len(body), bool)
    skipped[[margin.position for margin in margins]] = True
    if are_cases:
        blank = _blank_before_a_footer(blank, skipped)
    if blank.any():
        notes.append(f"Blank rows skipped: {blank.sum():,}.")
    if (skipped := skipped | blank).any():
        body = body[~skipped]
        rows = rows[~skipped]

    used = [i for i, name in enumerate(names) if _is_column(name, body[:, i])]
    taken = set(names)
    header = [names[i] or unused_name(f"Unnamed: {i}", taken) for i in used]
    frame = pd.DataFrame(body if len(used) == len(names) else body[:, used], columns=header, dtype=object, copy=False)
    table = Table(frame, origin, rows)
    if _are_data(header):
        raise table.error(f"a table's first row must name its columns, but it is {listed(header)}. Add a header.")
    return replace(table, notes=tuple(notes))


def _blank_rows(body: Array) -> Array:
    candidates = np.arange(len(body))
    for column in body.T:
        candidates = candidates[np.fromiter(map(is_blank, column[candidates]), bool, len(candidates))]
        if not len(candidates):
            break
    blank = np.zeros(len(body), bool)
    blank[candidates] = True
    return blank


def _blank_before_a_footer(blank: Array, skipped: Array) -> Array:
    """The blank rows after the last filled case, if totals or remarks follow it."""
    cases = np.flatnonzero(~blank & ~skipped)
    after_the_cases = np.arange(len(blank)) > cases.max(initial=-1)
    has_footer = (skipped & after_the_cases).any()
    return blank & after_the_cases if has_footer else np.zeros_like(blank)


def _margin_notes(margins: Sequence[Margin], rows: Array) -> list[str]:
    numbers: dict[str, list[int]] = {}
    for margin in margins:
        numbers.setdefault(margin.holds, []).append(int(rows[margin.position]))
    return [
        f"Row {first} holds {holds}, and was skipped" + (f", like {len(others):,} more." if others else ".")
        for holds, (first, *others) in numbers.items()
    ]


def _is_column(name: str, cells: Array) -> bool:
    if name:
        return not UNNAMED_INDEX.fullmatch(name)
    return not all(map(is_blank, cells))


def _are_data(header: list[str]) -> bool:
    """Distinct whole numbers may be names: pandas gives such to the columns of an array."""
    are_positions = len(set(header)) == len(header) and all(map(str.isdecimal, header))
    return all(map(_NUMBER.fullmatch, header)) and not are_positions
