"""A value as the mean of its episodes' scores, with all that its interval will need."""

from dataclasses import dataclass, replace
from typing import NamedTuple

from offline_linrl._engine.evaluating.fixed_policy import Case
from offline_linrl._util import Array
from offline_linrl.evaluation._offpolicy.interval.units import Units
from offline_linrl.evaluation._offpolicy.models.estimator import Estimator
from offline_linrl.evaluation._offpolicy.models.method import Method


class Adjustment(NamedTuple):
    """One named part of an interval's width. It moves the lower end `down`, and the upper end `up`."""

    name: str
    down: float
    up: float
    reason: str

    @classmethod
    def for_bias(cls, name: str, bias: float, reason: str) -> "Adjustment":
        """For an estimate that may be too high by the bias, or too low if that is negative."""
        return cls(name, max(bias, 0.0), max(-bias, 0.0), reason)

    def mirrored(self) -> "Adjustment":
        """The same adjustment, for minus the estimate."""
        return self._replace(down=self.up, up=self.down)


@dataclass(frozen=True, eq=False)
class PointEstimate:
    """All that is known of a value, before a confidence level is chosen.

    Attributes
    ----------
    scores : (cases, episodes) array
        The mean of the central case is the estimate.
    units
        The independent unit of each episode, and its weight in that mean.
    possible
        The lowest and highest that the value can be.
    outside
        The share of the policy's steps that lie outside the data.
    adjustments
        For errors that the spread of the scores does not show.
    notes
        In plain words, anything that speaks against the estimate.
    failed
        Whether the estimate was impossible.
    alternative
        The same value under another view of the past, which may be the right one.
    """

    scores: Array
    units: Units
    possible: tuple[float, float]
    method: Method
    outside: float = 0.0
    adjustments: tuple[Adjustment, ...] = ()
    notes: tuple[str, ...] = ()
    failed: bool = False
    alternative: "PointEstimate | None" = None

    @classmethod
    def of(cls, scores: Array, estimator: Estimator, outside: float = 0.0) -> "PointEstimate":
        return cls(scores, Units.of(estimator.dataset), estimator.possible, estimator.method, outside)

    @property
    def mean(self) -> float:
        return self.units.mean(self.scores[Case.CENTRAL])

    @property
    def standard_error(self) -> float:
        return self.units.standard_error(self.scores[Case.CENTRAL])

    def negated(self) -> "PointEstimate":
        """Minus the value, whose worst case is this one's best."""
        low, high = self.possible
        return replace(
            self,
            scores=-self.scores[[Case.CENTRAL, Case.BEST, Case.WORST]],
            possible=(0.0 - high, 0.0 - low),
            adjustments=tuple(adjustment.mirrored() for adjustment in self.adjustments),
            alternative=None if self.alternative is None else self.alternative.negated(),
        )

    def minus(self, other: "PointEstimate") -> "PointEstimate":
        """The difference, paired episode by episode. Its range is this value's, less the other's estimate."""
        alternative = None
        if self.alternative or other.alternative:
            alternative = (self.alternative or self).minus(other.alternative or other)
        negative = other.negated()
        low, high = self.possible
        return replace(
            self,
            scores=self.scores + negative.scores,
            possible=(low + negative.mean, high + negative.mean),
            adjustments=self.adjustments + negative.adjustments,
            notes=tuple(dict.fromkeys(self.notes + other.notes)),
            failed=self.failed or other.failed,
            alternative=alternative,
        )
