"""Seeds for the generators that other people's code starts without one.

Many environments run `default_rng(seed)` at every reset, so that `reset()` starts a generator from the system's
entropy. Passing each reset a seed would mend those, but change the episodes of all that carry their generator on. So
the resets stay unseeded, and while one runs, this thread's requests for entropy are answered from the run's seed.
"""

import os
import random
import threading
from collections.abc import Callable
from typing import Any

import numpy as np

_numpy: Any = np.random.bit_generator  # Its `randbits` is where every NumPy generator gets its entropy.
_python: Any = random
_LOCK = threading.Lock()
_sources: dict[tuple[int, int], list["FixedEntropy"]] = {}  # Those in force, by process and thread.
_originals: list[tuple[Any, str, Any]] = []


def _here() -> tuple[int, int]:
    return os.getpid(), threading.get_ident()


def _source() -> "FixedEntropy | None":
    in_force = _sources.get(_here())
    return in_force[-1] if in_force else None


def _fixed_randbits(randbits: Callable[[int], int]) -> Callable[[int], int]:
    def fixed(count: int) -> int:
        source = _source()
        return randbits(count) if source is None else source.bits(count)

    return fixed


def _or_fixed(seed: Any) -> Any:
    source = _source()
    return source.bits(128) if seed is None and source is not None else seed


def _install() -> None:
    seed_method, seed_function = random.Random.seed, random.seed
    for owner, name, stand_in in (
        (_numpy, "randbits", _fixed_randbits(_numpy.randbits)),
        (random.Random, "seed", lambda self, a=None, version=2: seed_method(self, _or_fixed(a), version)),
        (_python, "seed", lambda a=None, version=2: seed_function(_or_fixed(a), version)),
    ):
        _originals.append((owner, name, getattr(owner, name)))
        setattr(owner, name, stand_in)


def _uninstall() -> None:
    while _originals:
        setattr(*_originals.pop())


class FixedEntropy:
    """Within `with`, a NumPy or `random` generator that this thread starts with no seed gets one that `seed` fixes.

    `requests` counts them. Other threads and processes, `secrets` and `os.urandom` are not affected.
    """

    def __init__(self, seed: int) -> None:
        self._generator = random.Random(f"entropy {seed}")
        self.requests = 0

    def bits(self, count: int) -> int:
        self.requests += 1
        return self._generator.getrandbits(count)

    def __enter__(self) -> "FixedEntropy":
        with _LOCK:
            if not _originals:
                _install()
            self._place = _here()
            _sources.setdefault(self._place, []).append(self)
        return self

    def __exit__(self, *error: object) -> None:
        with _LOCK:
            _sources[self._place].pop()
            if not _sources[self._place]:
                del _sources[self._place]
            if not _sources:
                _uninstall()
