"""Excel and OpenDocument workbooks."""

import io
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, datetime
from typing import Any

import numpy as np

from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import require_extra
from offline_linrl.data._tables.sources import limits
from offline_linrl.data._tables.sources.sheets.grid import Grid, from_grid
from offline_linrl.data._tables.sources.sheets.header import SAMPLE_ROWS, ExpectedNames, count_filled, find_header
from offline_linrl.data._tables.sources.sheets.merges import Merge, fill_body, last_row_of_header, name_columns
from offline_linrl.data._tables.sources.sheets.outlines import Outline, outlines_of_ods, outlines_of_xlsx
from offline_linrl.data._tables.sources.typed import with_plain_types
from offline_linrl.data._tables.table import Table, listed


def read_workbook(
    data: bytes, origin: str, *, sheet: str | None, usual_sheet: str | None, case_columns: tuple[str, ...]
) -> Table:
    """The sheet that is named; else the usual one, if it is there; else the largest."""
    require_extra("python_calamine", "excel", "Reading a workbook")
    from python_calamine import CalamineWorkbook

    outlines = _outlines(data, origin, sheet)
    with CalamineWorkbook.from_filelike(io.BytesIO(data)) as book:
        if sheet is not None and sheet not in book.sheet_names:
            raise InputError(f"{origin}: there is no sheet {sheet!r}. The sheets are {listed(book.sheet_names)}.")
        named = sheet or (usual_sheet if usual_sheet in book.sheet_names else None)
        candidates = {
            name: outlines.get(name) or _outline_of_loaded(_sheet(book, name, with_merges=False))
            for name in ([named] if named else book.sheet_names)
        }
        filled = [name for name, outline in candidates.items() if outline.rows > 1]
        if not filled:
            raise InputError(f"{origin}: a table needs a header and at least one row, but the workbook has none.")
        chosen = max(filled, key=lambda name: candidates[name].filled)
        outline = candidates[chosen]
        limits.check_sheet(origin, chosen, outline.rows, outline.columns, outline.filled)
        loaded = _sheet(book, chosen, with_merges=outline.merges is None)
    merges = _merges_of(loaded) if outline.merges is None else outline.merges
    table = _table_of(_cells_of(loaded), merges, origin, case_columns)
    notes = list(table.notes)
    if outline.errors:
        notes.append(f"Cells that show an error, such as #N/A or #DIV/0!, are read as empty: {outline.errors:,}.")
    return replace(table, sheet=chosen, notes=tuple(notes), warnings=tuple(_warnings(filled, chosen, outline)))


def _warnings(sheets: list[str], chosen: str, outline: Outline) -> Iterator[str]:
    if len(sheets) > 1:
        yield (
            f"Of the sheets {listed(sheets)}, only {chosen!r}, the largest, was read. For another, set sheet (--sheet)."
        )
    if outline.uncomputed:
        yield (
            f"Formulas that have never been computed are read as empty: {outline.uncomputed:,}. Open the workbook in a "
            "spreadsheet and save it."
        )


def _outlines(data: bytes, origin: str, sheet: str | None) -> dict[str, Outline]:
    """None for the binary formats, .xls and .xlsb."""
    if not data.startswith(b"PK"):
        return {}
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        if "content.xml" not in archive.namelist():
            return outlines_of_xlsx(archive, sheet)
        outlines = outlines_of_ods(archive)
    for name, outline in outlines.items():  # OpenDocument's sheets are all loaded as it is opened.
        limits.check_sheet(origin, name, outline.rows, outline.columns, outline.filled)
    return outlines


def _sheet(book: Any, name: str, *, with_merges: bool) -> Any:
    import python_calamine

    if not hasattr(python_calamine, "MergedCellsNotLoaded"):  # Before 0.12, it loads them unasked where it can.
        return book.get_sheet_by_name(name)
    return book.get_sheet_by_name(name, load_merged_cells=with_merges)


def _outline_of_loaded(sheet: Any) -> Outline:
    if sheet.end is None:
        return Outline()
    last_row, last_column = sheet.end
    return Outline(last_row + 1, last_column + 1, sum(len(row) - row.count("") for row in sheet.iter_rows()))


def _cells_of(sheet: Any) -> Array:
    rows = sheet.to_python(skip_empty_area=False)
    while rows and not count_filled(rows[-1]):
        rows.pop()
    cells: Array = np.frompyfunc(_as_cell, 1, 1)(np.array(rows or [[""]], object))
    return cells


def _merges_of(sheet: Any) -> list[Merge]:
    return [Merge(*first, *last) for first, last in sheet.merged_cell_ranges or ()]


def _as_cell(value: Any) -> Any:
    """A workbook stores whole numbers as floats, and the library gives a time at midnight as a date."""
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if isinstance(value, date) and not isinstance(value, datetime):
        return datetime(value.year, value.month, value.day)
    return value


def _table_of(cells: Array, merges: list[Merge], origin: str, case_columns: tuple[str, ...]) -> Table:
    merges = [merge for merge in merges if merge.top < len(cells) and merge.left < cells.shape[1]]
    first_row = find_header(_sample(cells, merges), ExpectedNames(case_columns)).position
    header = last_row_of_header(cells, merges, first_row)
    name_columns(cells, merges, header)
    fill_body(cells, merges, header)
    table = from_grid(Grid(cells[header:], np.arange(header, len(cells)) + 1), origin, bool(case_columns))
    frame, notes = with_plain_types(table.frame.where(table.frame != "", None).infer_objects(), origin)
    return replace(table, frame=frame, notes=table.notes + notes)


def _sample(cells: Array, merges: list[Merge]) -> list[list[Any]]:
    """The first rows, as full as they look: with merged cells filled downwards."""
    sample = cells[:SAMPLE_ROWS].copy()
    for merge in merges:
        sample[merge.top : merge.bottom + 1, merge.left] = cells[merge.top, merge.left]
    return list(sample.tolist())
