"""Episodes that are named by several columns together, such as a game and a drive."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from offline_linrl._util.text import unused_name
from offline_linrl.data._tables.cells.column import Cells
from offline_linrl.data._tables.table import Table


def with_key(table: Table, names: Sequence[str]) -> tuple[Table, str]:
    """The table with one column of ids, such as "7, b", and that column's name."""
    if len(names) == 1:
        return table, names[0]
    ranks = np.column_stack([Cells(table, name).ranks() for name in names])
    _, examples, places = np.unique(ranks, axis=0, return_index=True, return_inverse=True)
    cells = [[_as_part(cell) for cell in table.frame[name].iloc[examples].tolist()] for name in names]
    ids = np.array([", ".join(parts) for parts in zip(*cells, strict=True)], object)
    key = unused_name(f"({', '.join(names)})", table.names)
    return replace(table, frame=table.frame.assign(**{key: ids[places.ravel()]})), key


def _as_part(cell: Any) -> str:
    """In quotes where two keys could otherwise read alike."""
    text = str(cell).strip()
    return repr(text) if set(text) & set(",'\"") else text
