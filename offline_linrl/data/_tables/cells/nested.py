"""Columns whose cells hold lists or maps, spread over one column for each entry."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from offline_linrl._spaces.cells import entries, is_empty, is_nested, nested_in
from offline_linrl._util import Array
from offline_linrl._util.text import unused_name
from offline_linrl.data._tables.sources import limits
from offline_linrl.data._tables.sources.typed import with_plain_types
from offline_linrl.data._tables.table import Table

_SAMPLE = 200
_FEW_STATES = 0.5  # Of the rows. Text such as "[2, 3]" that recurs more than this names a state, and stays a category.


def spread_out(table: Table, wanted: Callable[[str], bool], text: bool | None = None) -> Table:
    """The table with each `wanted` column of lists or maps as one column for each entry.

    `text` says whether text that spells lists is spread too. By default it is, unless it names states.
    """
    import pandas as pd

    taken = set(table.names)
    spread = dict(table.spread)
    parts = []
    width = len(taken)
    for name, column in table.frame.items():
        cells = _nested_cells(column, text) if _may_be_nested(column) and wanted(name) else None
        if cells is None:
            parts.append(column)
            continue
        entry_columns = _entries(cells, name, table.origin, width - 1).set_axis(table.frame.index)
        width += entry_columns.shape[1] - 1
        holds_maps = any(isinstance(cell, dict) for cell in cells[:_SAMPLE])
        single = list(entry_columns.columns) == [f"{name}_0"] and not holds_maps
        spread[name] = [name] if single else [unused_name(entry, taken) for entry in entry_columns.columns]
        parts.append(entry_columns.set_axis(spread[name], axis=1))
    return table if spread == table.spread else replace(table, frame=pd.concat(parts, axis=1), spread=spread).checked()


def _first_filled(column: Any) -> Any:
    return next((cell for cell in column if not is_empty(cell)), None)


def _may_be_nested(column: Any) -> bool:
    first = _first_filled(column) if column.dtype.kind == "O" else None
    return is_nested(first) or (isinstance(first, str) and nested_in(first) is not None)


def _nested_cells(column: Any, text: bool | None) -> list[Any] | None:
    if is_nested(_first_filled(column)):
        return list(column)
    if text is False:
        return None
    parsed = {cell: nested_in(str(cell)) for cell in column.unique() if not is_empty(cell)}
    states = len(parsed) <= _FEW_STATES * len(column) and not any(
        "." in cell or "{" in cell for cell in map(str, parsed)
    )
    if any(value is None for value in parsed.values()) or (states and not text):
        return None
    return [parsed.get(cell) for cell in column]


def _entries(cells: list[Any], name: str, origin: str, other_columns: int) -> Any:
    import pandas as pd

    def check_width(columns: int) -> None:
        limits.check_size(origin, len(cells), other_columns + columns)

    check_width(_count_entries(cells[0], origin))
    block = _as_block(cells)
    if block is not None:
        names = [entry for entry, _ in entries(name, cells[0])]
        return pd.DataFrame(block.reshape(len(cells), len(names)), columns=names)
    rows = []
    seen: set[str] = set()
    for cell in cells:
        check_width(_count_entries(cell, origin))
        rows.append({} if is_empty(cell) else dict(entries(name, cell)))
        seen.update(rows[-1])
        check_width(len(seen))
    return with_plain_types(pd.DataFrame(rows), origin).frame


def _as_block(cells: list[Any]) -> Array | None:
    """The cells as one array, if they are lists of numbers, all of one shape."""
    first = cells[0]
    if not is_nested(first) or any(isinstance(part, tuple) for part in first):  # Arrow gives a map as its pairs.
        return None
    try:
        block = np.array(cells)
    except ValueError:  # Lists of several lengths.
        return None
    return block if block.ndim > 1 and block.dtype.kind in "iubf" else None


def _count_entries(cell: Any, origin: str, depth: int = 1) -> int:
    """How many columns a cell fills. One that is nested too deeply is refused."""
    if not is_nested(cell):
        return 1
    limits.check_depth(origin, depth)
    if isinstance(cell, np.ndarray) and cell.dtype != object:
        return cell.size
    parts: Iterable[Any] = cell.values() if isinstance(cell, Mapping) else cell
    return sum(1 if isinstance(part, str | float | int) else _count_entries(part, origin, depth + 1) for part in parts)
