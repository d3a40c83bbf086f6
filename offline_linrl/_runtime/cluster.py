"""The few things that we ask of a Dask cluster."""

import time
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from offline_linrl._util import FileError, InputError
from offline_linrl._util.checks import show

_CONNECT_SECONDS = 10
_LOOK_SECONDS = 1.0  # Between looks at which workers are alive.
_PATIENCE_SECONDS = 300.0  # With no worker at all.


def workers(client: Any) -> list[str]:
    """The addresses of the client's workers."""
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise InputError(f"client must be a dask.distributed.Client, but is {show(client)}.")
    addresses = sorted(client.nthreads())
    if not addresses:
        raise InputError("The cluster has no workers. Start some, or wait with client.wait_for_workers(n).")
    return addresses


@contextmanager
def pickling() -> Iterator[None]:
    """Explains a failure to pickle."""
    try:
        yield
    except Exception as error:
        raise InputError(
            f"All that goes to a cluster must be picklable, but: {error}. Use an environment, policy and features "
            "that hold no open files, processes or locks."
        ) from error


def packed(function: Callable[..., Any]) -> bytes:
    """A function and all that it refers to, for `call`. Users' own files travel by value."""
    import cloudpickle

    with pickling():
        return bytes(cloudpickle.dumps(function))


def call(function: bytes, *arguments: Any) -> Any:
    """On a worker: run what the client packed."""
    import pickle

    return pickle.loads(function)(*arguments)


def in_order(client: Any, code: bytes, items: Iterable[Any]) -> Iterator[Any]:
    """A `packed` function's result for each item. Only a few are under way at once, so results never pile up."""
    workers(client)  # Checks the client.
    most_pending = 3 * sum(client.nthreads().values())
    pending: deque[Any] = deque()
    for item in items:
        pending.append(client.submit(call, code, item, pure=False))
        if len(pending) >= most_pending:
            yield _result(client, pending.popleft())
    while pending:
        yield _result(client, pending.popleft())


def _result(client: Any, future: Any) -> Any:
    """As `future.result()`, but it does not wait for good on a cluster with no workers."""
    for _ in _watch(client, [future]):
        pass
    return future.result()


def _watch(client: Any, futures: list[Any]) -> Iterator[list[str]]:
    """Until the futures are done, give the living workers now and then. The caller may replace futures meanwhile."""
    from distributed import wait

    last_alive = time.monotonic()
    while True:
        with suppress(TimeoutError):
            wait(futures, _LOOK_SECONDS)
            return
        living = sorted(client.nthreads())
        if living:
            last_alive = time.monotonic()
            yield living
        elif time.monotonic() - last_alive > _PATIENCE_SECONDS:
            raise FileError(
                f"The cluster has had no workers for {_PATIENCE_SECONDS:g} s. Start some, and run this again."
            )


class Spread:
    """Objects that stay on the workers, one on each. One whose worker dies is made again on another."""

    def __init__(self, client: Any, recipes: Iterable[Callable[[], Any]]) -> None:
        self.client = client
        self.recipes = [packed(recipe) for recipe in recipes]
        living = workers(client)
        self.homes = [living[i % len(living)] for i in range(len(self.recipes))]
        self.futures = [self._make(i) for i in range(len(self.recipes))]

    def _make(self, i: int) -> Any:
        """The future of the i-th object, which is made at its home if that worker lives."""
        return self.client.submit(call, self.recipes[i], pure=False, workers=[self.homes[i]], allow_other_workers=True)

    def map(self, function: Callable[[Any], Any]) -> list[Any]:
        """The function's result for each of the objects."""
        code = packed(function)
        client = self.client
        results = [client.submit(call, code, future, pure=False) for future in self.futures]
        for living in _watch(client, results):
            # Dask moves such a task only if another worker is there when its own dies. Else it waits for good.
            stranded = [i for i, home in enumerate(self.homes) if home not in living and not self.futures[i].done()]
            for i in stranded:
                self.homes[i] = min(living, key=self.homes.count)
                self.futures[i] = self._make(i)
                results[i] = client.submit(call, code, self.futures[i], pure=False)
        return list(client.gather(results))


@contextmanager
def connect(address: str | None) -> Iterator[Any]:
    """A client of the scheduler at an address; None if there is no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError('A cluster needs Dask. Install it: pip install "offline-linrl[dask]".') from error
    try:
        client = Client(address, timeout=_CONNECT_SECONDS)
    except (OSError, ValueError) as error:
        raise FileError(f"No Dask scheduler answers at {address} ({error}). Check the address.") from error
    with client:
        yield client
