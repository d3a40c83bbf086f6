"""Writing a file without ever damaging the one that is there."""

import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from offline_linrl._util.checks import show
from offline_linrl._util.errors import FileError, InputError, OfflineLinRLError

PathLike: TypeAlias = str | os.PathLike[str]


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"A path must be text or a Path, but is {show(path)}.")
    return Path(path).expanduser()


def check_readable(path: Path) -> None:
    if not path.is_file():
        raise FileError(f"{path}: {'is a folder, not a file' if path.is_dir() else 'no such file'}. Check the path.")
    if not path.stat().st_size:
        raise FileError(f"{path}: the file is empty. Write or copy it again.")


def check_writable(path: Path) -> None:
    if path.exists() and not path.is_file():
        raise FileError(f"{path}: is a folder or a device. Give the name of a file.")
    if not path.parent.is_dir():
        raise FileError(f"{path}: the folder {path.parent} does not exist. Create it first.")


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a temporary path to write, and rename it to `path` only if all went well."""
    target = as_path(path)
    check_writable(target)
    destination = target.resolve()
    temporary = destination.with_name(f".{destination.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        temporary.touch(exist_ok=False)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        if destination.exists():
            temporary.chmod(destination.stat().st_mode)
        os.replace(temporary, destination)
    except OSError as error:
        if isinstance(error, OfflineLinRLError):
            raise
        cause = os.strerror(error.errno) if error.errno else " ".join(str(error).split())
        raise FileError(f"{target}: could not be written ({cause}). Any earlier file is unchanged.") from error
    finally:
        if temporary.exists():
            temporary.unlink()
