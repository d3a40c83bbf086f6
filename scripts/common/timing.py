"""Timing work by the wall clock, in this process or in a new one."""

import json
import os
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

Work = Callable[[], object]


class Stopwatch:
    """A context manager. Once its block has ended, `seconds` is how long that took."""

    seconds: float

    def __enter__(self) -> "Stopwatch":
        self._start = time.perf_counter()
        return self

    def __exit__(self, *exception: object) -> None:
        self.seconds = time.perf_counter() - self._start


def seconds_of(work: Work) -> float:
    with Stopwatch() as watch:
        work()
    return watch.seconds


def seconds_in_turns(works: Sequence[Work], rounds: int) -> np.ndarray:
    """(rounds, works) times. The works take turns, so that a busy spell of the machine slows them all alike."""
    return np.array([[seconds_of(work) for work in works] for _ in range(rounds)])


def least_seconds(*works: Work, rounds: int) -> np.ndarray:
    """The shortest time of each work."""
    return seconds_in_turns(works, rounds).min(axis=0)


def median_seconds(*works: Work, rounds: int = 5) -> np.ndarray:
    """The median time of each work. Where there are several rounds, one more comes first, to warm up."""
    if rounds > 1:
        seconds_in_turns(works, 1)
    return np.median(seconds_in_turns(works, rounds), axis=0)


class Usage(NamedTuple):
    """What some code took in a process of its own."""

    seconds: float  # Without the imports and the setup.
    megabytes: float  # The peak of resident memory, with them.
    outcome: str = ""  # What the code assigned to `outcome`.


_PROGRAM = """
import json, time
import gymnasium as gym, offline_linrl as ol
outcome = ""
{setup}
start = time.perf_counter()
{code}
seconds = time.perf_counter() - start
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(json.dumps([seconds, int(peak.split()[1]) * 1024 / 1e6, outcome]))
"""


def in_new_process(code: str, setup: str = "", **variables: str) -> Usage:
    """Run code that may use `gym` and `ol`, with these further environment variables. It needs Linux."""
    command = [sys.executable, "-W", "ignore", "-c", _PROGRAM.format(setup=setup, code=code)]
    finished = subprocess.run(command, env=os.environ | variables, stdout=subprocess.PIPE, check=True)
    return Usage(*json.loads(finished.stdout))
