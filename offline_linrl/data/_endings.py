"""Episodes whose last row may lack the observation that followed it."""

from typing import NamedTuple

import numpy as np

from offline_linrl._util import Array, InputError


class Endings(NamedTuple):
    kept: Array  # The rows that are decisions.
    following: Array  # For each, the row that holds its next observation; itself, if nothing follows.
    terminations: Array
    truncations: Array
    notes: list[str]
    loss: str | None  # The note on rows that are no longer decisions.


def close(ends: Array, terminated: Array, unknown: Array, rewards: Array, horizon: int) -> Endings:
    """Settle the last rows (`ends`) whose next observation is `unknown`.

    A row that terminates needs none. One at the horizon is marked as terminated, as nothing after it counts and
    an agent that pools steps must not learn from an invented state. Any other has no target to learn from, so it
    serves as the final observation of an episode that is truncated one step earlier.
    """
    rows, last = np.arange(len(ends)), np.flatnonzero(ends)
    lengths = np.diff(last, prepend=-1)
    open_ = (unknown & ~terminated)[last]
    short = open_ & (lengths < horizon)
    spent = np.zeros(len(ends), bool)
    spent[last[short]] = True
    if spent.all():
        raise InputError(
            "A truncated episode with no next observation needs two rows, but each has one. Give the next "
            "observations, or let the last rows terminate."
        )
    notes, loss = [], None
    terminated = terminated.copy()
    terminated[last[open_ & ~short]] = True
    if full := int((open_ & ~short).sum()):
        notes.append(
            f"Episodes truncated at the horizon with no next observation: {full:,}. Their last rewards are kept, "
            "and they are stored as terminated, since nothing counts beyond the horizon."
        )
    if short.any():
        single = int((lengths[short] == 1).sum())
        loss = (
            f"Episodes truncated before the horizon with no next observation: {short.sum():,}. The last row of each "
            f"serves only as its final observation, which leaves out its action and reward (rewards that sum to "
            f"{rewards[spent].sum():g}){f' and all of the {single:,} with one row' if single else ''}. Give next "
            "observations to keep them."
        )
        notes.append(loss)
    truncated = (ends & ~terminated) | np.append(spent[1:], False) & ~ends
    kept = rows[~spent]
    return Endings(kept, (rows + ~ends)[kept], terminated[kept], truncated[kept], notes, loss)
