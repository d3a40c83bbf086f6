"""Text with a separator between its cells, as people save it."""

import csv
import io
import re
from dataclasses import replace
from itertools import islice

from offline_linrl._util import FileError, InputError
from offline_linrl._util.checks import show
from offline_linrl.data._tables.sources.grid import find_header, from_grid
from offline_linrl.data._tables.table import Table

_SAMPLE = 200


def _first_rows(data: bytes, separator: str) -> list[list[str]]:
    lines = islice(io.TextIOWrapper(io.BytesIO(data), "utf-8", newline=""), 10 * _SAMPLE)
    text = (line.strip(" \r\n") + "\n" for line in lines) if separator == " " else lines
    return list(islice(csv.reader(text, delimiter=separator, skipinitialspace=True), _SAMPLE))


def _filled(rows: list[list[str]]) -> list[int]:
    return [sum(bool(cell.strip()) for cell in row) for row in rows]


def _separator(data: bytes, default: str) -> str:
    layouts = {mark: find_header(_filled(_first_rows(data, mark))) for mark in "\t;,|"}
    # A mark inside the cells, such as a decimal comma, splits the rows but not the first of them.
    best = max(layouts, key=lambda mark: (layouts[mark][0] > 1, -layouts[mark][1], layouts[mark][0]))
    columns, above = layouts[best]
    if columns < 2 or above:
        spaced = [count for count in _filled(_first_rows(data, " ")) if count]
        if len(spaced) > 1 and find_header(spaced)[0] > 2 and (columns < 2 or len(set(spaced)) == 1):
            return " "
    return best if columns > 1 else default


def read_delimited(data: bytes, origin: str, separator: str | None, default: str) -> Table:
    import pandas as pd

    separator = {"\\t": "\t", "tab": "\t", "space": " "}.get(separator or "", separator)
    if separator is not None and not (isinstance(separator, str) and len(separator.encode()) == 1):
        raise InputError(f"separator must be one character, such as ';', but is {show(separator)}.")
    if hint := re.match(rb'"?sep=([ -~\t])"?(?=[\r\n])', data):
        separator, data = separator or hint[1].decode(), data[hint.end() :]
    data = data[2:] if re.match(rb"# +\w", data) and b"," not in data[:2000] else data  # NumPy's header.
    try:
        separator = separator or _separator(data, default)
        rows = _first_rows(data, separator)
        above = find_header(_filled(rows))[1]
        header, *body = [row for row in rows[above:] if row] or [[]]
        longer = bool(body) and all(len(row) == len(header) + 1 for row in body)
        trailing = longer and not any(row[-1].strip() for row in body)
        numbered = longer and not trailing and [row[0] for row in body] == list(map(str, range(1, len(body) + 1)))
        grid = pd.read_csv(
            io.BytesIO(data),
            sep=r"\s+" if separator == " " else separator,
            header=None,
            names=range(len(header) + 1) if trailing or numbered else None,
            skiprows=above,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (ValueError, csv.Error) as error:
        cause = " ".join(str(error).split()).removeprefix("Error tokenizing data. C error: ")
        raise FileError(
            f"{origin}: every row must fit the header, but one does not ({cause}). Close any open quote, put "
            "quotes around cells that hold the separator, or set separator (--separator)."
        ) from error
    if numbered:  # R names the rows, and gives that column no place in the header.
        grid.iloc[0] = ["", *header]
    table = from_grid(grid, origin, above)
    if separator == " " and (short := (table.frame.iloc[:, -1] == "").to_numpy()).any():
        raise FileError(
            f"{origin}: with spaces between the cells, each row needs all of them, but row "
            f"{table.rows[short.argmax()]} has fewer. Write NA for an empty cell."
        )
    return replace(table, separator=separator)
