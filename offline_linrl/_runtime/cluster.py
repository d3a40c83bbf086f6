"""The few things that we ask of a Dask cluster."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from offline_linrl._util import FileError, InputError
from offline_linrl._util.checks import show

_CONNECT_SECONDS = 10


def workers(client: Any) -> list[str]:
    """The addresses of the client's workers."""
    if not (hasattr(client, "submit") and hasattr(client, "nthreads")):
        raise InputError(f"client must be a dask.distributed.Client, but is {show(client)}.")
    addresses = sorted(client.nthreads())
    if not addresses:
        raise InputError("The cluster has no workers. Start some, or wait with client.wait_for_workers(n).")
    return addresses


def packed(function: Callable[..., Any]) -> bytes:
    """A function and all that it refers to, for `call`. Users' own files travel by value."""
    import cloudpickle

    try:
        return bytes(cloudpickle.dumps(function))
    except Exception as error:
        raise InputError(
            f"All that goes to a cluster must be picklable, but: {error}. Use an environment, policy and features "
            "that hold no open files, processes or locks."
        ) from error


def call(function: bytes, *arguments: Any) -> Any:
    """On a worker: run what the client packed."""
    import pickle

    return pickle.loads(function)(*arguments)


def in_order(client: Any, function: Callable[[Any], Any], items: Iterable[Any]) -> Iterator[Any]:
    """The function's result for each item. Only a few are under way at once, so results never pile up."""
    workers(client)
    window, code = 3 * sum(client.nthreads().values()), packed(function)
    pending: deque[Any] = deque()
    for item in items:
        pending.append(client.submit(call, code, item, pure=False))
        if len(pending) >= window:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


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
