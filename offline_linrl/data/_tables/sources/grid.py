"""A grid of cells as people lay it out: its header, and the rows that hold nothing."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from offline_linrl._util import Array
from offline_linrl._util.text import unused_name
from offline_linrl.data._tables.table import Table, as_typed, listed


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
