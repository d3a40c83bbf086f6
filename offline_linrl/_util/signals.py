"""Ctrl-C and termination, at moments when they do no harm."""

import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_handlers: dict[int, Any] = {}  # Those that are held back.
_pending: list[int] = []


def _in_main_thread() -> bool:
    return threading.current_thread() is threading.main_thread()


@contextmanager
def held_back() -> Iterator[None]:
    """Put off Python's handlers until the block ends or calls `deliver`.

    An exception from one could leave half a row written, and h5py swallows those that meet its clean-up.
    """
    if _handlers or not _in_main_thread():
        yield
        return
    try:
        for number in _STOPS:
            if callable(handler := signal.getsignal(number)):
                _handlers[number] = handler
                signal.signal(number, lambda number, frame: _pending.append(number))
        yield
    finally:
        handlers = dict(_handlers)
        _handlers.clear()
        for number, handler in handlers.items():
            signal.signal(number, handler)
        _run(handlers)


def deliver() -> None:
    """Within `held_back`, handle now the signals that have come so far."""
    if _pending and _in_main_thread():
        _run(_handlers)


def _run(handlers: dict[int, Any]) -> None:
    numbers = dict.fromkeys(_pending)
    _pending.clear()
    for number in numbers:
        handlers[number](number, None)


@contextmanager
def exiting_cleanly() -> Iterator[None]:
    """Let termination unwind the stack, as Ctrl-C does, so that temporary files are removed."""
    abrupt = [number for number in _STOPS if _in_main_thread() and signal.getsignal(number) is signal.SIG_DFL]
    try:
        for number in abrupt:
            signal.signal(number, lambda number, frame: sys.exit(128 + number))
        yield
    finally:
        for number in abrupt:
            signal.signal(number, signal.SIG_DFL)
