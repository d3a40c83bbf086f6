"""One progress bar for all work. It shows only on a terminal, and only once the work has taken a while.

Work is a tree of stages, each of which takes a share of what is left of the one around it. The time left follows from
the share that is done, so it is rough.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

_DELAY, _REFRESH = 0.7, 0.2  # Seconds.


@dataclass
class _Stage:
    description: str
    done: float  # These two are shares of all the work.
    end: float
    passes: int  # How many more loops are expected directly within it.


_stages: list[_Stage] = []


def _draw(finished: threading.Event, start: float) -> None:
    if finished.wait(_DELAY):
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, TaskProgressColumn

    columns: Any = "{task.description}", BarColumn(), TaskProgressColumn(), "{task.fields[left]}"
    with Progress(
        *columns, console=Console(stderr=True), transient=True, auto_refresh=False, redirect_stdout=False
    ) as bar:
        task = bar.add_task("", total=1, left="", visible=False)
        while not finished.is_set():
            for now in _stages[-1:]:
                seconds = (time.monotonic() - start) * (1 - now.done) / max(now.done, 0.05)
                left = f"about {seconds / 60:.0f} min left" if seconds > 100 else f"about {max(seconds, 1):.0f} s left"
                bar.update(task, description=now.description, completed=now.done, left=left, visible=True, refresh=True)
            finished.wait(_REFRESH)


@contextmanager
def stage(description: str | None, share: float | None = None, passes: int = 1) -> Iterator[_Stage | None]:
    """With no description it goes by that of the stage around it, and with no share it is one of that one's
    `passes`."""
    around = _stages[-1] if _stages else None
    shown = around or (description and sys.stderr and sys.stderr.isatty())
    if not shown or threading.current_thread() is not threading.main_thread():
        yield None
        return
    own, finished = _Stage(description or "", 0.0, 1.0, passes), threading.Event()
    drawer = None if around else threading.Thread(target=_draw, args=(finished, time.monotonic()), daemon=True)
    if around:
        share, around.passes = share or 1 / max(around.passes, 1.1), around.passes - 1
        own = _Stage(
            description or around.description, around.done, around.done + share * (around.end - around.done), passes
        )
    _stages.append(own)
    try:
        if drawer:
            drawer.start()
        yield own
    finally:
        _stages.pop()
        finished.set()
        if around:
            around.done = own.end
        elif drawer and drawer.is_alive():
            drawer.join()


@contextmanager
def progress(description: str | None, total: int) -> Iterator[Callable[[int], None]]:
    """A stage that is one loop. Gives a function to call with each amount of work done."""
    with stage(description) as own:
        unit = (own.end - own.done) / max(total, 1) if own else 0.0

        def advance(amount: int) -> None:
            if own:
                own.done = min(own.done + amount * unit, own.end)

        yield advance
