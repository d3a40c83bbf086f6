"""Opening datasets."""

import os
from collections.abc import Sequence
from typing import Any, TypeAlias

import h5py

from offline_linrl._checks import show
from offline_linrl._errors import FileError, InputError
from offline_linrl._files import PathLike, as_path
from offline_linrl.data import _minari
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._foreign import read_foreign
from offline_linrl.data._format import StoredEpisodes

Data: TypeAlias = Dataset | PathLike | Sequence[Dataset | PathLike]

_LOAD_BYTES = 2**28


def is_dataset(path: PathLike) -> bool:
    """Whether a path is for `load_dataset` rather than for `read_log`."""
    source = as_path(path)
    if _minari.find(source) is not None or source.suffix.lower() in (".h5", ".hdf5"):
        return True
    return source.is_file() and bool(h5py.is_hdf5(source))


def open_dataset(path: PathLike, load_bytes: int = 0) -> Dataset:
    """A dataset that stays on disk if it is larger than `load_bytes`. Other tools' formats are read whole."""
    source = as_path(path)
    if (folder := _minari.find(source)) is not None:
        return _minari.read_minari(folder)
    try:
        stored = StoredEpisodes(source, load_bytes)
    except FileError:
        if (foreign := read_foreign(source)) is None:
            raise
        return foreign
    return Dataset(stored.header, [stored.loaded or stored])


def load_dataset(path: PathLike) -> Dataset:
    """Open a dataset file, a D4RL or d3rlpy file, or a Minari dataset by its folder or local id.

    Of a dataset file, up to 256 MB are read and checked at once; a larger one is read as it is used.
    """
    return open_dataset(path, _LOAD_BYTES)


def as_dataset(data: Any, name: str = "dataset") -> Dataset:
    """Accept a dataset, the path of one, or a list of either."""
    if isinstance(data, Dataset):
        return data
    if isinstance(data, str | os.PathLike):
        return open_dataset(data)
    if isinstance(data, list | tuple) and data:
        return Dataset.join(as_dataset(item, name) for item in data)
    raise InputError(
        f"{name} must be a Dataset, a path or a list of them, but is {show(data)}. Make one with ol.collect, "
        "ol.Dataset.from_arrays or ol.read_log."
    )
