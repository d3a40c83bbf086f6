"""How much another tool's file may hold. Each reader checks this before it takes the memory."""

import math
from collections.abc import Iterable
from typing import Any

from offline_linrl._util import FileError

MAX_STEPS = 100_000_000
ALWAYS_ALLOWED_BYTES = 2**30
MAX_COMPRESSION = 200  # How many times its own size a file may unpack to, where that is more.


def check_unpacked(origin: object, unpacked_bytes: int, stored_bytes: int) -> None:
    if unpacked_bytes > max(ALWAYS_ALLOWED_BYTES, MAX_COMPRESSION * stored_bytes):
        raise FileError(
            f"{origin}: a file may unpack to {ALWAYS_ALLOWED_BYTES / 2**30:g} GiB or {MAX_COMPRESSION} times its size, "
            f"but these {stored_bytes:,} bytes declare at least {unpacked_bytes:,}. If you trust it, save it again "
            "without compression."
        )


def check_steps(origin: object, steps: int) -> None:
    if steps > MAX_STEPS:
        raise FileError(f"{origin}: a file may hold {MAX_STEPS:,} steps, but this has {steps:,}. Save it in parts.")


def bytes_to_read(column: Any, rows: int | None = None) -> int:
    """The memory for so many rows of an HDF5 array, by default all. Reading any of a chunk takes all of it."""
    shape = column.shape if rows is None else (rows, *column.shape[1:])
    return int(max(math.prod(shape), math.prod(column.chunks or ())) * column.dtype.itemsize)


def check_columns(reader: Any, columns: Iterable[Any], rows: int | None = None) -> None:
    """Check the arrays of an HDF5 file together."""
    stored_bytes = reader.size
    total = 0
    for column in columns:
        total += bytes_to_read(column, rows)
        check_unpacked(reader.path, total, stored_bytes)
        check_steps(reader.path, rows or max(column.shape[:1], default=0))
