"""Episodes whose last row may lack the observation that followed it."""

from typing import NamedTuple

import numpy as np

from offline_linrl._util import Array


class Endings(NamedTuple):
    following: Array  # For each row, the row that holds its next observation; itself, if nothing follows.
    terminations: Array
    truncations: Array
    lost: Array  # For each episode, whether it is truncated with no next observation.
    notes: list[str]


def close(ends: Array, terminated: Array, unknown: Array, horizon: int) -> Endings:
    """Settle the last rows (`ends`) whose next observation is `unknown`.

    A row that terminates needs none. One at the horizon is marked as terminated, as nothing after it counts and
    an agent that pools steps must not learn from an invented state. Any other marks its episode as lost.
    """
    last = np.flatnonzero(ends)
    is_open = (unknown & ~terminated)[last]
    lost = is_open & (np.diff(last, prepend=-1) < horizon)
    at_horizon = is_open & ~lost
    terminated = terminated.copy()
    terminated[last[at_horizon]] = True
    notes = []
    if at_horizon.any():
        notes.append(
            f"Episodes truncated at the horizon with no next observation: {at_horizon.sum():,}. Their last rewards are "
            "kept, and they are stored as terminated, since nothing counts beyond the horizon."
        )
    if lost.any():
        notes.append(
            f"Episodes truncated before the horizon with no next observation: {lost.sum():,}. They are kept as "
            "censored. Verdicts count the last action and reward of each; agents need a next observation to learn "
            "from those."
        )
    return Endings(np.arange(len(ends)) + ~ends, terminated, ends & ~terminated, lost, notes)
