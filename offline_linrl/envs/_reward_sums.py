"""The check that a game has a constant sum, so that what one player gains the other loses."""

import math
from collections.abc import Sequence
from itertools import zip_longest

from offline_linrl._util import InputError

_ROUNDING = 1e-6  # Of the largest reward, for each step.
_RULE = "The players' rewards must sum to a constant over a game"
_REMEDY = (
    "These methods are for games in which one player's gain is the other's loss. To learn for one player alone, make a "
    "Gymnasium environment in which the other is part of the world."
)


class RewardSums:
    """What both players were paid together, in the episodes of one run.

    An episode is finished if the game itself ended it, and else was cut at the run's horizon.

    Attributes
    ----------
    finished, cut : list of float
        The distinct sums over such episodes. Two finished ones are refused at once.
    on_schedule : bool
        Whether the sum at each step was the same in all episodes, so that the discounted sum is constant too.
    """

    def __init__(self) -> None:
        self.finished: list[float] = []
        self.cut: list[float] = []
        self.on_schedule = True
        self._schedule: Sequence[float] | None = None
        self._tolerance = 0.0
        self._paid_alike = True
        self._signs: set[bool] = set()

    def add(self, rewards: Sequence[Sequence[float]], finished: bool) -> None:
        """One episode's pair of rewards at each step."""
        sums = [first + second for first, second in rewards]
        if not all(map(math.isfinite, sums)):
            raise InputError("The environment's rewards must be finite, but a player's is not. Correct them.")
        largest = max(abs(reward) for pair in rewards for reward in pair)
        self._tolerance = max(self._tolerance, _ROUNDING * largest * len(sums))
        self._note_total(math.fsum(sums), finished)
        self._note_schedule(sums)
        self._paid_alike = self._paid_alike and all(first == second for first, second in rewards)
        self._signs.update(total > 0 for total in sums if total)

    def merge(self, other: "RewardSums") -> None:
        """Take in another part of the same run."""
        self._tolerance = max(self._tolerance, other._tolerance)
        for finished, totals in ((True, other.finished), (False, other.cut)):
            for total in totals:
                self._note_total(total, finished)
        if other._schedule is not None:
            self._note_schedule(other._schedule)
        self.on_schedule &= other.on_schedule
        self._paid_alike &= other._paid_alike
        self._signs |= other._signs

    def _differ(self, first: float, second: float) -> bool:
        return abs(first - second) > self._tolerance

    def _note_total(self, total: float, finished: bool) -> None:
        known = self.finished if finished else self.cut
        if len(known) < 2 and all(self._differ(total, other) for other in known):
            known.append(total)
        if len(self.finished) > 1:
            raise _unequal(*self.finished)

    def _note_schedule(self, sums: Sequence[float]) -> None:
        if self._schedule is None:
            self._schedule = sums
        elif self.on_schedule:
            self.on_schedule = not any(self._differ(*pair) for pair in zip_longest(sums, self._schedule, fillvalue=0))

    @property
    def unpaid(self) -> bool:
        """Whether some episodes were cut before the sum that the others got was paid."""
        return bool(self.finished and self.cut) and self._differ(self.finished[0], self.cut[0])

    def check_log(self) -> None:
        """What a log must meet besides: the episodes that were cut have the same sum, or were not paid yet."""
        if len(self.cut) > 1:
            raise _unequal(*self.cut)
        if self.unpaid and self._differ(self.cut[0], 0):
            raise _unequal(self.finished[0], self.cut[0])
        if self._paid_alike and len(self._signs) == 2:
            total = (self.finished or self.cut)[0]
            raise InputError(
                f"{_RULE}, but these players share one reward: they gain together and lose together. Every game here "
                f"sums to {total:g} only because the two cancel. {_REMEDY}"
            )


def _unequal(first: float, second: float) -> InputError:
    return InputError(f"{_RULE}, but one game's sum to {first:.7g} and another's to {second:.7g}. {_REMEDY}")
