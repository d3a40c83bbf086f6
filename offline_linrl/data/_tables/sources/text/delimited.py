"""Text with a separator between its cells, as people save it."""

import io
import re
from dataclasses import replace
from typing import Any

import numpy as np

from offline_linrl._util import Array, FileError, InputError
from offline_linrl.data._tables.sources import limits
from offline_linrl.data._tables.sources.sheets.grid import Grid, from_grid
from offline_linrl.data._tables.sources.sheets.header import ExpectedNames
from offline_linrl.data._tables.sources.text import markdown
from offline_linrl.data._tables.sources.text.separators import NO_SEPARATOR, Sample, checked_separator, find_separator
from offline_linrl.data._tables.table import Table

_EXCEL_HINT = re.compile(rb'"?sep=([ -~\t])"?(?=[\r\n])')
_NAMED_BY_R = re.compile(rb'"[^"\n]*"\r?\n"1"([\t;,| ])')  # One column, whose rows have numbers for names.


def read_delimited(
    data: bytes,
    origin: str,
    *,
    separator: str | None,
    usual_separator: str | None,
    default: str,
    case_columns: tuple[str, ...],
) -> Table:
    """The separator is the one given; else the one that the text states or shows; else the usual or the default one."""
    usual_separator = checked_separator(usual_separator)
    separator = checked_separator(separator) or _stated_separator(data)
    data = _without_prefix(data)
    sample = Sample(data, ExpectedNames(case_columns))
    separator = separator or find_separator(sample, usual_separator) or default
    grid = _read_grid(data, origin, sample, separator, bool(case_columns))
    table = from_grid(grid, origin, bool(case_columns))
    if separator == " " and len(table.names) > 1 and (short := (table.frame.iloc[:, -1] == "").to_numpy()).any():
        raise FileError(
            f"{origin}: with spaces between the cells, each row needs all of them, but row "
            f"{table.rows[short.argmax()]} has fewer. Write NA for an empty cell."
        )
    return replace(table, separator=(usual_separator or default) if separator == NO_SEPARATOR else separator)


def _stated_separator(data: bytes) -> str | None:
    if stated := _EXCEL_HINT.match(data) or _NAMED_BY_R.match(data):
        return stated[1].decode()
    return "|" if markdown.is_table(data) else None


def _without_prefix(data: bytes) -> bytes:
    """Without Excel's hint at the separator, or the "# " that NumPy writes before a header."""
    if hint := _EXCEL_HINT.match(data):
        return data[hint.end() :]
    return data[2:] if re.match(rb"# +\w", data) and b"," not in data[:2000] else data


def _read_grid(data: bytes, origin: str, sample: Sample, separator: str, are_cases: bool) -> Grid:
    above = sample.header(separator).position
    header, *body = [row for row in sample.rows(separator)[above:] if row] or [[]]
    if not data.strip():
        raise InputError(f"{origin}: a table needs a header and at least one row, but the text has none.")
    _check_size(data, origin, len(header))
    longer = bool(body) and all(len(row) == len(header) + 1 for row in body)
    trailing = longer and not any(row[-1].strip() for row in body)
    numbered = longer and not trailing and [row[0] for row in body] == list(map(str, range(1, len(body) + 1)))
    # Among cases, `,,` is a case with empty cells. An empty line is one only between the rows of a single column.
    skips_empty_lines = are_cases and len(header) > 1
    cells = _parse(
        _without_last_empty_lines(data, separator) if are_cases else data,
        origin,
        sep=r"\s+" if separator == " " else separator,
        names=range(len(header) + 1) if trailing or numbered else None,
        skiprows=above,
        skip_blank_lines=skips_empty_lines,
        escapechar="\\" if separator == "|" and b"\\|" in data and markdown.is_table(data) else None,
    )
    if numbered:  # R names the rows, and gives that column no place in the header.
        cells[0] = ["", *header]
    rows = np.arange(len(cells)) + above + 1
    if skips_empty_lines:
        filled_lines = [number for number, line in enumerate(data.splitlines(), 1) if line and number > above]
        rows = np.array(filled_lines) if len(filled_lines) == len(rows) else rows
    return Grid(cells, rows)


def _check_size(data: bytes, origin: str, columns: int) -> None:
    """Lines stand for rows, though a quoted cell may hold several."""
    lines = max(data.count(b"\n"), data.count(b"\r"))
    limits.check_size(origin, lines - 1, columns)


def _without_last_empty_lines(data: bytes, separator: str) -> bytes:
    return data.rstrip(b" \r\n" if separator == "\t" else b" \t\r\n")


def _parse(data: bytes, origin: str, **layout: Any) -> Array:
    """The cells as text, from the header on."""
    import pandas as pd

    try:
        frame = pd.read_csv(
            io.BytesIO(data), header=None, dtype=object, na_filter=False, skipinitialspace=True, **layout
        )
    except ValueError as error:
        cause = " ".join(str(error).split()).removeprefix("Error tokenizing data. C error: ")
        raise FileError(
            f"{origin}: every row must fit the header, but one does not ({cause}). Close any open quote, put "
            "quotes around cells that hold the separator, or set separator (--separator)."
        ) from error
    return np.asarray(frame.to_numpy(object, copy=frame.shape[1] == 1))  # That of one column would be read-only.
