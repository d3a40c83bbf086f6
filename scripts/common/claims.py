"""Holding the answers of a game's verdict against their true gains."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

ROUNDING = 1e-9  # A true gain of at most this is no gain.


class Claim(NamedTuple):
    """How one yes-or-no answer of a verdict fared."""

    made: bool
    false: bool
    bound_held: bool


def checked(answer: Any, true_gain: float) -> Claim:
    return Claim(
        made=answer.shown,
        false=answer.shown and true_gain <= ROUNDING,
        bound_held=answer.gain.lower <= true_gain + ROUNDING,
    )


def claim_cells(runs: Sequence[Sequence[Claim]]) -> list[str]:
    """A table's cell for each answer: the shares of the runs, as "made / false / bound held"."""
    return [" / ".join(f"{share:.0%}" for share in shares) for shares in np.mean(runs, axis=0)]
