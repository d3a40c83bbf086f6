"""Spreading work that releases the GIL over the cores.

We use as many threads as BLAS is allowed, and hold BLAS to one while they run. So OPENBLAS_NUM_THREADS,
threadpoolctl and the limits that joblib and Dask set all apply to us too.
"""

import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from functools import cache
from typing import Any, TypeVar

T = TypeVar("T")
R = TypeVar("R")

_busy = threading.Lock()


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


@cache
def _pool(process: int) -> ThreadPoolExecutor:
    """A forked process has none of its parent's threads, so each process has its own pool."""
    return ThreadPoolExecutor(cores(), "offline-linrl")


def width() -> int:
    """How many threads to use."""
    return int(min([cores(), *(library.num_threads for library in _blas().lib_controllers)]))


def slices(n: int, size: int, even: bool = False) -> list[slice]:
    """range(n) in equal pieces of at most about `size`; with `even`, in one piece or an even number."""
    count = -(-n // max(size, 1))
    count += even and 1 < count < n and count % 2
    return [slice(n * i // count, n * (i + 1) // count) for i in range(count)]


def each(function: Callable[[T], R], items: Sequence[T], threaded: bool = True) -> list[R]:
    """The function's results, in order. A call from within another runs in its own thread alone."""
    count = min(len(items), width()) if threaded and len(items) > 1 else 1
    if count < 2 or not _busy.acquire(blocking=False):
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

    try:
        with _blas().limit(limits=1):
            helpers = [_pool(os.getpid()).submit(work) for _ in range(count - 1)]
            try:
                work()
            finally:
                wait(helpers)
        for helper in helpers:
            helper.result()
    finally:
        _busy.release()
    return results
