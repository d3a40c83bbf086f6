"""Columns whose cells hold lists or maps, spread over one column for each entry."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from offline_linrl._spaces.cells import entries, is_empty, is_nested, nested_in
from offline_linrl._util.text import unused_name
from offline_linrl.data._tables.sources.limits import check_size
from offline_linrl.data._tables.table import Table

_SAMPLE = 200
_FEW_STATES = 0.5  # Of the rows. Text such as "[2, 3]" that recurs more than this names a state, and stays a category.


def spread_out(table: Table, wanted: Callable[[str], bool], text: bool | None = None) -> Table:
    """`text` says whether text that spells lists is spread too. By default it is, unless it names states."""
    import pandas as pd

    parts, spread = [], dict(table.spread)
    for name in table.names:
        cells = _nested_cells(table.frame[name], text) if wanted(name) else None
        if cells is None:
            parts.append(table.frame[[name]])
            continue
        part = _entries(cells, name, table.origin).set_axis(table.frame.index)
        single = list(part.columns) == [f"{name}_0"] and not any(isinstance(cell, dict) for cell in cells[:_SAMPLE])
        spread[name] = [name] if single else [unused_name(own, table.names) for own in part.columns]
        parts.append(part.set_axis(spread[name], axis=1))
    return table if spread == table.spread else replace(table, frame=pd.concat(parts, axis=1), spread=spread).checked()


def _nested_cells(column: Any, text: bool | None) -> list[Any] | None:
    first = next((cell for cell in column if not is_empty(cell)), None) if column.dtype.kind == "O" else None
    if is_nested(first):
        return list(column)
    if text is False or not isinstance(first, str) or nested_in(first) is None:
        return None
    parsed = {cell: nested_in(str(cell)) for cell in column.unique() if not is_empty(cell)}
    states = len(parsed) <= _FEW_STATES * len(column) and not any(
        "." in cell or "{" in cell for cell in map(str, parsed)
    )
    if None in parsed.values() or (states and not text):
        return None
    return [parsed.get(cell) for cell in column]


def _entries(cells: list[Any], name: str, origin: str) -> Any:
    import pandas as pd

    try:
        block = np.array(cells)
    except ValueError:  # Lists of several lengths.
        block = np.empty(0, object)
    if block.ndim == 2 and block.dtype.kind in "iubf":
        check_size(origin, *block.shape)
        return pd.DataFrame(block, columns=[f"{name}_{i}" for i in range(block.shape[1])])
    rows = [{} if is_empty(cell) else dict(entries(name, cell)) for cell in cells]
    check_size(origin, len(rows), len({key for row in rows for key in row}))
    return pd.DataFrame(rows)
