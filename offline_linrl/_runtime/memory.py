"""How a limit on memory is shared out."""

import os
import re
import threading
from typing import Any

from offline_linrl._util import InputError, checks

DEFAULT_LIMIT = 2**30
BATCH_ROWS = 2**13  # The rows that are worked on at once: memory against the overhead of each call.
_SMALLEST = 2**20
_UNITS = {
    "": 1,
    "b": 1,
    **{f"{prefix}b": 1000**power for power, prefix in enumerate("kmgt", 1)},
    **{f"{prefix}ib": 1024**power for power, prefix in enumerate("kmgt", 1)},
}


def parse_limit(limit: Any) -> int:
    """Bytes, from a number or from text such as "500MB"."""
    text = str(limit).lower().replace("e+", "e")
    match = re.fullmatch(r"\s*(?P<number>\d+\.?\d*(?:e\d{1,2})?)\s*(?P<unit>[a-z]*)\s*", text)
    size = float(match["number"]) * _UNITS.get(match["unit"], 0) if match else 0
    if size < _SMALLEST:
        raise InputError(
            f'memory_limit must be at least 1 MiB, in bytes or as text such as "2GB", but is {checks.show(limit)}.'
        )
    return int(size)


def physical() -> int:
    """The machine's memory, or 0 if it is not known."""
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    except (AttributeError, ValueError, OSError):
        return 0


class Allowance:
    """Bytes that are handed out until none are left. A copy in another process starts afresh."""

    def __init__(self, size: int) -> None:
        self.size = size
        self._used = 0
        self._lock = threading.Lock()

    def __reduce__(self) -> tuple[Any, ...]:
        return Allowance, (self.size,)

    def take(self, amount: int) -> bool:
        """Take so many bytes if they are left. A negative amount gives them back."""
        with self._lock:
            granted = amount <= 0 or self._used + amount <= self.size
            if granted:
                self._used += amount
            return granted


class Budget:
    """The shares of one limit.

    Attributes
    ----------
    chunk_bytes
        How much data to read at once. Cutting it into blocks takes several times as much.
    block_floats
        The size of the arrays that one block needs while it is worked on.
    sample_bytes
        For the features of a sample, to which the behavior policy is fitted before the rows are read.
    rows : Allowance
        For blocks of rows. Those beyond it wait in a temporary file.
    features : Allowance
        For features that will be read again. Those beyond it are computed again.
    """

    def __init__(self, limit: int, feature_bytes: int = 0) -> None:
        self.chunk_bytes = min(limit // 48, 2**25)
        self.block_floats = min(limit // 256, 2**21)
        self.sample_bytes = limit // 3
        self.rows = Allowance(limit // 5)
        self.features = Allowance(max(limit // 3, feature_bytes))
