"""Writing HDF5 so that no failure goes unseen.

h5py meets many write errors while it cleans up, ignores them, and then crashes. So HDF5 writes through a file of ours
that never fails, and the first error is raised at the next safe moment.
"""

import io
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py

from offline_linrl._util.signals import deliver, held_back


class GuardedFile(io.RawIOBase):
    """After an error, what is written stays in memory, so that HDF5 can read it back and close in good order."""

    def __init__(self, descriptor: int) -> None:
        self._descriptor = descriptor
        self._position = self._size = 0
        self._error: OSError | None = None
        self._unwritten: list[tuple[int, bytes]] = []

    def check(self) -> None:
        """Raise the first error, or let Ctrl-C through."""
        if self._error is not None:
            raise self._error
        deliver()

    def seek(self, offset: int, whence: int = os.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._size)[whence]
        return self._position

    def write(self, content: Any) -> int:
        rest = whole = memoryview(content).cast("B")
        with self._noting():
            os.lseek(self._descriptor, self._position, os.SEEK_SET)
            while rest and self._error is None:
                rest = rest[os.write(self._descriptor, rest) :]
        if rest:
            self._unwritten.append((self._position, bytes(whole)))
        self._position += len(whole)
        self._size = max(self._size, self._position)
        return len(whole)

    def readinto(self, buffer: Any) -> int:
        view = memoryview(buffer).cast("B")
        start = self._position
        on_disk = b""
        with self._noting():
            os.lseek(self._descriptor, start, os.SEEK_SET)
            on_disk = os.read(self._descriptor, len(view))
        view[:] = on_disk.ljust(len(view), b"\0")
        for place, content in self._unwritten:
            first, last = max(start, place), min(start + len(view), place + len(content))
            if first < last:
                view[first - start : last - start] = content[first - place : last - place]
        self._position += len(view)
        return len(view)

    def truncate(self, size: int | None = None) -> int:
        self._size = self._position if size is None else size
        with self._noting():
            os.ftruncate(self._descriptor, self._size)
        return self._size

    @contextmanager
    def _noting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            self._error = self._error or error


@contextmanager
def guarded_hdf5(path: Path, **options: Any) -> Iterator[tuple[h5py.File, GuardedFile]]:
    """A new file. Use it with signals `held_back`, and `check` the guard now and then."""
    with path.open("wb+", buffering=0) as raw:
        guard = GuardedFile(raw.fileno())
        file = None
        try:
            with held_back():
                file = h5py.File(guard, "w", **options)
            yield file, guard
        finally:
            with held_back():
                if file is not None:
                    file.close()
        guard.check()
