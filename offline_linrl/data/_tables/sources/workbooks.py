"""Excel and OpenDocument workbooks."""

import io
from dataclasses import replace

from offline_linrl._util import InputError
from offline_linrl._util.checks import require_extra
from offline_linrl.data._tables.sources.grid import find_header, from_grid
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
