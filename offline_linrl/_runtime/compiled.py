"""Compiling kernels. Import this, and the modules that use it, only where a kernel is about to run."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar, cast

import numba

F = TypeVar("F", bound=Callable[..., Any])


class _OptionalCache:
    """Numba's cache on disk, whose failures only cost a compile."""

    def __init__(self, cache: Any) -> None:
        self._cache = cache

    def __getattr__(self, name: str) -> Any:
        return getattr(self._cache, name)

    def load_overload(self, *arguments: Any) -> Any:
        try:
            return self._cache.load_overload(*arguments)
        except Exception:  # A damaged pickle fails in many ways.
            with suppress(Exception):
                self._cache.flush()
            return None

    def save_overload(self, *arguments: Any) -> None:
        with suppress(Exception):
            self._cache.save_overload(*arguments)


def kernel(**options: Any) -> Callable[[F], F]:
    """Compile on first use, release the GIL, and keep the result on disk if that works."""

    def compile_(function: F) -> F:
        compiled = numba.njit(nogil=True, error_model="numpy", **options)(function)
        with suppress(RuntimeError, OSError, AttributeError):  # No folder can be written, or compiling is turned off.
            compiled.enable_caching()
            compiled._cache = _OptionalCache(compiled._cache)
        return cast(F, compiled)

    return compile_
