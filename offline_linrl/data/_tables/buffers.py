"""Other tools' buffers and trajectories, which may be handed in where a table is expected."""

import inspect
import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from offline_linrl._util import FileError, InputError
from offline_linrl._util.files import as_path
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._neighbours import imitation, opening
from offline_linrl.data._neighbours.pickles import refuse_pickle
from offline_linrl.data._tables.sources.arrays import Archive, read_npz


def is_buffer(source: Any) -> bool:
    """Whether an object, an .npz file or a folder holds another tool's data that is no table. Pickles are refused."""
    if not isinstance(source, str | os.PathLike):
        return opening.is_loaded_buffer(source)
    path = as_path(source)
    if path.is_dir():
        return imitation.is_folder(path)
    if not path.is_file():
        return False
    refuse_pickle(path)
    return opening.may_be_archive(path) and not opening.is_table(*_archive(path))


def open_buffer(source: Any) -> Dataset | None:
    """None if the source has no known layout. A buffer that is a table too is read as a buffer."""
    if not isinstance(source, str | os.PathLike):
        return opening.read_buffer(source) if opening.is_loaded_buffer(source) else None
    path = as_path(source)
    if path.is_dir():
        return opening.read_folder(path) if imitation.is_folder(path) else None
    if not path.is_file():
        return None
    refuse_pickle(path)
    return opening.read_archive(*_archive(path), path) if opening.may_be_archive(path) else None


def in_place_of_table(source: Any, reader: Callable[..., Any], arguments: Mapping[str, Any]) -> Dataset | None:
    """The dataset, if the source that a reader of tables was called with is a buffer. No keyword applies to one."""
    if not is_buffer(source):
        return None
    for name, parameter in inspect.signature(reader).parameters.items():
        if parameter.kind is parameter.KEYWORD_ONLY and not _is_default(arguments[name], parameter.default):
            origin = source if isinstance(source, str | os.PathLike) else f"this {type(source).__name__}"
            raise InputError(
                f"{name} is for tables, but {origin} holds another tool's episodes. Leave it out, or use load_dataset."
            )
    return open_buffer(source)


def _is_default(value: Any, default: Any) -> bool:
    return value is default or (isinstance(value, str) and value == default)


def _archive(path: Path) -> Archive:
    try:
        return read_npz(path.read_bytes(), str(path))
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"{path}: could not be read ({error.strerror}). Check its permissions.") from error
