"""Other libraries' learners, to compare with."""

from typing import NamedTuple


class PeerResult(NamedTuple):
    score: float
    seconds: float  # Of training.
