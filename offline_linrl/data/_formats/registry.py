"""Which format a path has, to read a dataset from it or to write one."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeAlias

import h5py

from offline_linrl._display import progress
from offline_linrl._util import FileError, InputError, PathLike, checks
from offline_linrl._util.checks import show
from offline_linrl._util.files import as_path
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._formats import minari
from offline_linrl.data._formats.table import as_frame
from offline_linrl.data._header import Header
from offline_linrl.data._neighbours.opening import is_loaded_buffer, read_buffer, read_hdf5
from offline_linrl.data._storage.episodes import StoredEpisodes
from offline_linrl.data._tables import buffers
from offline_linrl.data._tables.logs import read_as_requested
from offline_linrl.data._tables.roles.request import Request
from offline_linrl.data._tables.sources.files import is_frame
from offline_linrl.data._tables.sources.writing import FORMATS, write_table

Data: TypeAlias = Dataset | PathLike | Sequence[Dataset | PathLike] | Any  # Or a table, or another tool's buffer.

_LOAD_BYTES = 2**28


def is_dataset(path: PathLike) -> bool:
    """Whether a path is for `load_dataset` rather than for `read_log`."""
    source = as_path(path)
    if minari.find(source) is not None or source.suffix.lower() in (".h5", ".hdf5"):
        return True
    return (source.is_file() and bool(h5py.is_hdf5(source))) or buffers.is_buffer(source)


def open_dataset(path: PathLike, load_bytes: int = 0) -> Dataset:
    """A dataset that stays on disk if it is larger than `load_bytes`. Other tools' formats are read whole."""
    source = as_path(path)
    if (folder := minari.find(source)) is not None:
        return minari.read_minari(folder)
    try:
        stored = StoredEpisodes(source, load_bytes)
    except FileError:
        if (foreign := buffers.open_buffer(source) or read_hdf5(source)) is None:
            raise
        return foreign
    return Dataset(stored.header, [stored.loaded or stored])


def load_dataset(path: PathLike | Any) -> Dataset:
    """Open a dataset file, or another tool's data.

    That is a file of D4RL, d3rlpy, imitation, Stable-Baselines3 or Tianshou; a Minari dataset, by its folder or local
    id; or a loaded replay buffer or list of trajectories. Nothing is unpickled: load a pickled buffer yourself, if you
    trust it, and pass the object.

    Of a dataset file, up to 256 MB are read and checked at once; a larger one is read as it is used.
    """
    if is_loaded_buffer(path):
        return read_buffer(path)
    if not isinstance(path, str | os.PathLike):
        raise InputError(
            f"load_dataset takes a path, a replay buffer or a list of trajectories, but got {show(path)}. For a table, "
            "use read_log; for arrays, Dataset.from_arrays."
        )
    return open_dataset(path, _LOAD_BYTES)


def as_dataset(data: Any, name: str = "dataset", like: Header | None = None, **options: Any) -> Dataset:
    """Accept a dataset, a table, a buffer, the path of one, or a list. A table is read as by `read_like`."""
    if isinstance(data, Dataset):
        return data
    if is_loaded_buffer(data):
        return read_buffer(data)
    if is_frame(data) or (isinstance(data, str | os.PathLike) and not is_dataset(data)):
        return read_like(data, like, **options)
    if isinstance(data, str | os.PathLike):
        return open_dataset(data)
    if isinstance(data, list | tuple) and data:
        return Dataset.join(as_dataset(item, name, like, **options) for item in data)
    raise InputError(
        f"{name} must be a Dataset, a table, a path or a list of them, but is {show(data)}. Make one with ol.collect, "
        "ol.Dataset.from_arrays or ol.read_log."
    )


def read_like(table: Any, like: Header | None, **options: Any) -> Dataset:
    """Read a table as an earlier log was read, but for the options that are given now."""
    if like is None or (reading := like.spaces.present.reading) is None:
        return read_as_requested(table, Request(**options))
    keeps_actions = not (like.spaces.amounts or {"action", "second_action", "stages"} & set(options))
    actions = tuple(side.space for side in like.spaces.actions) if keeps_actions else ()
    return read_as_requested(table, Request.repeating(reading, actions, **options))


@progress.stage("Exporting", 1.0)
def export_dataset(dataset: Data, path: PathLike, *, format: str | None = None) -> None:
    """Write a dataset as "csv", "tsv", "parquet" or "minari", and warn of what the format cannot hold.

    By default the format follows the name: its extension, or Minari for a folder named like "lake-v0".
    An existing file or Minari dataset is replaced only once the new one is complete.
    """
    data = as_dataset(dataset)
    target = as_path(path)
    format = chosen_format(target, format)
    if format == "minari":
        minari.write_minari(data, target)
    else:
        write_table(as_frame(data), target, format)


def chosen_format(path: Path, format: str | None) -> str:
    if format is not None:
        return str(checks.choice("format", format, ("csv", "tsv", "parquet", "minari")))
    implied = "minari" if minari.ID.fullmatch(path.name) else FORMATS.get(path.suffix.lower())
    if implied is None:
        raise InputError(
            f"The name must end in .csv, .tsv or .parquet, or for Minari in a version such as -v0, but is "
            f"{path.name!r}. Rename it, or set format (--format)."
        )
    return implied
