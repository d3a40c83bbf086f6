"""Writing a file without ever damaging the one that is there."""

import os
import secrets
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from offline_linrl._util.checks import show
from offline_linrl._util.errors import FileError, InputError, OfflineLinRLError
from offline_linrl._util.signals import held_back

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
def _writing_errors(target: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if isinstance(error, OfflineLinRLError):
            raise
        cause = os.strerror(error.errno) if error.errno else " ".join(str(error).split())
        raise FileError(f"{target}: could not be written ({cause}). Any earlier file is unchanged.") from error


def _beside(destination: Path) -> Path:
    return destination.with_name(f".{destination.name[:100]}.{secrets.token_hex(4)}.tmp")


def _flush(path: Path) -> None:
    with path.open("rb+") as written:
        os.fsync(written.fileno())


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Give a temporary path to write, and rename it to `path` only if all went well."""
    target = as_path(path)
    check_writable(target)
    destination = target.resolve()
    temporary = _beside(destination)
    with _writing_errors(target):
        try:
            temporary.touch(exist_ok=False)
            yield temporary
            _flush(temporary)
            if destination.exists():
                temporary.chmod(destination.stat().st_mode)
            os.replace(temporary, destination)
        finally:
            with held_back():
                if temporary.exists():
                    temporary.unlink()


@contextmanager
def replacing_folder(target: Path) -> Iterator[Path]:
    """Give a temporary folder to fill, and put it in place of `target` only if all went well."""
    destination = target.resolve()
    scratch = _beside(destination)
    new, old = scratch / "new", scratch / "old"
    with _writing_errors(target):
        try:
            new.mkdir(parents=True)
            yield new
            for path in filter(Path.is_file, new.rglob("*")):
                _flush(path)
            with held_back():
                if destination.exists():
                    os.replace(destination, old)
                os.replace(new, destination)
        finally:
            with held_back():
                if old.exists() and not destination.exists():
                    old.rename(destination)
                shutil.rmtree(scratch, ignore_errors=True)


def write_file(path: PathLike, content: str | bytes) -> None:
    with replacing(path) as temporary:
        temporary.write_bytes(content.encode() if isinstance(content, str) else content)
