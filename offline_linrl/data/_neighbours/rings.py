"""Circular buffers, whose newest rows overwrite the oldest."""

from typing import Any, NamedTuple

import numpy as np

from offline_linrl._util import Array, InputError
from offline_linrl.data._neighbours.flags import last_rows


class Ring(NamedTuple):
    """The rows of one environment, within an array that may hold those of others too."""

    start: int
    size: int  # The number of rows that are filled.
    oldest: int = 0  # Counted from `start`.
    wrapped: bool = False  # Earlier rows may have been overwritten, so the oldest need not begin an episode.


def in_time_order(column: Any, rings: list[Ring]) -> Array:
    """The filled rows of each ring in turn, oldest first. Of an array in a file, no others are read."""
    parts = []
    for ring in rings:
        oldest = ring.start + ring.oldest
        parts += [column[oldest : ring.start + ring.size], column[ring.start : oldest]]
    return np.concatenate(parts)


def filled(rings: list[Ring]) -> list[Ring]:
    kept = [ring for ring in rings if ring.size]
    if not kept:
        raise InputError("A dataset needs at least one step, but the buffer is empty. Collect some first.")
    return kept


def newest_rows(rings: list[Ring]) -> Array:
    return last_rows([ring.size for ring in rings])


def doubtful_starts(rings: list[Ring]) -> Array:
    """Flags of the oldest row of each ring that has wrapped around."""
    oldest = np.roll(newest_rows(rings), 1)
    return np.asarray(oldest & np.repeat([ring.wrapped for ring in rings], [ring.size for ring in rings]))
