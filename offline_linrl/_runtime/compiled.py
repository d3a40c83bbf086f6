"""Compiling kernels. Import this, and the modules that use it, only where a kernel is about to run."""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


def kernel(**options: Any) -> Callable[[F], F]:
    """Compile on first use, release the GIL, and keep the result on disk where a folder can be written."""

    def compile_(function: F) -> F:
        try:
            return cast(F, numba.njit(nogil=True, cache=True, error_model="numpy", **options)(function))
        except RuntimeError:
            return cast(F, numba.njit(nogil=True, error_model="numpy", **options)(function))

    return compile_
