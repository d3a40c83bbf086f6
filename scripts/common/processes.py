"""Spreading runs over processes, one a core."""

import os
import warnings
from concurrent.futures import ProcessPoolExecutor

from threadpoolctl import threadpool_limits


def hold_to_one_core() -> None:
    """Allow BLAS and OpenMP one thread each, in this process and in those that it starts."""
    os.environ.update(OPENBLAS_NUM_THREADS="1", OMP_NUM_THREADS="1")  # For libraries that are loaded later.
    threadpool_limits(1)  # For those that are loaded already.


def one_core_pool(processes: int | None = None, max_tasks_per_child: int | None = None) -> ProcessPoolExecutor:
    """Workers that each keep to one core and ignore warnings. By default there is one for each core."""
    return ProcessPoolExecutor(processes, initializer=_start_worker, max_tasks_per_child=max_tasks_per_child)


def _start_worker() -> None:
    hold_to_one_core()
    warnings.simplefilter("ignore")
