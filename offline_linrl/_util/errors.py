"""The errors and the warning that users can catch."""

import contextlib
import functools
import os
import sys
import warnings
from pathlib import Path
from types import FrameType


class OfflineLinRLError(Exception):
    """A mistake that the caller can mend. The message gives the rule, the value found and the remedy."""


class InputError(OfflineLinRLError, ValueError):
    """An argument, an environment or a dataset breaks a rule."""


class FileError(OfflineLinRLError, OSError):
    """A file cannot be read or written."""


class OfflineLinRLWarning(UserWarning):
    """A result was produced, but deserves a second look."""


def cause_of(error: Exception, longest: int = 300) -> str:
    """Another library's message, made fit to stand in brackets within one of ours."""
    return " ".join(str(error).split())[:longest].rstrip(".")


def damaged(path: Path, content: str, error: Exception) -> FileError:
    """The error for whatever went wrong in reading another tool's dataset."""
    cause = f"{error} is missing" if isinstance(error, KeyError) else " ".join(str(error).split())[:300]
    return FileError(f"{path}: {content} is damaged ({cause}). Write or copy it again.")


def warn(message: str) -> None:
    """Issue a warning that points at the first line outside this package and the decorators that it uses."""
    ours = str(Path(__file__).parents[1]) + os.sep, contextlib.__file__, functools.__file__
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(ours):
        frame = frame.f_back
        level += 1
    warnings.warn(message, OfflineLinRLWarning, stacklevel=level)
