"""Tables in workbooks and NumPy's archives."""

import io
from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np

from offline_linrl._util import FileError, InputError
from offline_linrl._util.checks import require_extra
from offline_linrl.data._tables.sources.frames import from_frame
from offline_linrl.data._tables.sources.grid import find_header, from_grid
from offline_linrl.data._tables.sources.limits import check_size
from offline_linrl.data._tables.table import Table, listed


def read_workbook(data: bytes, origin: str, sheet: str | None) -> Table:
    require_extra("python_calamine", "excel", "Reading a workbook")
    import pandas as pd

    with pd.ExcelFile(io.BytesIO(data), engine="calamine") as book:
        names = list(book.sheet_names)
        if sheet is not None and sheet not in names:
            raise InputError(f"{origin}: there is no sheet {sheet!r}. The sheets are {listed(names)}.")
        grids = {
            name: pd.read_excel(book, name, header=None, dtype=object, na_filter=False)
            for name in ([sheet] if sheet else names)
        }
    filled = [name for name, grid in grids.items() if len(grid) > 1]
    if not filled:
        raise InputError(f"{origin}: a table needs a header and at least one row, but the workbook has none.")
    chosen = max(filled, key=lambda name: grids[name].size)
    above = find_header((grids[chosen].head(200) != "").sum(axis=1).tolist())[1]
    table = from_grid(grids[chosen].iloc[above:].reset_index(drop=True), origin, above)
    others = (
        f"Of the sheets {listed(filled)}, only {chosen!r}, the largest, was read. For another, set sheet (--sheet)."
    )
    frame = table.frame.where(table.frame != "", None).infer_objects()
    return replace(table, frame=frame, warnings=(others,) * (len(filled) > 1))


def read_arrays(data: bytes, origin: str) -> Table:
    """Each array with one row a decision is a column, or several."""
    import pandas as pd

    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        try:
            arrays = {name: archive[name] for name in archive.files}
        except ValueError as error:
            if "pickle" not in str(error):
                raise
            raise FileError(
                f"{origin}: holds Python objects, which are never unpickled. Save arrays of numbers or text."
            ) from error
    lengths = Counter(len(array) for array in arrays.values() if array.ndim)
    acted = next((len(array) for name, array in arrays.items() if name.startswith("act") and array.ndim), None)
    n = acted or max(lengths, key=lambda length: (lengths[length], length), default=0)
    usable = {name: array for name, array in arrays.items() if array.ndim and len(array) == n and array.size}
    others = [name for name in arrays if name not in usable]
    if longer := [name for name in others if arrays[name].ndim and len(arrays[name]) > n]:
        raise InputError(
            f"{origin}: each array needs one row for each of {n:,} decisions, but {longer[0]!r} has "
            f"{len(arrays[longer[0]]):,}. Save the observations before and after each step as obs and next_obs."
        )
    check_size(origin, n, sum(array.size // n for array in usable.values()))
    columns, spread = dict[str, Any](), dict[str, list[str]]()
    for name, array in usable.items():
        flat = (array.astype(str) if array.dtype.kind == "S" else array).reshape(n, -1).T
        own = [f"{name}_{i}" for i in range(len(flat))] if len(flat) > 1 else [name]
        columns |= dict(zip(own, flat, strict=True))
        spread |= {name: own} if len(own) > 1 else {}
    notes = (f"Arrays that do not have one row a decision were skipped: {listed(others)}.",) * bool(others)
    return replace(from_frame(pd.DataFrame(columns), origin), spread=spread, notes=notes)
