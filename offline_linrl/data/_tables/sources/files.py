"""Which format a table has, told from its content, and its reader."""

import io
import os
from dataclasses import replace
from pathlib import Path, PurePath
from typing import Any, NamedTuple

from offline_linrl._util import FileError, InputError, checks
from offline_linrl._util.checks import show
from offline_linrl._util.files import as_path, check_readable
from offline_linrl.data._tables.sources import archives, limits, parquet, unread
from offline_linrl.data._tables.sources.arrays import read_arrays
from offline_linrl.data._tables.sources.folders import read_folder
from offline_linrl.data._tables.sources.frames import is_frame, read_frame
from offline_linrl.data._tables.sources.sheets.workbooks import read_workbook
from offline_linrl.data._tables.sources.text import markdown
from offline_linrl.data._tables.sources.text.delimited import read_delimited
from offline_linrl.data._tables.sources.text.encodings import as_utf8
from offline_linrl.data._tables.sources.text.json_records import JSON, read_json
from offline_linrl.data._tables.sources.text.vowpal import is_vowpal, read_vowpal
from offline_linrl.data._tables.table import Table, listed

__all__ = ["Options", "is_frame", "read_table"]

_LARGE_FILE = 2**27  # Bytes. A larger file is checked against the limits before it is taken into memory.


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
    """Read a file or a folder of parts, or take a data frame or an Arrow stream."""
    options = options or Options()
    checks.choice("decimal", options.decimal, (None, ".", ","))
    if is_frame(source):
        table = read_frame(source, "The table")
    elif not isinstance(source, str | os.PathLike):
        raise InputError(f"A table must be a path, a data frame or an Arrow table, but is {show(source)}.")
    elif (path := as_path(source)).is_dir():
        table = read_folder(path, lambda part: _from_file(part, options))
    else:
        table = _from_file(path, options)
    return replace(table, decimal=options.decimal).checked()


def _from_file(path: Path, options: Options) -> Table:
    check_readable(path)
    try:
        _check_before_reading(path)
        data = path.read_bytes()
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"{path}: could not be read ({error.strerror}). Check its permissions.") from error
    with archives.reporting_damage(str(path)):
        return _from_bytes(data, str(path), path, options)


def _check_before_reading(path: Path) -> None:
    size = path.stat().st_size
    limits.check_bytes(str(path), size)
    if size <= _LARGE_FILE:
        return
    with path.open("rb") as file, archives.reporting_damage(str(path)):
        start = file.read(4096)
        file.seek(0)
        if start.startswith(parquet.MARK):
            parquet.measure(file, str(path))
        elif b"\0" not in start:
            for _ in archives.scan(file, str(path)):
                pass


def _from_bytes(data: bytes, origin: str, name: PurePath, options: Options, packed: bool = False) -> Table:
    stream = next((opener for mark, opener in archives.STREAMS.items() if data.startswith(mark)), None)
    if stream and not packed:
        inner = archives.unpack(lambda: stream(io.BytesIO(data)), origin)
        return _from_bytes(inner, origin, PurePath(name.stem), options, True)
    if data.startswith(parquet.MARK) or name.suffix.lower() in parquet.SUFFIXES:
        return parquet.read_parquet(data, origin)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        return _from_workbook(data, origin, options)
    if data.startswith(b"PK\x03\x04"):
        names = archives.members(data, origin)
        if any(member.startswith("xl/") or member == "content.xml" for member in names):
            return _from_workbook(data, origin, options)
        if names and all(member.endswith(".npy") for member in names):
            return read_arrays(data, origin)
        if len(names) != 1 or packed:
            raise FileError(f"{origin}: an archive must hold one table, but this holds {listed(names)}. Unpack it.")
        return _from_bytes(archives.member(data, names[0], origin), origin, PurePath(names[0]), options, True)
    unread.refuse(unread.BINARY, data, origin)
    text = as_utf8(data, origin, options.encoding, _usual(options).encoding)
    table = _from_text(markdown.unfenced(text.utf8, origin), origin, name, options)
    return replace(table, encoding=text.legacy_encoding, warnings=text.warnings)


def _usual(options: Options) -> Options:
    return options.usual or Options()


def _from_workbook(data: bytes, origin: str, options: Options) -> Table:
    return read_workbook(
        data, origin, sheet=options.sheet, usual_sheet=_usual(options).sheet, case_columns=options.case_columns
    )


def _from_text(data: bytes, origin: str, name: PurePath, options: Options) -> Table:
    if JSON.match(data):
        return read_json(data, origin)
    if options.separator is None and not markdown.is_table(data) and is_vowpal(data, bool(options.case_columns)):
        return read_vowpal(data, origin, options.case_columns)
    unread.refuse(unread.TEXT, data, origin)
    return read_delimited(
        data,
        origin,
        separator=options.separator,
        usual_separator=_usual(options).separator,
        default="\t" if name.suffix.lower() in (".tsv", ".tab") else ",",
        case_columns=options.case_columns,
    )
