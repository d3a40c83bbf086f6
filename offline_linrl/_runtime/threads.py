"""Spreading work that releases the GIL over the cores.

We use as many threads as BLAS is allowed, and hold BLAS to one while they run. So OPENBLAS_NUM_THREADS,
threadpoolctl and the limits that joblib and Dask set all apply to us too.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_may_share = ContextVar("may_share", default=True)


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@cache
def _blas() -> Any:
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


@cache
def _openmp() -> Any:
    import sklearn  # noqa: F401  It loads the OpenMP library, which the controller must find.
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="openmp")


@contextmanager
def without_openmp() -> Iterator[None]:
    """For scikit-learn's trees. Their threads meet at every node, which takes many times as long on busy cores."""
    with _openmp().limit(limits=1):
        yield


class _Team:
    """Our threads. While any call of ours has them, BLAS has one, since its idle threads would spin on our cores."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._size = 1
        self._blas_limit: Any = None

    @contextmanager
    def held(self) -> Iterator[int]:
        """Gives the number of threads: as many as BLAS had before the first holder came."""
        with self._lock:
            if not self._holders:
                self._size = min([cores(), *(library.num_threads for library in _blas().lib_controllers)])
                self._blas_limit = _blas().limit(limits=1)
            self._holders += 1
        try:
            yield self._size
        finally:
            with self._lock:
                self._holders -= 1
                if not self._holders:
                    self._blas_limit.restore_original_limits()


@cache
def _team(process: int) -> _Team:
    return _Team()


@cache
def _pool(process: int, size: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so each process has its own pool."""
    return ThreadPoolExecutor(size, "offline-linrl")


def in_place_of_blas() -> AbstractContextManager[int]:
    """For a long piece of work whose large steps all go through `each`."""
    return _team(os.getpid()).held()


@contextmanager
def only_if(is_safe: bool) -> Iterator[None]:
    """Unless it is safe, all work within stays in the calling thread."""
    token = _may_share.set(is_safe and _may_share.get())
    try:
        yield
    finally:
        _may_share.reset(token)


def slices(n: int, size: int, even: bool = False) -> list[slice]:
    """range(n) in equal pieces of at most about `size`; with `even`, in one piece or an even number."""
    count = -(-n // max(size, 1))
    count += even and 1 < count < n and count % 2
    return [slice(n * i // count, n * (i + 1) // count) for i in range(count)]


def each(function: Callable[[T], R], items: Sequence[T], threaded: bool = True) -> list[R]:
    """The function's results, in order. The caller works through the items, and any idle thread joins in."""
    if not (threaded and _may_share.get()) or len(items) < 2:
        return [function(item) for item in items]
    results: list[Any] = [None] * len(items)
    left = iter(range(len(items)))

    def work() -> None:
        try:
            for index in left:
                results[index] = function(items[index])
        finally:
            for _ in left:  # After an error or Ctrl-C, the other threads find nothing more to do.
                pass

    with in_place_of_blas() as size:
        helpers = [_pool(os.getpid(), size).submit(work) for _ in range(min(size, len(items)) - 1)]
        try:
            work()
        finally:
            started = [helper for helper in helpers if not helper.cancel()]
            wait(started)
    for helper in started:
        helper.result()
    return results
