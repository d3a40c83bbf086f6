"""NumPy's .npz archives."""

import io
import math
import zipfile
from collections import Counter
from dataclasses import replace
from typing import IO, Any, NamedTuple

import numpy as np

from offline_linrl._util import Array, FileError, InputError
from offline_linrl._util.text import plain
from offline_linrl.data._tables.sources import archives
from offline_linrl.data._tables.sources.frames import from_frame
from offline_linrl.data._tables.sources.limits import check_size
from offline_linrl.data._tables.table import Table, listed

_ACTIONS = "action", "actions", "act", "acts"
_REWARDS = "reward", "rewards", "rew", "rews", "cost", "costs"
_OBSERVATIONS = "obs", "observation", "observations", "state", "states"


class Archive(NamedTuple):
    arrays: dict[str, Array]
    skipped: list[str]  # The arrays of Python objects, which are never unpickled.


class _Header(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]


def read_npz(data: bytes, origin: str) -> Archive:
    """The arrays of an .npz file, within the limit on unpacked size. A damaged file raises `FileError`."""
    arrays: dict[str, Array] = {}
    skipped: list[str] = []
    with archives.reporting_damage(origin), zipfile.ZipFile(io.BytesIO(data)) as archive:
        for member in archives.members(data, origin):
            name = member.removesuffix(".npy")
            with archive.open(member) as stream:
                header = _read_header(stream)
                if header.dtype.hasobject:
                    skipped.append(name)
                    continue
                _check_header(header, archive.getinfo(member).file_size - stream.tell(), name, origin)
                stream.seek(0)
                arrays[name] = np.lib.format.read_array(stream, allow_pickle=False)
    return Archive(arrays, skipped)


def _read_header(stream: IO[bytes]) -> _Header:
    version = np.lib.format.read_magic(stream)
    read = np.lib.format.read_array_header_1_0 if version == (1, 0) else np.lib.format.read_array_header_2_0
    shape, _, dtype = read(stream)
    return _Header(shape, dtype)


def _check_header(header: _Header, stored_bytes: int, name: str, origin: str) -> None:
    claimed_bytes = math.prod(header.shape) * max(header.dtype.itemsize, 1)
    if claimed_bytes > stored_bytes:
        raise FileError(
            f"{origin}: is damaged or cut short: array {name!r} claims the shape {header.shape}, which takes "
            f"{claimed_bytes:,} bytes, but holds {stored_bytes:,}. Write or copy it again."
        )


def read_arrays(data: bytes, origin: str) -> Table:
    """Each array with one row a decision is a column, or several."""
    import pandas as pd

    arrays, pickled = read_npz(data, origin)
    needed = [name for name in pickled if plain(name) in (*_ACTIONS, *_REWARDS, *_OBSERVATIONS)]
    if needed or (pickled and not arrays):
        raise FileError(
            f"{origin}: {listed(needed or pickled)} holds Python objects, which are never unpickled. Save arrays of "
            "numbers or text, as with .astype(float) or .astype(str)."
        )
    rows = _count_decisions(arrays)
    usable = {name: array for name, array in arrays.items() if array.ndim and len(array) == rows and array.size}
    others = [name for name in arrays if name not in usable]
    if longer := [name for name in others if arrays[name].ndim and len(arrays[name]) > rows]:
        raise InputError(
            f"{origin}: each array needs one row for each of {rows:,} decisions, but {longer[0]!r} has "
            f"{len(arrays[longer[0]]):,}. Save the observations before and after each step as obs and next_obs."
        )
    check_size(origin, rows, sum(array.size // rows for array in usable.values()))
    parts = {name: _as_columns(name, array) for name, array in usable.items()}
    table = from_frame(pd.concat(parts.values(), axis=1) if parts else pd.DataFrame(), origin)
    notes = list(table.notes)
    if others:
        notes.append(f"Arrays that do not have one row a decision were skipped: {listed(others)}.")
    if pickled:
        notes.append(f"Arrays of Python objects, which are never unpickled, were skipped: {listed(pickled)}.")
    spread = {name: list(part.columns) for name, part in parts.items() if part.shape[1] > 1}
    return replace(table, spread=spread, notes=tuple(notes))


def _count_decisions(arrays: dict[str, Array]) -> int:
    """The length of the actions, or else of the rewards, or else the commonest length."""
    lengths = {plain(name): len(array) for name, array in arrays.items() if array.ndim}
    for name in (*_ACTIONS, *_REWARDS):
        if name in lengths:
            return lengths[name]
    counts = Counter(lengths.values())
    like_actions = [length for name, length in lengths.items() if name.startswith("act") and counts[length] > 1]
    return max(like_actions, default=0) or max(counts, key=lambda length: (counts[length], length), default=0)


def _as_columns(name: str, array: Array) -> Any:
    import pandas as pd

    if fields := array.dtype.names:
        return pd.concat([_as_columns(f"{name}_{field}", array[field]) for field in fields], axis=1)
    dtype = object if array.dtype.kind == "S" else array.dtype.newbyteorder("=")
    block = array.reshape(len(array), -1).astype(dtype, copy=False)
    width = block.shape[1]
    return pd.DataFrame(block, columns=[f"{name}_{i}" for i in range(width)] if width > 1 else [name])
