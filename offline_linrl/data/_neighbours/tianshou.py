"""Tianshou's replay buffers, loaded or written by `save_hdf5`. That file holds the buffer's attributes by name."""

from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from offline_linrl._util import Array, InputError, checks
from offline_linrl.data._neighbours import limits, nested, rings
from offline_linrl.data._neighbours.flags import Flags, reconciled
from offline_linrl.data._neighbours.nested import Nested
from offline_linrl.data._neighbours.rings import Ring
from offline_linrl.data._neighbours.steps import Steps, are_amounts, check_rows
from offline_linrl.data._storage.hdf5 import Reader

_FLAGS = ("terminated", "truncated", "done", "info/TimeLimit.truncated")
_COLUMNS = ("obs", "act", "rew", "obs_next", "info/action_mask", *_FLAGS)
_COUNTERS = ("_size", "_insertion_idx", "_index")  # `_index` is the older name.
_COUNTER_ARRAYS = ("last_index", "_offset", "_lengths")
_MAX_DEPTH = 32  # Of observations within observations.

_MAYBE_SCALED = (
    "Tianshou stores amounts as its policy gave them, before they were bounded and scaled for the environment. So the "
    "dataset's actions may not be in the environment's units. To convert them, set "
    "buffer.act[:] = policy.map_action(buffer.act) first."
)


def is_buffer(value: Any) -> bool:
    return hasattr(value, "_meta") and hasattr(value, "maxsize")


def from_buffer(buffer: Any) -> Steps:
    # Hindsight replay leaves made-up goals and rewards in the last sample's rows.
    if hasattr(buffer, "_restore_cache"):
        buffer._restore_cache()
    entries = {name: _entry(buffer._meta, name) for name in _COLUMNS}
    columns = {name: column for name, column in entries.items() if column is not None}
    counters = {name: getattr(buffer, name) for name in (*_COUNTERS, *_COUNTER_ARRAYS) if hasattr(buffer, name)}
    return _steps(columns, _rings(counters, columns))


def _entry(batch: Any, path: str) -> Nested | None:
    """A part of a Batch as arrays; None if it is absent or empty."""
    for key in path.split("/"):
        if not hasattr(batch, "keys") or key not in batch:
            return None
        batch = batch[key]
    return _as_arrays(batch)


def _as_arrays(batch: Any) -> Nested | None:
    if not hasattr(batch, "keys"):
        return np.asarray(batch.detach().cpu() if hasattr(batch, "detach") else batch)
    parts = {key: _as_arrays(batch[key]) for key in sorted(batch.keys())}
    return {key: part for key, part in parts.items() if part is not None} or None


def from_file(reader: Reader) -> Steps | None:
    """None if the file has another layout."""
    if not isinstance(reader.node("_meta"), h5py.Group):
        return None
    entries = {name: _stored(reader, f"_meta/{name}", set()) for name in _COLUMNS}
    columns = {name: column for name, column in entries.items() if column is not None}
    counters = {name: reader.file.attrs[name] for name in _COUNTERS if name in reader.file.attrs}
    arrays = [name for name in _COUNTER_ARRAYS if reader.node(name) is not None]
    limits.check_columns(reader, map(reader.column, arrays))
    counters |= {name: reader.array(name) for name in arrays}
    filled = _rings(counters, columns)
    limits.check_columns(reader, (array for _, array in nested.arrays_in(columns)), sum(ring.size for ring in filled))
    return _steps(columns, filled)


def _stored(reader: Reader, path: str, visited: set[Any]) -> Nested | None:
    """A part of a stored Batch, with its arrays not yet read; None if it is absent or empty."""
    node = reader.node(path)
    if node is None:
        return None
    if isinstance(node, h5py.Group):
        if node in visited or path.count("/") > _MAX_DEPTH:
            raise reader.refuse(f"{path!r} is nested in itself, or over {_MAX_DEPTH} deep. Write the file again")
        visited.add(node)
        parts = {key: _stored(reader, f"{path}/{key}", visited) for key in sorted(node)}
        return {key: part for key, part in parts.items() if part is not None} or None
    if node.attrs.get("__data_type__", "ndarray") not in ("ndarray", "Tensor"):
        raise reader.refuse(
            f"{path!r} is pickled, and nothing is ever unpickled. If you trust the file, load it yourself with "
            "ReplayBuffer.load_hdf5, and pass the loaded buffer"
        )
    return reader.column(path)


def _rings(counters: Mapping[str, Any], columns: Mapping[str, Nested]) -> list[Ring]:
    if not columns:
        return rings.filled([])
    if missing := [name for name in ("obs", "act", "rew") if name not in columns]:
        raise InputError(f"Tianshou's buffer needs obs, act and rew, but this lacks {missing[0]}.")
    if isinstance(columns["act"], dict):
        raise InputError(f"An action must be a number or an array, but these have the parts {list(columns['act'])}.")
    if isinstance(columns["rew"], dict) or columns["rew"].ndim == 0 or columns["rew"].size != len(columns["rew"]):
        raise InputError(
            f"A buffer must hold one agent's rewards, but rew has the shape {nested.shapes(columns['rew'])}. For a "
            "game, play it with ol.collect, or give a table to read_log."
        )
    capacity = len(columns["rew"])
    check_rows(dict(columns), capacity, single=_FLAGS)
    if "_offset" in counters:
        return rings.filled(_sub_buffers(counters, capacity))
    size = checks.integer("The buffer's size", counters.get("_size", capacity), 0, capacity)
    next_row = checks.integer("Its next row", counters.get("_insertion_idx", counters.get("_index", 0)), 0, size)
    # `from_data` fills a buffer without moving `last_index`.
    was_added_to = "last_index" in counters and counters["last_index"][0] == (next_row - 1) % capacity
    return rings.filled([Ring(0, size, next_row % max(size, 1), wrapped=size == capacity and was_added_to)])


def _sub_buffers(counters: Mapping[str, Any], capacity: int) -> list[Ring]:
    """A vector buffer has one for each environment."""
    starts = counters["_offset"].tolist()
    stops = [*starts[1:], capacity]
    sub_buffers = []
    for start, stop, size, newest in zip(starts, stops, counters["_lengths"], counters["last_index"], strict=True):
        start = checks.integer("A sub-buffer's offset", start, 0, capacity)
        size = checks.integer("A sub-buffer's size", size, 0, stop - start)
        is_full = size > 0 and size == stop - start
        sub_buffers.append(Ring(start, size, (int(newest) + 1 - start) % size if is_full else 0, wrapped=is_full))
    return sub_buffers


def _steps(stored: dict[str, Nested], filled: list[Ring]) -> Steps:
    columns = nested.mapped(lambda column: rings.in_time_order(column, filled), stored)
    return Steps(
        tool="Tianshou",
        observations=columns["obs"],
        actions=columns["act"],
        rewards=columns["rew"],
        flags=_flags(columns),
        next_observations=columns.get("obs_next"),
        newest=rings.newest_rows(filled),
        doubtful_starts=rings.doubtful_starts(filled),
        mask_key="mask" if isinstance(columns["obs"], dict) and "mask" in columns["obs"] else "action_mask",
        next_masks=columns.get("info/action_mask"),
        warnings=(_MAYBE_SCALED,) if are_amounts(columns["act"]) else (),
    )


def _flags(columns: Mapping[str, Array]) -> Flags:
    """Buffers from before Gymnasium have only `done`, and tell of a time limit in `info`."""
    flags = {name: columns[name].ravel() != 0 for name in _FLAGS if name in columns}
    if "done" not in flags and "terminated" not in flags:
        raise InputError("Tianshou's buffer needs the flags terminated or done, but this has neither.")
    never = np.zeros(len(columns["rew"]), bool)
    truncated = flags.get("truncated", flags.get("info/TimeLimit.truncated", never))
    terminated = flags["terminated"] if "terminated" in flags else flags["done"] & ~truncated
    return reconciled(terminated, truncated, flags.get("done", terminated | truncated), "done")
