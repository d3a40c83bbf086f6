"""Which tool an object, a file or a folder comes from, and its dataset."""

from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from offline_linrl._util import Array, InputError
from offline_linrl._util.errors import OfflineLinRLError, damaged
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._neighbours import d4rl, imitation, stable_baselines, tianshou
from offline_linrl.data._neighbours.pickles import zipped_names
from offline_linrl.data._neighbours.steps import Steps, to_dataset
from offline_linrl.data._storage import hdf5

_OBJECTS: dict[Callable[[Any], bool], Callable[[Any], Steps]] = {
    tianshou.is_buffer: tianshou.from_buffer,
    stable_baselines.is_buffer: stable_baselines.from_buffer,
    imitation.is_transitions: imitation.from_transitions,
    imitation.is_trajectories: imitation.from_trajectories,
}


def is_loaded_buffer(value: Any) -> bool:
    """Whether an object is another tool's buffer or trajectories. A table may have columns of the same names."""
    is_table = hasattr(type(value), "columns") or hasattr(value, "columns")  # The first asks nothing of a lazy frame.
    return not is_table and any(recognises(value) for recognises in _OBJECTS)


def read_buffer(value: Any) -> Dataset:
    read = next(read for recognises, read in _OBJECTS.items() if recognises(value))
    try:
        return to_dataset(read(value))
    except OfflineLinRLError:
        raise
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise InputError(
            f"The arrays of this {type(value).__name__} do not fit together ({error}). Give its rows to "
            "Dataset.from_arrays."
        ) from error


def read_hdf5(path: Path) -> Dataset | None:
    """None for one of our own files, or one of no known layout."""
    broken_rule: InputError | None = None
    with hdf5.reading(path) as reader:
        if reader.kind() is not None:
            return None
        try:
            steps = tianshou.from_file(reader) or d4rl.from_file(reader)
        except InputError as error:  # Raised in here, it would be reported as damage.
            broken_rule = error
    with _naming(path):
        if broken_rule is not None:
            raise broken_rule
        return None if steps is None else to_dataset(steps)


def read_folder(path: Path) -> Dataset:
    with _naming(path):
        return to_dataset(imitation.from_folder(path))


def may_be_archive(path: Path) -> bool:
    """Whether a file is an .npz whose arrays are named as a tool's are. No array is read."""
    names = {name.removesuffix(".npy") for name in zipped_names(path) if name.endswith(".npy")}
    return names >= set(imitation.REQUIRED) or names >= set(stable_baselines.REQUIRED)


def is_table(arrays: Mapping[str, Array], pickled: Collection[str]) -> bool:
    """Whether the arrays of an .npz are rightly read with one row a step."""
    if stable_baselines.has_layout(arrays, pickled):
        return stable_baselines.is_also_table(arrays)
    return not imitation.has_layout(arrays, pickled)


def read_archive(arrays: Mapping[str, Array], pickled: Collection[str], path: Path) -> Dataset | None:
    """None if the arrays of an .npz have no known layout."""
    with _naming(path):
        if stable_baselines.has_layout(arrays, pickled):
            return to_dataset(stable_baselines.from_arrays(arrays, pickled))
        if imitation.has_layout(arrays, pickled):
            return to_dataset(imitation.from_arrays(arrays, pickled))
    return None


@contextmanager
def _naming(path: Path) -> Iterator[None]:
    """Put the path before an error, and report whatever else goes wrong as damage."""
    try:
        yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error
    except (OfflineLinRLError, MemoryError):
        raise
    except Exception as error:  # json, Arrow, h5py and NumPy each fail in their own way on damaged input.
        raise damaged(path, "the dataset", error) from error
