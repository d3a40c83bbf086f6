"""Errors, argument checks, array types, text and atomic writes."""

from offline_linrl._util.arrays import Array
from offline_linrl._util.errors import FileError, InputError, warn
from offline_linrl._util.files import PathLike

__all__ = ["Array", "FileError", "InputError", "PathLike", "warn"]
