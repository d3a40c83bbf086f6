"""Compressed files, unpacked in memory and within a limit."""

import bz2
import gzip
import io
import lzma
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import IO, Any

import numpy as np

from offline_linrl._util import FileError
from offline_linrl._util.errors import OfflineLinRLError, cause_of
from offline_linrl.data._tables.sources import limits

_KEPT = 2**25
_PIECE = 2**20
STREAMS: dict[bytes, Callable[[Any], Any]] = {b"\x1f\x8b": gzip.open, b"\xfd7zXZ\x00": lzma.open}
STREAMS |= {b"BZh%d1AY&SY" % level: bz2.open for level in range(1, 10)}


@contextmanager
def reporting_damage(origin: str) -> Iterator[None]:
    """Each library fails in its own ways on damaged input. Turn them all into one error."""
    try:
        yield
    except (OfflineLinRLError, MemoryError):
        raise
    except Exception as error:
        cause = cause_of(error, longest=200)
        raise FileError(f"{origin}: is damaged or cut short ({cause}). Write or copy it again.") from error


def unpack(opened: Callable[[], Any], origin: str) -> bytes:
    """All of a stream. A long one is measured before any of it is kept, since an archive may lie about its size."""
    with opened() as stream:
        start: bytes = stream.read(_KEPT + 1)
    if len(start) <= _KEPT:
        limits.check_unpacked(origin, len(start))
        return start
    with opened() as stream:
        for size in scan(stream, origin):
            limits.check_unpacked(origin, size)
    with opened() as stream:
        return bytes(stream.read())


def scan(stream: IO[bytes], origin: str) -> Iterator[int]:
    """Pass through a stream and keep nothing, yielding the bytes so far. Text is refused once it has too many lines.

    Its cells are reckoned from the separators in its first line.
    """
    piece = stream.read(_PIECE)
    is_text = b"\0" not in piece
    first_line = piece.partition(b"\n")[0] if b"\n" in piece else b""
    columns = 1 + max(map(first_line.count, b",;\t"))
    size = 0
    lines = 0
    while piece:
        size += len(piece)
        if is_text:
            lines += int(np.count_nonzero(np.frombuffer(piece, np.uint8) == ord("\n")))
            limits.check_size(origin, lines - 1, 1)
            limits.check_cells(origin, (lines - 1) * columns)
        yield size
        piece = stream.read(_PIECE)


def members(data: bytes, origin: str) -> list[str]:
    """The files in a zip archive, but for those that an operating system adds."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        entries = archive.infolist()
    limits.check_unpacked(origin, sum(entry.file_size for entry in entries))
    if any(entry.flag_bits & 1 for entry in entries):
        raise FileError(f"{origin}: is encrypted. Unpack it first.")
    names = (entry.filename for entry in entries if not entry.is_dir())
    return [name for name in names if not any(part.startswith((".", "__MACOSX")) for part in PurePosixPath(name).parts)]


def member(data: bytes, name: str, origin: str) -> bytes:
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        return unpack(lambda: archive.open(name), origin)
