"""From each episode's score to an interval, as a list of named adjustments to their mean."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.evaluating.fixed_policy import Case
from offline_linrl._util import Array
from offline_linrl._util.text import number
from offline_linrl.evaluation._estimate import Estimate, quantile
from offline_linrl.evaluation._offpolicy.interval.units import Units

POSITIVITY, IMPOSSIBLE = "Positivity", "Impossible estimate"
FAILURE = (
    "The estimator failed: it went beyond what the rewards and the horizon allow, so it says nothing. The log is too "
    "far from this policy, or too short for so many steps."
)


@dataclass(frozen=True)
class OffPolicyEstimate(Estimate):
    """An estimate from logged episodes.

    Attributes
    ----------
    outside : float
        The share of the policy's steps that lie outside the data. `lower` counts them at the lowest possible
        return and `upper` at the highest.
    guarantees : dict
        For a game: the least that the max player's strategy earns against any opponent, and the most that the
        min player's concedes. These are `lower` and `upper`, by the players' names.
    method, why : str
        The method that was used, and for "auto" the reason. It is "none", with no mean and an unbounded interval, for
        a value that a game's hidden information leaves unknown.
    notes : tuple of str
        In plain words, anything that speaks against the estimate.
    """

    method: str
    outside: float
    guarantees: dict[Any, float] = field(default_factory=dict)
    why: str = ""
    notes: tuple[str, ...] = ()

    def __str__(self) -> str:
        if self.method == "none":
            return "not known: hidden information"
        outside = f"; {self.outside:.2%} of its steps are outside the data" if self.outside >= 5e-5 else ""
        return f"{super().__str__()[:-1]}{outside})"


class Adjustment(NamedTuple):
    """It moves an interval's lower end `down`, and its upper end `up`."""

    name: str
    down: float
    up: float
    reason: str

    @classmethod
    def for_bias(cls, name: str, bias: float, reason: str) -> "Adjustment":
        """For an estimate that may be too high by so much, or too low by minus that."""
        return cls(name, max(bias, 0.0), max(-bias, 0.0), reason)

    def mirrored(self) -> "Adjustment":
        """For minus the estimate."""
        return self._replace(down=self.up, up=self.down)


@dataclass(frozen=True, eq=False)
class Finding:
    """All that is known of a value, before a confidence is chosen.

    Attributes
    ----------
    scores : (cases, episodes) array
        Their mean is the estimate.
    units
        The independent unit of each episode, and its weight in that mean.
    possible
        The lowest and highest that the value can be.
    outside
        The share of the policy's steps that lie outside the data.
    allowances
        For errors that the spread of the scores does not show.
    failed
        Whether the estimate was impossible.
    rival
        The same under another view of the past, which may be the right one.
    """

    scores: Array
    units: Units
    possible: tuple[float, float]
    method: str
    outside: float = 0.0
    allowances: tuple[Adjustment, ...] = ()
    why: str = ""
    notes: tuple[str, ...] = ()
    failed: bool = False
    rival: "Finding | None" = None

    @property
    def mean(self) -> float:
        return self.units.mean(self.scores[Case.CENTRAL])

    @property
    def n_units(self) -> int:
        return self.units.size

    def negated(self) -> "Finding":
        """Minus the value, whose worst case is this one's best."""
        return replace(
            self,
            scores=-self.scores[[Case.CENTRAL, Case.BEST, Case.WORST]],
            possible=(0.0 - self.possible[1], 0.0 - self.possible[0]),
            allowances=tuple(allowance.mirrored() for allowance in self.allowances),
            rival=self.rival and self.rival.negated(),
        )

    def minus(self, other: "Finding") -> "Finding":
        """Paired, episode by episode. It can lie as far from the other's estimate as this value can."""
        rival = None
        if self.rival or other.rival:
            rival = (self.rival or self).minus(other.rival or other)
        other = other.negated()
        return replace(
            self,
            scores=self.scores + other.scores,
            possible=(self.possible[0] + other.mean, self.possible[1] + other.mean),
            allowances=self.allowances + other.allowances,
            notes=tuple(dict.fromkeys(self.notes + other.notes)),
            failed=self.failed or other.failed,
            rival=rival,
        )


class Interval(NamedTuple):
    estimate: OffPolicyEstimate
    adjustments: list[Adjustment]  # Their `down` add up to mean − lower, and their `up` to upper − mean.


def clear_part(statistic: float, error: float, tests: int = 1) -> float:
    """How much further above 0 a statistic is than chance would put any of so many."""
    from scipy.special import ndtri

    return max(float(statistic + ndtri(tuning.FALSE_ALARM / tests) * error), 0.0)


def is_clear(statistic: float, error: float, tests: int = 1) -> bool:
    return clear_part(statistic, error, tests) > 0


class _Margins(NamedTuple):
    sampling: float
    skew: float  # Negative if the interval must reach further down.

    @classmethod
    def of(cls, scores: Array, units: Units, t: float) -> "_Margins":
        error, third_moment = units.standard_error(scores), float(np.sum(units.influences(scores) ** 3))
        return cls(t * error, (2 * t**2 + 1) / 6 * third_moment / error**2 if error**2 else 0.0)

    @property
    def down(self) -> float:
        return self.sampling + max(-self.skew, 0)

    @property
    def up(self) -> float:
        return self.sampling + max(self.skew, 0)


def _from_scores(found: Finding, confidence: float) -> list[Adjustment]:
    """The t interval, Johnson's (1978) correction where it widens that, and Manski's worst-case bounds."""
    count, mean = found.n_units, found.mean
    if count < 2:
        low, high = found.possible
        return [Adjustment("Sampling error", high - low, high - low, "One independent unit shows no spread.")]
    t = quantile((1 + confidence) / 2, count)
    central, worst, best = (_Margins.of(scores, found.units, t) for scores in found.scores)
    lowest, highest = (
        found.units.mean(found.scores[Case.WORST]) - worst.down,
        found.units.mean(found.scores[Case.BEST]) + best.up,
    )
    sampling = f"{t:.3g} standard errors of {number(central.sampling / t)}, from {count:,} independent units"
    sampling += ", as their sample weights count." if np.ptp(found.units.weights) else "."
    skewness = "A few extreme scores skew the estimate, so that its error is not normal."
    positivity = f"{found.outside:.2%} of the policy's steps lie outside the data, and count at the worst return."
    return [
        Adjustment("Sampling error", central.sampling, central.sampling, sampling),
        Adjustment.for_bias("Skewness", -central.skew, skewness),
        Adjustment(POSITIVITY, max(mean - central.down - lowest, 0), max(highest - mean - central.up, 0), positivity),
    ]


def _adjustments(found: Finding, mean: float, confidence: float) -> list[Adjustment]:
    low, high = found.possible
    if found.failed:
        return [Adjustment(IMPOSSIBLE, mean - low, high - mean, FAILURE)]
    adjustments = [*_from_scores(found, confidence), *found.allowances]
    if found.rival:
        rival, (lower, upper) = interval(found.rival, confidence).estimate, _ends(mean, adjustments)
        reason = "The estimate was made with and without the episodes' earlier rows, and the interval covers both."
        adjustments.append(Adjustment("Hidden past", max(lower - rival.lower, 0), max(rival.upper - upper, 0), reason))
    lower, upper = _ends(mean, adjustments)
    if lower < low or upper > high:
        reason = "The rewards and the horizon allow no more."
        adjustments.append(Adjustment("Possible range", min(lower - low, 0), min(high - upper, 0), reason))
    return adjustments


def _ends(mean: float, adjustments: list[Adjustment]) -> tuple[float, float]:
    return mean - sum(own.down for own in adjustments), mean + sum(own.up for own in adjustments)


def interval(found: Finding, confidence: float) -> Interval:
    (low, high), mean = found.possible, float(np.clip(found.mean, *found.possible))
    adjustments = _adjustments(found, mean, confidence)
    lower, upper = _ends(mean, adjustments)
    rounding = 1e-12 * (high - low) if np.isfinite(high - low) else 0.0
    estimate = OffPolicyEstimate(
        mean=mean,
        lower=float(low if lower <= low + rounding else lower),
        upper=float(high if upper >= high - rounding else upper),
        confidence=confidence,
        standard_error=found.units.standard_error(found.scores[Case.CENTRAL]),
        episodes=len(found.units.numbers),
        method=found.method,
        outside=found.outside,
        why=found.why,
        notes=found.notes,
    )
    return Interval(estimate, adjustments)
