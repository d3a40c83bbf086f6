"""HDF5 as both file formats use it: checksummed, written whole or not at all, and safe to open."""

import errno
import json
import math
import os
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cached_property
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from offline_linrl._util import Array, FileError, InputError, PathLike
from offline_linrl._util.checks import show
from offline_linrl._util.errors import cause_of
from offline_linrl._util.files import check_readable, replacing
from offline_linrl._util.registry import UnregisteredError
from offline_linrl._util.signals import deliver, held_back
from offline_linrl._version import __version__
from offline_linrl.data._storage.guarded import GuardedFile, guarded_hdf5

VERSIONS = {"dataset": 3, "agent": 3}  # The highest. A file gets the lowest version that can hold it.
_PREFIX = "offline-linrl "
_CHUNK_BYTES = 2**19
_SEGMENT_BYTES = 2**19  # Part of the format.
_RAGGED_ROWS = 16
_OTHER_KIND = {
    "dataset": "is a dataset, not an agent. Open it with load_dataset, or fit an agent on it",
    "agent": "is an agent, not a dataset. Open it with load_agent",
}


def _segment_rows(array: Any) -> int:
    """How many rows share a CRC-32. HDF5's own Fletcher-32 passes a chunk that was wiped with zeros."""
    return int(max(1, _SEGMENT_BYTES // max(1, math.prod(array.shape[1:]) * array.dtype.itemsize)))


def _json(value: Any) -> Any:
    if not isinstance(value, np.generic):
        raise InputError(f"A file holds settings that are numbers, text, flags or lists, but one is {show(value)}.")
    return value.item()


class Output:
    """A file being written: its arrays, then its header."""

    def __init__(self, file: h5py.File, guard: GuardedFile) -> None:
        self.file = file
        self.guard = guard
        self._checksums: dict[str, list[int]] = {}

    @held_back()
    def append(self, name: str, rows: Array) -> None:
        """Add rows to an array, creating it if need be."""
        if name not in self.file:
            column = self._create(name, rows)
            before = 0
        else:
            column = self.file[name]
            before = len(column)
            column.resize(before + len(rows), axis=0)
            column[before:] = rows
        rows = np.ascontiguousarray(rows, column.dtype)
        size = _segment_rows(column)
        checksums = self._checksums.setdefault(name, [])
        room = -before % size  # The rows that the last segment can still take.
        if room:
            checksums[-1] = zlib.crc32(rows[:room].data, checksums[-1])
        checksums += [zlib.crc32(rows[start : start + size].data) for start in range(room, len(rows), size)]

    def _create(self, name: str, rows: Array) -> h5py.Dataset:
        chunk = []
        room = _CHUNK_BYTES // rows.itemsize
        for size in reversed(rows.shape):
            pieces = -(-max(size, 1) // max(room, 1))
            chunk.append(-(-max(size, 1) // pieces))
            room //= chunk[-1]
        limits = (None, *(size or None for size in rows.shape[1:]))
        return self.file.create_dataset(name, data=rows, chunks=tuple(chunk[::-1]), maxshape=limits, fletcher32=True)

    @held_back()
    def needs(self, version: int) -> None:
        self.file.attrs["format_version"] = max(version, self.file.attrs["format_version"])

    def drop(self, name: str) -> None:
        self.file.pop(name, None)
        self._checksums.pop(name, None)

    def group(self, group: str, arrays: dict[str, Array]) -> None:
        for name, array in arrays.items():
            self.append(f"{group}/{name}", array)
            self.guard.check()

    @held_back()
    def finish(self, record: dict[str, Any]) -> None:
        text = json.dumps(
            {"written_by": __version__, "crc32": self._checksums, **record}, allow_nan=False, default=_json
        )
        self._create("header", np.frombuffer(text.encode(), np.uint8))


@contextmanager
def writing(path: PathLike, kind: str, version: int = 1) -> Iterator[Output]:
    # The 1.10 layout puts a checksum on all of HDF5's own structures.
    with replacing(path) as temporary, guarded_hdf5(temporary, libver=("v110", "v110")) as (file, guard):
        with held_back():
            file.attrs["format"] = np.bytes_(_PREFIX + kind)
            file.attrs["format_version"] = version
        yield Output(file, guard)


class Reader:
    """Hands out only arrays of plain numbers that lie in the file itself and are no larger than it."""

    def __init__(self, file: h5py.File, path: Path, foreign: bool = False) -> None:
        self.file = file
        self.path = path
        self._foreign = foreign
        self._filters = {h5py.h5z.FILTER_FLETCHER32}
        self._limit = self.size
        if foreign:  # Deflate shrinks data by at most about 1,000 times.
            self._filters |= {h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE, h5py.h5z.FILTER_LZF}
            self._limit *= 1100

    def refuse(self, cause: str) -> FileError:
        return FileError(f"{self.path}: {cause}.")

    def node(self, name: str) -> Any:
        """The group or array at a path, or None."""
        node = self.file
        for part in name.split("/"):
            link = node.get(part, getlink=True) if isinstance(node, h5py.Group) else None
            if link is None:
                return None
            if not isinstance(link, h5py.HardLink):
                raise self.refuse(f"{name!r} is a link, and links are not followed. Store the data in the file")
            node = node[part]
        return node

    def column(self, name: str, ragged: bool = False) -> h5py.Dataset:
        """An array, checked but not yet read."""
        node = self.node(name)
        if not isinstance(node, h5py.Dataset):
            raise self.refuse(f"the array {name!r} is missing. Write or copy the file again")
        if node.is_virtual or node.external:
            raise self.refuse(f"{name!r} is stored in other files, which are not opened. Store it in the file")
        plist = node.id.get_create_plist()
        filters = {plist.get_filter(i)[0] for i in range(plist.get_nfilters())}
        plain = h5py.check_vlen_dtype(node.dtype) in (str, bytes, np.uint8) if ragged else node.dtype.kind in "iubf"
        if not plain or node.shape is None or not filters <= self._filters:
            raise self.refuse(f"{name!r} must hold plain numbers, but has type {node.dtype} or is compressed")
        chunk = math.prod(node.chunks or ()) * node.dtype.itemsize  # Reading any of a chunk takes all of it.
        declared = max(math.prod(node.shape) * node.dtype.itemsize, chunk if chunk > 4 * _CHUNK_BYTES else 0)
        if declared > self._limit:
            raise self.refuse(
                f"{name!r} declares {declared:,} bytes, more than a file of {self.size:,} bytes "
                "can hold. Write or copy the file again"
            )
        return node

    def array(self, name: str) -> Array:
        return self.rows(self.column(name), slice(None))

    def ragged(self, name: str) -> Array:
        """Another tool's strings, or rows of bytes of differing lengths."""
        column = self.column(name, ragged=True)
        cells = []
        size = 0
        for start in range(0, len(column), _RAGGED_ROWS):  # Many rows could point at one long string.
            cells += list(column[start : start + _RAGGED_ROWS])
            size += sum(map(len, cells[start:]))
            if size > self._limit:
                raise self.refuse(f"{name!r} holds more bytes than the file can. Write or copy the file again")
        return np.fromiter(cells, object, len(cells))

    def rows(self, column: h5py.Dataset, span: slice) -> Array:
        """Some rows of a `column`, checked against the header's CRCs if it has any."""
        deliver()
        checksums = None if self._foreign else self.header.get("crc32")
        if checksums is None:
            return np.asarray(column[span if column.ndim else ()])
        start, stop, _ = span.indices(len(column))
        size = _segment_rows(column)
        first, last = start // size, -(-stop // size)
        rows: Array = column[first * size : last * size]
        computed = [zlib.crc32(rows[at : at + size].data) for at in range(0, len(rows), size)]
        if computed != checksums[column.name[1:]][first:last]:
            raise ValueError("checksum")
        return rows[start - first * size : stop - first * size]

    def group(self, name: str) -> dict[str, Array]:
        return {key: self.array(f"{name}/{key}") for key in self.node(name) or ()}

    @property
    def size(self) -> int:
        return self.path.stat().st_size

    @cached_property
    def header(self) -> dict[str, Any]:
        return dict(json.loads(self.column("header")[()].tobytes()))

    def kind(self) -> str | None:
        """Which of our formats the file has, if any."""
        name = self.file.attrs.get("format", "")
        text = name.decode(errors="replace") if isinstance(name, bytes) else str(name)
        return next((kind for kind in VERSIONS if text == _PREFIX + kind), None)

    def require(self, kind: str) -> None:
        actual = self.kind()
        if actual != kind:
            raise self.refuse(_OTHER_KIND[actual] if actual else f"is an HDF5 file, but no offline-linrl {kind}")
        version = int(self.file.attrs["format_version"])
        if not 1 <= version <= VERSIONS[kind]:
            raise self.refuse(
                f"has format version {version}, but this release reads up to {VERSIONS[kind]}. Upgrade offline-linrl"
            )


def _open(path: Path) -> h5py.File:
    """Without a lock; or if this process has the file open already, with the same kind as that has."""
    for locking in (False, None, True):
        try:
            return h5py.File(path, "r", locking=locking)
        except OSError as error:
            if "locking" not in str(error):
                raise
    return h5py.File(path, "r", locking="best-effort")


@contextmanager
def reading(path: Path, kind: str | None = None) -> Iterator[Reader]:
    """Open one of our files, or with no `kind` anyone's. Whatever goes wrong inside becomes a FileError."""
    check_readable(path)
    try:
        if not h5py.is_hdf5(path):
            raise FileError(f"{path}: is not an HDF5 file. For a table of decisions, use read_log or `import`.")
        with held_back(), _open(path) as file:
            reader = Reader(file, path, foreign=kind is None)
            if kind is not None:
                reader.require(kind)
            yield reader
    except UnregisteredError as error:
        raise UnregisteredError(f"{path}: {error}") from None
    except (FileError, MemoryError):
        raise
    except PermissionError as error:
        raise FileError(f"{path}: permission denied. Ask for read access.") from error
    except Exception as error:  # h5py, json and Gymnasium each fail in their own way on damaged input.
        cause = cause_of(error)
        if "already open for write" in cause:
            raise FileError(
                f"{path}: another program has it open for writing, or ended before closing it. Close it there; if none "
                "is running, use HDF5's h5clear -s."
            ) from error
        if (number := getattr(error, "errno", None)) in (errno.EIO, errno.EMFILE, errno.ENFILE, errno.ESTALE):
            raise FileError(f"{path}: could not be read ({os.strerror(number)}). Try again.") from error
        if "truncated file" in cause:
            cause = "it is cut short"
        elif "filter returned failure" in cause or "checksum" in cause:
            cause = "a checksum does not match"
        elif isinstance(error, KeyError):
            cause = f"{cause} is missing or unknown"
        raise FileError(f"{path}: the file is damaged ({cause}). Write or copy it again.") from error
