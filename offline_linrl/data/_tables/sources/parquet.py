"""Parquet, with checksums. Its own cover the pages but not the names or the footer, so our files also have a seal."""

import re
import zlib
from pathlib import Path
from typing import Any

from offline_linrl._util.checks import require_extra
from offline_linrl.data._tables.sources.frames import from_frame
from offline_linrl.data._tables.table import Table

_BLANK = b"offline-linrl crc32 %016x %08x" % (0, 0)  # The file's length, and its CRC with this in the seal's place.
_SEAL = re.compile(rb"offline-linrl crc32 ([0-9a-f]{16}) [0-9a-f]{8}")


def _seal(data: bytes, start: int) -> bytes:
    view = memoryview(data)
    crc = zlib.crc32(view[start + len(_BLANK) :], zlib.crc32(_BLANK, zlib.crc32(view[:start])))
    return b"offline-linrl crc32 %016x %08x" % (len(data), crc)


def read_parquet(data: bytes, origin: str) -> Table:
    require_extra("pyarrow", "parquet", "Reading Parquet")
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    seal = _SEAL.match(data, max(data.rfind(_BLANK[:20]), 0))
    # Another program that edits the table may copy the seal, into a file of another length.
    if seal and int(seal[1], 16) == len(data) and seal[0] != _seal(data, seal.start()):
        raise ValueError("a checksum does not match")
    return from_frame(ParquetFile(pa.BufferReader(data), page_checksum_verification=True).read().to_pandas(), origin)


def write_parquet(frame: Any, path: Path) -> None:
    import pyarrow as pa
    from pyarrow.parquet import ParquetWriter

    table, sink = pa.Table.from_pandas(frame, preserve_index=False), pa.BufferOutputStream()
    with ParquetWriter(sink, table.schema, write_page_checksum=True) as writer:
        writer.write_table(table)
        writer.add_key_value_metadata({"seal": _BLANK})
    data = sink.getvalue().to_pybytes()
    start = data.rindex(_BLANK)
    with path.open("wb") as file:
        file.writelines((memoryview(data)[:start], _seal(data, start), data[start + len(_BLANK) :]))
