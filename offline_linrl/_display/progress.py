"""One progress bar for all work. It shows only on a terminal, and only once the work has taken a while.

Work is a tree of stages, each of which takes a share of what is left of the one around it. The time left follows from
the share that is done, so it is rough.
"""

import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

_DELAY, _REFRESH = 0.7, 0.2  # Seconds.


@dataclass
class _Stage:
    description: str
    done: float  # These two are shares of all the work.
    end: float
    passes: int  # How many more loops are expected directly within it.

    def begin_inner(self, description: str | None, share: float | None, passes: int) -> "_Stage":
        """The next stage within this one, which takes a share of what is left."""
        share = share or 1 / max(self.passes, 1.1)
        self.passes -= 1
        return _Stage(description or self.description, self.done, self.done + share * (self.end - self.done), passes)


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
            for innermost in _stages[-1:]:
                seconds = (time.monotonic() - start) * (1 - innermost.done) / max(innermost.done, 0.05)
                left = f"about {seconds / 60:.0f} min left" if seconds > 100 else f"about {max(seconds, 1):.0f} s left"
                bar.update(
                    task,
                    description=innermost.description,
                    completed=innermost.done,
                    left=left,
                    visible=True,
                    refresh=True,
                )
            finished.wait(_REFRESH)


@contextmanager
def _bar() -> Iterator[None]:
    """Draw the bar from another thread until the block ends."""
    finished = threading.Event()
    drawer = threading.Thread(target=_draw, args=(finished, time.monotonic()), daemon=True)
    try:
        drawer.start()
        yield
    finally:
        finished.set()
        if drawer.is_alive():
            drawer.join()


@contextmanager
def stage(description: str | None, share: float | None = None, passes: int = 1) -> Iterator[_Stage | None]:
    """A part of the work, or None if no bar is shown.

    With no description it goes by that of the stage around it, and with no share it is one of that one's `passes`.
    """
    outer = _stages[-1] if _stages else None
    starts_bar = description and sys.stderr and sys.stderr.isatty()
    if not (outer or starts_bar) or threading.current_thread() is not threading.main_thread():
        yield None
        return
    current = outer.begin_inner(description, share, passes) if outer else _Stage(description or "", 0.0, 1.0, passes)
    _stages.append(current)
    try:
        with nullcontext() if outer else _bar():
            yield current
    finally:
        _stages.pop()
        if outer:
            outer.done = current.end


@contextmanager
def progress(description: str | None, total: int) -> Iterator[Callable[[int], None]]:
    """A stage that is one loop. Gives a function to call with each amount of work done."""
    with stage(description) as loop:
        unit = (loop.end - loop.done) / max(total, 1) if loop else 0.0

        def advance(amount: int) -> None:
            if loop:
                loop.done = min(loop.done + amount * unit, loop.end)

        yield advance
