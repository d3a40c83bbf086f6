"""Arrow files, as Hugging Face's `datasets` and Minari write them."""

import struct
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import require_extra
from offline_linrl.data._neighbours import limits

_FILE_MARK = b"ARROW1\0\0"  # A file is this, a stream, and an index of that stream.

# The numbers of fields in Arrow's Message.fbs: of a Message, a DictionaryBatch and a RecordBatch.
_HEADER = 2
_DICTIONARY_DATA = 1
_NODES, _BUFFERS, _COMPRESSION = 1, 2, 3


class _FlatTable(NamedTuple):
    """A table in FlatBuffers' encoding. pyarrow tells the size of a compressed batch only by unpacking it."""

    data: bytes
    position: int

    def _number(self, form: str, position: int) -> int:
        return int(struct.unpack_from(form, self.data, position)[0])

    def target(self, field: int) -> int | None:
        """Where a field points, or None if it is absent."""
        directory = self.position - self._number("<i", self.position)
        entry = 4 + 2 * field
        offset = self._number("<H", directory + entry) if entry < self._number("<H", directory) else 0
        return self.position + offset + self._number("<I", self.position + offset) if offset else None

    def child(self, field: int) -> "_FlatTable":
        position = self.target(field)
        if position is None:
            raise ValueError("an Arrow message has no header")
        return _FlatTable(self.data, position)

    def pairs(self, field: int) -> list[tuple[int, int]]:
        """A vector of structs of two 64-bit numbers."""
        position = self.target(field)
        if position is None:
            return []
        content = self.data[position + 4 : position + 4 + 16 * self._number("<I", position)]
        return list(struct.iter_unpack("<qq", content))


def check_size(origin: Path, paths: Sequence[Path]) -> None:
    """Refuse Arrow or Parquet files that together would unpack beyond the limit."""
    require_extra("pyarrow", "parquet", "Reading Arrow and Parquet files")
    stored_bytes = sum(path.stat().st_size for path in paths)
    total = 0
    for path in paths:
        total += _parquet_bytes(path) if path.suffix == ".parquet" else sum(map(_batch_bytes, _messages(path)))
        limits.check_unpacked(origin, total, stored_bytes)


def _parquet_bytes(path: Path) -> int:
    """A run of equal values is stored once, even without compression, so the values are counted too."""
    from pyarrow.parquet import read_metadata

    metadata = read_metadata(path)
    groups = map(metadata.row_group, range(metadata.num_row_groups))
    columns = (group.column(number) for group in groups for number in range(group.num_columns))
    return sum(max(column.total_uncompressed_size, 4 * column.num_values) for column in columns)


def _stream(path: Path) -> Any:
    import pyarrow as pa

    with pa.memory_map(str(path)) as file:
        content = file.read_buffer()
    return content[len(_FILE_MARK) :] if content[: len(_FILE_MARK)].to_pybytes() == _FILE_MARK else content


def _messages(path: Path) -> Iterator[Any]:
    import pyarrow as pa

    return (message for message in pa.ipc.MessageReader.open_stream(_stream(path)) if message.type != "schema")


def _batch_bytes(message: Any) -> int:
    metadata = message.metadata.to_pybytes()
    batch = _FlatTable(metadata, int.from_bytes(metadata[:4], "little")).child(_HEADER)
    if message.type == "dictionary":
        batch = batch.child(_DICTIONARY_DATA)
    values = sum(max(length, 0) for length, _ in batch.pairs(_NODES))
    is_compressed = batch.target(_COMPRESSION) is not None
    size = 0
    for offset, length in batch.pairs(_BUFFERS):
        if is_compressed and length:  # Such a buffer begins with its unpacked size.
            length = max(length, struct.unpack_from("<q", message.body, offset)[0])
        size += max(length, 0)
    return max(size, values)


def read(paths: Sequence[Path]) -> Any:
    """One table from files that `check_size` has passed."""
    import pyarrow as pa
    from pyarrow.parquet import ParquetFile

    tables = [
        ParquetFile(path).read() if path.suffix == ".parquet" else pa.ipc.open_stream(_stream(path)).read_all()
        for path in paths
    ]
    table = pa.concat_tables(tables)
    table.validate(full=True)
    return table


def list_lengths(column: Any) -> Array:
    import pyarrow.compute as pc

    return np.asarray(pc.list_value_length(column).fill_null(0).to_numpy(), np.int64)


def end_to_end(column: Any, name: str) -> Array:
    """The lists in a column as one array. Lists within them become its further axes."""
    import pyarrow as pa
    import pyarrow.compute as pc

    values = pc.list_flatten(column)
    shape = [len(values)]
    while hasattr(values.type, "value_field"):
        lengths = np.unique(list_lengths(values))
        if len(lengths) != 1:
            raise InputError(f"Every row of {name} needs the same shape, but their lengths are {lengths[:5].tolist()}.")
        shape.append(int(lengths[0]))
        values = pc.list_flatten(values)
    kinds = pa.types.is_integer, pa.types.is_floating, pa.types.is_boolean
    if values.null_count or not any(is_kind(values.type) for is_kind in kinds):
        raise InputError(f"{name} must hold numbers with no gaps, but has {values.null_count:,} in {values.type}.")
    return np.asarray(values.to_numpy()).reshape(shape)
