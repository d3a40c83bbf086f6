"""Tables as people save them, read into cells; and tables written so that text stays text."""

import codecs
import csv
import io
import os
import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass
from importlib.util import find_spec
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np

from offline_linrl._util import Array, FileError, InputError, PathLike, checks, warn
from offline_linrl._util.checks import show
from offline_linrl._util.files import as_path, check_readable, replacing

FORMATS = {".csv": "csv", ".tsv": "tsv", ".tab": "tsv", ".parquet": "parquet", ".pq": "parquet"}
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SAMPLE = 200
_FORMULA = re.compile(r"'*\s*[=+\-@]")
_NUMERAL = re.compile(r"\s*[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?\s*")


@dataclass(frozen=True, eq=False)
class Table:
    """Cells under named columns. The cells of a text file are all text."""

    frame: Any
    origin: str
    rows: Array  # Each row's number in messages: from 1 as in a spreadsheet for text files, else from 0.
    separator: str | None = None  # None unless it is a text file.
    decimal: str | None = None
    notes: tuple[str, ...] = ()

    @property
    def names(self) -> list[str]:
        return list(self.frame.columns)

    def error(self, message: str) -> InputError:
        return InputError(f"{self.origin}: {message}")

    def find(self, name: Any) -> str | None:
        """The column of this name, or else the one that differs only in letter case and spacing."""
        if str(name) in self.names:
            return str(name)
        alike = [column for column in self.names if plain(column) == plain(name)]
        if len(alike) > 1:
            raise self.error(f"{name!r} could be any of the columns {alike}. Rename all but one.")
        return alike[0] if alike else None

    def require(self, name: Any) -> str:
        found = self.find(name)
        if found is None:
            raise self.error(f"there is no column {name!r}. The columns are {listed(self.names)}.")
        return found


def plain(name: Any) -> str:
    """A name in lower case, with one underscore between its words."""
    return re.sub(r"[\s_.\-]+", "_", str(name).casefold()).strip("_")


def listed(names: Iterable[str]) -> str:
    shown = list(map(repr, names))
    return ", ".join(shown[:30]) + (", ..." if len(shown) > 30 else "")


def require_extra(module: str, extra: str, purpose: str) -> None:
    if find_spec(module) is None:
        raise InputError(f'{purpose} needs {module}. Run: pip install "offline-linrl[{extra}]"')


def read_table(
    source: Any, *, encoding: str | None = None, separator: str | None = None, decimal: str | None = None
) -> Table:
    """Read a CSV, TSV or Parquet file, or take a data frame."""
    import pandas as pd

    checks.choice("decimal", decimal, (None, ".", ","))
    if isinstance(source, pd.DataFrame):
        return _from_frame(source, "The table", decimal)
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"A table must be a path or a pandas DataFrame, but is {show(source)}.")
    path = as_path(source)
    check_readable(path)
    try:
        with path.open("rb") as file:
            start = file.read(4)
            data = b"" if start == b"PAR1" else start + file.read()
    except OSError as error:
        raise FileError(f"{path}: could not be read ({error.strerror}). Check its permissions.") from error
    if start == b"PAR1" or FORMATS.get(path.suffix.lower()) == "parquet":
        require_extra("pyarrow", "parquet", "Reading Parquet")
        try:
            frame = pd.read_parquet(path)
        except Exception as error:  # Arrow fails in many ways on damaged input.
            raise FileError(f"{path}: is damaged or is not a Parquet file. Write it again.") from error
        return _from_frame(frame, str(path), decimal)
    if start.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b", b"\x89HDF")):
        raise FileError(f"{path}: is a workbook, an archive or HDF5, not a table. Save it as CSV or Parquet.")
    data, notes = _as_utf8(data, path, encoding)
    return _from_text(data, path, separator, decimal, notes)


def _from_frame(frame: Any, origin: str, decimal: str | None) -> Table:
    if any(name is not None and name not in frame.columns for name in frame.index.names):
        frame = frame.reset_index(allow_duplicates=True)
    frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    return _checked(Table(frame, origin, np.arange(len(frame)), decimal=decimal))


def _checked(table: Table) -> Table:
    repeated = [name for name, count in Counter(table.names).items() if count > 1]
    if repeated:
        raise table.error(f"columns need distinct names, but {repeated[0]!r} is repeated. Rename one.")
    if not len(table.frame):
        raise table.error("a table needs a header and at least one row, but it has no rows.")
    return table


def _as_utf8(data: bytes, path: Path, encoding: str | None) -> tuple[bytes, list[str]]:
    notes = []
    if encoding is None:
        encoding = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    if encoding is None and data[:1000].count(0) > len(data[:1000]) // 4:
        encoding = "utf-16-le" if data[1:1000:2].count(0) > data[:1000:2].count(0) else "utf-16-be"
    if encoding is None:
        try:
            data.decode(encoding := "utf-8")
        except UnicodeDecodeError:
            encoding, sample = _code_page(data, path)
            notes.append(f"The file is not UTF-8 and was read as {encoding}, which gives {sample!r}.")
            warn(f"{path}: {notes[-1]} If that is wrong, set encoding (--encoding).")
    try:
        text = data.decode(encoding)
    except (UnicodeError, LookupError, TypeError) as error:
        raise FileError(f"{path}: cannot be read as {encoding} ({error}). Set encoding (--encoding).") from error
    if "\0" in text:
        raise FileError(f"{path}: holds zero bytes, so it is not text. Save it as CSV or Parquet.")
    return text.lstrip("\ufeff").rstrip("\x1a").encode(), notes


def _code_page(data: bytes, path: Path) -> tuple[str, str]:
    """The likeliest legacy encoding, and a word read with it. Windows-1252 wins wherever it is plausible."""
    from charset_normalizer import from_bytes

    lines = (line for line in io.BytesIO(data) if not line.isascii())
    sample = b"".join(islice(lines, _SAMPLE))
    match = from_bytes(sample, cp_isolation=["cp1252"]).best() or from_bytes(sample).best()
    if match is None:
        raise FileError(f"{path}: is not UTF-8, and its encoding is unclear. Set encoding (--encoding).")
    words = (word for word in re.split(r"[,;\t\r\n]", str(match)) if not word.isascii())
    return match.encoding, next(words, "")[:40]


def _layout(data: bytes, separator: str) -> tuple[int, int]:
    """The number of filled columns that this separator gives, and the number of rows above the header."""
    lines = io.TextIOWrapper(io.BytesIO(data), "utf-8", newline="")
    rows = list(islice(csv.reader(lines, delimiter=separator, skipinitialspace=True), _SAMPLE))
    filled = [sum(bool(cell.strip()) for cell in row) for row in rows]
    counts = Counter(count for count in filled if count)
    usual = max(counts, key=lambda count: (counts[count], count), default=0)
    header = next((i for i, count in enumerate(filled) if count > usual / 2 and count >= usual - 1), 0)
    if usual > 1 and filled[header] < 2:
        header = next(i for i, count in enumerate(filled) if count > 1)
    return min(usual, filled[header]) if rows else 0, header


def _from_text(data: bytes, path: Path, separator: str | None, decimal: str | None, notes: list[str]) -> Table:
    import pandas as pd

    separator = "\t" if separator in ("\\t", "tab") else separator
    if separator is not None and not (isinstance(separator, str) and len(separator.encode()) == 1):
        raise InputError(f"separator must be one character, such as ';', but is {show(separator)}.")
    if hint := re.match(rb'"?sep=([ -~\t])"?(?=[\r\n])', data):
        separator, data = separator or hint[1].decode(), data[hint.end() :]
    try:
        layouts = {mark: _layout(data, mark) for mark in separator or "\t;,|"}
        # A mark inside the cells, such as a decimal comma, splits the rows but not the first of them.
        separator = max(layouts, key=lambda mark: (layouts[mark][0] > 1, -layouts[mark][1], layouts[mark][0]))
        if layouts[separator][0] < 2 and len(layouts) > 1:
            separator = "\t" if FORMATS.get(path.suffix.lower()) == "tsv" else ","
        above = layouts[separator][1]
        frame = pd.read_csv(
            io.BytesIO(data),
            sep=separator,
            header=None,
            skiprows=above,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (ValueError, csv.Error) as error:
        cause = " ".join(str(error).split()).removeprefix("Error tokenizing data. C error: ")
        raise FileError(
            f"{path}: every row must fit the header, but one does not ({cause}). Close any open quote, put "
            "quotes around cells that hold the separator, or set separator (--separator)."
        ) from error
    if above:
        notes.append(f"The header is row {above + 1}; what stands above it was skipped.")
    names = [as_typed(name) for name in frame.iloc[0]]
    frame = frame.iloc[1:]
    blank = np.arange(len(frame))
    for column in frame:
        blank = blank[np.array([not cell.strip() for cell in frame[column].to_numpy()[blank]], bool)]
    if len(blank):
        frame = frame.drop(frame.index[blank])
        notes.append(f"Blank rows skipped: {len(blank):,}.")
    used = [i for i, name in enumerate(names) if name or any(cell.strip() for cell in frame[i])]
    rows = frame.index.to_numpy() + above + 1
    frame = frame[used].set_axis([names[i] or f"Unnamed: {i}" for i in used], axis=1).reset_index(drop=True)
    return _checked(Table(frame, str(path), rows, separator, decimal, tuple(notes)))


def as_typed(cell: str) -> str:
    """A cell's text without the spaces around it, and without the apostrophe that `write_table` adds."""
    cell = cell.strip()
    return cell[1:] if cell[:1] == "'" and _FORMULA.match(cell) else cell


def _inert(cell: Any) -> Any:
    risky = isinstance(cell, str) and _FORMULA.match(cell) and not _NUMERAL.fullmatch(cell)
    return f"'{cell}" if risky else cell


def write_table(frame: Any, path: PathLike, format: str | None = None) -> None:
    """Write CSV, TSV or Parquet. In CSV and TSV, text that a spreadsheet would run gets an apostrophe first."""
    import pandas as pd

    target = as_path(path)
    format = format or FORMATS.get(target.suffix.lower())
    if format is None:
        raise InputError(f"A table's name must end in .csv, .tsv or .parquet, but is {str(target)!r}.")
    frame = frame.copy(deep=False)
    if format == "parquet":
        require_extra("pyarrow", "parquet", "Writing Parquet")
        for name in frame:
            if frame[name].dtype == object and pd.api.types.infer_dtype(frame[name]).startswith("mixed-int"):
                warn(f"Parquet cannot mix numbers and words, so column {name!r} is written as text.")
                frame[name] = frame[name].map(str, na_action="ignore")
        with replacing(target) as temporary:
            try:
                frame.to_parquet(temporary, index=False)
            except (ValueError, TypeError) as error:
                raise InputError(f"{target}: Parquet cannot hold this table ({error}). Write CSV.") from error
        return
    for name in frame:
        if frame[name].dtype.kind not in "iubfMm":
            frame[name] = frame[name].astype(object).map(_inert)
    with replacing(target) as temporary:
        frame.rename(columns=_inert).to_csv(
            temporary, index=False, sep="\t" if format == "tsv" else ",", lineterminator="\r\n"
        )
