"""Parquet, with checksums. Its own cover the pages but not the names or the footer, so our files also have a seal."""

import re
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from offline_linrl._util.checks import require_extra
from offline_linrl.data._tables.sources import limits
from offline_linrl.data._tables.sources.frames import from_arrow
from offline_linrl.data._tables.sources.typed import unreadable_type
from offline_linrl.data._tables.table import Table

MARK = b"PAR1"
SUFFIXES = ".parquet", ".pq"

_BLANK = b"offline-linrl crc32 %016x %08x" % (0, 0)  # The file's length, and its CRC with this in the seal's place.
_SEAL = re.compile(rb"offline-linrl crc32 ([0-9a-f]{16}) [0-9a-f]{8}")


def _seal(data: bytes, start: int) -> bytes:
    view = memoryview(data)
    crc = zlib.crc32(view[start + len(_BLANK) :], zlib.crc32(_BLANK, zlib.crc32(view[:start])))
    return b"offline-linrl crc32 %016x %08x" % (len(data), crc)


class Size(NamedTuple):
    cells: int  # With each entry of a list or a map.
    rows: int
    unpacked_bytes: int


def measure(file: Any, origin: str) -> Size:
    """From the footer of an open file, which is refused if it is past a limit."""
    require_extra("pyarrow", "parquet", "Reading Parquet")
    from pyarrow.parquet import read_metadata

    footer = read_metadata(file)
    limits.check_size(origin, footer.num_rows, footer.num_columns)
    groups = [footer.row_group(position) for position in range(footer.num_row_groups)]
    cells = sum(group.column(position).num_values for group in groups for position in range(footer.num_columns))
    size = Size(cells, footer.num_rows, sum(group.total_byte_size for group in groups))
    limits.check_cells(origin, size.cells)
    limits.check_bytes(origin, size.unpacked_bytes)
    return size


def read_parquet(data: bytes, origin: str) -> Table:
    require_extra("pyarrow", "parquet", "Reading Parquet")
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    seal = _SEAL.match(data, max(data.rfind(_BLANK[:20]), 0))
    # Another program that edits the table may copy the seal, into a file of another length.
    if seal and int(seal[1], 16) == len(data) and seal[0] != _seal(data, seal.start()):
        raise ValueError("a checksum does not match")
    measure(pa.BufferReader(data), origin)
    leaves = list(ParquetFile(pa.BufferReader(data)).schema)
    # Texts stay in their dictionaries until their whole size is known.
    texts = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY" and leaf.path == leaf.name]
    file = ParquetFile(pa.BufferReader(data), read_dictionary=texts, page_checksum_verification=True)
    return from_arrow(file.read(), origin, _types_given_as_bytes(leaves, origin))


def _types_given_as_bytes(leaves: list[Any], origin: str) -> dict[str, str]:
    types = {}
    for leaf in leaves:
        if leaf.converted_type == "INTERVAL":
            if leaf.path != leaf.name:
                raise unreadable_type(origin, leaf.path, "INTERVAL within a list or a map")
            types[leaf.path] = "INTERVAL"
        elif leaf.logical_type.type == "UUID":
            types[leaf.path] = "UUID"
    return types


def write_parquet(frame: Any, path: Path) -> None:
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    table = pa.Table.from_pandas(frame, preserve_index=False)
    sink = pa.BufferOutputStream()
    with ParquetWriter(sink, table.schema, write_page_checksum=True) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({"seal": _BLANK})
    data = sink.getvalue().to_pybytes()
    start = data.rindex(_BLANK)
    with path.open("wb") as file:
        file.writelines((memoryview(data)[:start], _seal(data, start), data[start + len(_BLANK) :]))
