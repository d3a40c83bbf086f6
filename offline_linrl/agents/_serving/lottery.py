"""For each case, a number in [0, 1) that settles a draw, and that is the same whenever the case is asked about."""

import hashlib
from typing import Any

import numpy as np

from offline_linrl._engine import limits
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, warn
from offline_linrl._util.arrays import scramble
from offline_linrl._util.text import plain
from offline_linrl.solvers._rounding import ROUNDING

GOLDEN, STEP_SHIFT = (np.sqrt(5) - 1) / 2, np.sqrt(2)  # Their multiples spread evenly, modulo 1.


def _keys_of(frame: Any, spaces: Spaces) -> Array | None:
    """A hash of each case's episode id, if the table has the log's columns for it."""
    key = spaces.reading.layout.key if spaces.reading else []
    columns = {plain(name): name for name in frame.columns}
    if not key or not all(plain(name) in columns for name in key):
        return None
    cells = frame[[columns[plain(name)] for name in key]]
    if cells.isna().any(axis=None):
        return None
    texts = ("\0".join(str(cell).strip().removesuffix(".0") for cell in row) for row in cells.to_numpy(object).tolist())
    digests = [hashlib.blake2b(text.encode(errors="replace"), digest_size=8).digest() for text in texts]
    return np.array(digests, "S8").view("<u8")


class Lottery:
    """Ties go by a case's id and step. Without ids, the tied cases of a step take turns, in the table's order."""

    def __init__(self, frame: Any, spaces: Spaces) -> None:
        self._keys = _keys_of(frame, spaces)
        self._turns: dict[int, int] = {}  # The number of tied cases so far, at each step.

    def numbers(self, rows: Array, step: int, probabilities: Array) -> Array:
        """The lottery numbers of these rows of the table, which are at one step."""
        if self._keys is not None:
            return np.asarray(scramble(self._keys[rows], salt=step) / 2.0**64)
        turns = self._turns.get(step, 0) + np.cumsum(probabilities.max(axis=1) < 1)
        self._turns[step] = int(turns[-1])
        return np.asarray((turns * GOLDEN + step * STEP_SHIFT) % 1)

    def warn_if_few(self) -> None:
        ties = sum(self._turns.values())
        if 0 < ties < 1 / limits.OVERSPENT:  # One case more or less is then beyond a budget's tolerance.
            warn(
                f"Cases that tie under the budget take turns within a table, but this one has only {ties}. To keep the "
                "budget over many small tables, give them the log's column of episode ids, or use act."
            )


class FreshDraws(Lottery):
    """An exploring agent's draws. Even with one seed, cases with other ids or steps get independent numbers."""

    def __init__(self, frame: Any, spaces: Spaces, rng: np.random.Generator) -> None:
        super().__init__(frame, spaces)
        self._luck = rng.integers(2**64, size=len(frame), dtype=np.uint64)

    def numbers(self, rows: Array, step: int, probabilities: Array) -> Array:
        luck = self._luck[rows] if self._keys is None else self._luck[rows] ^ self._keys[rows]
        return np.asarray(scramble(luck, salt=step) / 2.0**64)


def drawn(probabilities: Array, numbers: Array) -> Array:
    """The first action at which the (n, A) probabilities add up to more than the (n,) numbers."""
    return np.asarray((np.cumsum(probabilities, axis=1) <= (1 - ROUNDING) * numbers[:, None]).sum(axis=1))
