"""Where episodes end, from flags that may disagree."""

from typing import NamedTuple

import numpy as np

from offline_linrl._util import Array

_FEWEST_EPISODES = 3  # From which a pattern in their lengths is no chance.
_LONG_EPISODE = 4  # Steps. A task with such episodes seldom has one of a single step after nearly each.
_NEARLY_ALL = 0.9
REPEATED = (
    "Nearly every long episode is followed by one of a single step. If each end is flagged on several rows, the "
    "returns are wrong: flag only the last."
)


class Flags(NamedTuple):
    terminated: Array
    ended: Array  # Terminated or truncated.
    warnings: tuple[str, ...] = ()


def reconciled(terminated: Array, truncated: Array, done: Array, done_name: str) -> Flags:
    """`done` should flag every end, and the other two say of which kind it is.

    A flag without `done` came early if flagged rows lead from it straight to a `done`. Any other ends an episode.
    """
    stray = (terminated | truncated) & ~done
    if not stray.any():
        return Flags(terminated, done)
    rows = np.arange(len(done))
    next_other_row = np.minimum.accumulate(np.where(stray, len(done) - 1, rows)[::-1])[::-1]
    early = stray & done[next_other_row]
    ended = done | (stray & ~early)
    terminated = terminated.copy()
    terminated[next_other_row[early & terminated]] = True
    warning = (
        f"The end flags disagree: {stray.sum():,} rows are flagged as an end, but not in {done_name}. Of those, "
        f"{early.sum():,} lead straight to an end in {done_name} and stay in its episode. Any other ends an episode."
    )
    return Flags(terminated & ended, ended, (warning,))


def seem_repeated(ended: Array) -> bool:
    """Whether nearly every long episode is followed by one of a single step, as when an end is flagged twice."""
    lengths = np.diff(np.flatnonzero(ended), prepend=-1)
    after_long = lengths[1:][lengths[:-1] >= _LONG_EPISODE]
    mostly_long = len(after_long) >= np.count_nonzero(lengths[:-1] > 1) / 2
    return bool(len(after_long) >= _FEWEST_EPISODES and mostly_long and np.mean(after_long == 1) >= _NEARLY_ALL)


def last_rows(lengths: Array | list[int]) -> Array:
    """Flags of the last row of each of several runs that lie end to end."""
    flags = np.zeros(np.sum(lengths), bool)
    flags[np.cumsum(lengths) - 1] = True
    return flags
