"""Which format a table has, told from its content, and its reader."""

import io
import os
import re
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any, NamedTuple
from urllib.parse import unquote

import numpy as np

from offline_linrl._util import FileError, InputError, checks
from offline_linrl._util.checks import show
from offline_linrl._util.files import as_path, check_readable
from offline_linrl._util.text import natural_order
from offline_linrl.data._tables.sources import archives, records
from offline_linrl.data._tables.sources.arrays import read_arrays
from offline_linrl.data._tables.sources.delimited import read_delimited
from offline_linrl.data._tables.sources.encodings import as_utf8
from offline_linrl.data._tables.sources.frames import is_frame, read_frame
from offline_linrl.data._tables.sources.parquet import read_parquet
from offline_linrl.data._tables.sources.workbooks import read_workbook
from offline_linrl.data._tables.table import Table, listed

__all__ = ["Options", "is_frame", "read_table"]

_UNREAD = {
    rb"\x80[\x02-\x05]|\(dp[01]\n": "a pickle, which could run code",
    rb"RD[XAB][23]\n|[XAB]\n\0\0\0[\x02\x03]": "an R data file",
    rb"<stata_dta>|[\x71-\x73][\x01\x02]\x01\0": "a Stata file",
    rb"\$FL[23]@": "an SPSS file",
    rb"HEADER RECORD\*{7}|\0{12}\xc2\xea\x81\x60": "a SAS file",
    rb"SQLite format 3": "an SQLite database",
    rb"ARROW1|FEA1|\xff\xff\xff\xff.{4}\x10\0\0\0": "an Arrow or Feather file",
    rb"ORC\x0a|Obj\x01": "an ORC or Avro file",
    rb"MATLAB \d": "a MATLAB file",
    rb"\x89HDF": "an HDF5 file, which load_dataset opens if it is a dataset",
    rb"\x93NUMPY": "one NumPy array, whose columns have no names",
    rb"%PDF-": "a PDF document",
    rb"\x89PNG|\xff\xd8\xff|GIF8[79]a": "an image",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|\x04\x22\x4d\x18|.{257}ustar": "a tar, 7z, RAR, Zstandard or LZ4 archive",
    rb"version https://git-lfs": "a Git LFS pointer to a file that has not been fetched",
}
_UNREAD_TEXT = {
    rb"(?i)\s*<(\?xml|!doctype|html|table|\w+>\s*<)": "XML or HTML",
    rb"(?i)(\s*%[^\n]*\n)*\s*@relation": "an ARFF file",
    rb"[+-]?[\d.]+( +\w+:[\d.eE+-]+)+ *\r?\n": "in LIBSVM's format",
    rb"[+-]?[\d.]+( [^|\n]*)? \|[^|\n]*\w:[\d-]": "in one of Vowpal Wabbit's formats for supervised learning",
    rb"\s*\[\s*(\[|[\d.-]+\s*,)": "JSON without names for its columns",
}


class Options(NamedTuple):
    """How a file is written, where that cannot be told from the file.

    Attributes
    ----------
    usual
        How an earlier log was written. It settles what the options and the file itself leave open.
    case_columns
        If the table holds new cases and not a log: the columns of their observations.
    """

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    usual: "Options | None" = None
    case_columns: tuple[str, ...] = ()


def read_table(source: Any, options: Options | None = None) -> Table:
    """Read a file, or a folder of parts, or take a data frame."""
    options = options or Options()
    checks.choice("decimal", options.decimal, (None, ".", ","))
    if is_frame(source):
        table = read_frame(source, "The table")
    elif isinstance(source, str | os.PathLike):
        path = as_path(source)
        table = _from_folder(path, options) if path.is_dir() else _from_file(path, options)
    else:
        raise InputError(f"A table must be a path, a data frame or an Arrow table, but is {show(source)}.")
    return replace(table, decimal=options.decimal).checked()


def _from_file(path: Path, options: Options) -> Table:
    check_readable(path)
    try:
        data = path.read_bytes()
    except OSError as error:
        raise FileError(f"{path}: could not be read ({error.strerror}). Check its permissions.") from error
    with archives.reporting_damage(str(path)):
        return _from_bytes(data, str(path), path, options)


def _from_bytes(data: bytes, origin: str, name: PurePath, options: Options, packed: bool = False) -> Table:
    stream = next((opener for mark, opener in archives.STREAMS.items() if data.startswith(mark)), None)
    if stream and not packed:
        inner = archives.unpack(lambda: stream(io.BytesIO(data)), origin)
        return _from_bytes(inner, origin, PurePath(name.stem), options, True)
    if data.startswith(b"PAR1") or name.suffix.lower() in (".parquet", ".pq"):
        return read_parquet(data, origin)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        return read_workbook(data, origin, options.sheet)
    if data.startswith(b"PK\x03\x04"):
        names = archives.members(data, origin)
        if any(own.startswith("xl/") or own == "content.xml" for own in names):
            return read_workbook(data, origin, options.sheet)
        if names and all(own.endswith(".npy") for own in names):
            return read_arrays(data, origin)
        if len(names) != 1 or packed:
            raise FileError(f"{origin}: an archive must hold one table, but this holds {listed(names)}. Unpack it.")
        return _from_bytes(archives.member(data, names[0], origin), origin, PurePath(names[0]), options, True)
    _refuse(_UNREAD, data, origin)
    data, warnings = as_utf8(data, origin, options.encoding)
    if records.JSON.match(data):
        table = records.read_json(data, origin)
    elif options.separator is None and records.VOWPAL.match(data):
        table = records.read_vowpal(data, origin)
    else:
        _refuse(_UNREAD_TEXT, data, origin)
        table = read_delimited(
            data, origin, options.separator, "\t" if name.suffix.lower() in (".tsv", ".tab") else ","
        )
    return replace(table, warnings=warnings)


def _refuse(formats: dict[bytes, str], data: bytes, origin: str) -> None:
    for pattern, what in formats.items():
        if re.match(pattern, data[:20_000], re.S):
            raise FileError(f"{origin}: is {what}. That format is not read: save the table as CSV or Parquet.")


def _from_folder(folder: Path, options: Options) -> Table:
    """The parts in the natural order of their names. A subfolder named `column=value` gives its parts that column."""
    import pandas as pd

    inside = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    parts = sorted(
        (path for path in inside if not any(step.startswith((".", "_")) for step in path.parts)),
        key=lambda path: natural_order(str(path)),
    )
    parts = [path for path in parts if path.suffix.lower() in (".parquet", ".pq")] or parts
    if len({path.suffix for path in parts}) != 1:
        raise FileError(
            f"{folder}: a folder must hold the parts of one table, all in one format, but holds "
            f"{listed(map(str, parts)) or 'no files'}. Give the name of a file."
        )
    tables, frames = [_from_file(folder / path, options) for path in parts], []
    for path, table in zip(parts, tables, strict=True):
        if set(table.names) != set(tables[0].names):
            raise table.error(
                f"the parts of a table need the same columns, but this has {listed(table.names)} and "
                f"{parts[0]} has {listed(tables[0].names)}. Move one of them out of the folder."
            )
        keys = dict(unquote(step).split("=", 1) for step in path.parent.parts if "=" in step)
        keys = {key: "" if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in keys.items()}
        frames.append(table.checked().frame.assign(**keys) if len(table.frame) else None)
    frame = pd.concat(frames, ignore_index=True) if any(own is not None for own in frames) else tables[0].frame
    notes = (f"The table was joined from {len(parts):,} parts. Its rows are counted from 0, through all of them.",)
    warnings = tuple(dict.fromkeys(warning for table in tables for warning in table.warnings))
    return replace(
        tables[0], frame=frame, origin=str(folder), rows=np.arange(len(frame)), notes=notes, warnings=warnings
    )
