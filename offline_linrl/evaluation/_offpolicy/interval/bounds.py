"""From a point estimate to a confidence interval: its ends are the mean, moved by a list of named adjustments."""

from typing import NamedTuple

import numpy as np

from offline_linrl._engine.evaluating.fixed_policy import Case
from offline_linrl._util import Array
from offline_linrl._util.text import number
from offline_linrl.evaluation._estimate import OffPolicyEstimate, critical_t
from offline_linrl.evaluation._offpolicy.interval.point_estimate import Adjustment, PointEstimate
from offline_linrl.evaluation._offpolicy.interval.units import Units

POSITIVITY = "Positivity"
IMPOSSIBLE = "Impossible estimate"
FAILURE = (
    "The estimator failed: it went beyond what the rewards and the horizon allow, so it says nothing. The log is too "
    "far from this policy, or too short for so many steps."
)


class Interval(NamedTuple):
    """An estimate with its two ends, and the adjustments that lead to them."""

    estimate: OffPolicyEstimate
    adjustments: list[Adjustment]  # Their `down` add up to mean − lower, and their `up` to upper − mean.


def confidence_interval(value: PointEstimate, confidence: float) -> Interval:
    low, high = value.possible
    mean = float(np.clip(value.mean, low, high))
    adjustments = _all_adjustments(value, mean, confidence)
    lower, upper = _ends(mean, adjustments)
    rounding = 1e-12 * (high - low) if np.isfinite(high - low) else 0.0
    estimate = OffPolicyEstimate(
        mean=mean,
        lower=float(low if lower <= low + rounding else lower),
        upper=float(high if upper >= high - rounding else upper),
        confidence=confidence,
        standard_error=value.standard_error,
        episodes=len(value.units.numbers),
        method=value.method.name,
        outside=value.outside,
        why=value.method.why,
        notes=value.notes,
    )
    return Interval(estimate, adjustments)


def _ends(mean: float, adjustments: list[Adjustment]) -> tuple[float, float]:
    lower = mean - sum(adjustment.down for adjustment in adjustments)
    upper = mean + sum(adjustment.up for adjustment in adjustments)
    return lower, upper


def _all_adjustments(value: PointEstimate, mean: float, confidence: float) -> list[Adjustment]:
    """Those that the scores show, then those of the checks, then two that depend on where these have put the ends."""
    low, high = value.possible
    if value.failed:
        return [Adjustment(IMPOSSIBLE, mean - low, high - mean, FAILURE)]
    adjustments = [*_from_scores(value, confidence), *value.adjustments]

    if value.alternative is not None:
        lower, upper = _ends(mean, adjustments)
        other = confidence_interval(value.alternative, confidence).estimate
        reason = "The estimate was made with and without the episodes' earlier rows, and the interval covers both."
        adjustments.append(Adjustment("Hidden past", max(lower - other.lower, 0), max(other.upper - upper, 0), reason))

    lower, upper = _ends(mean, adjustments)
    if lower < low or upper > high:
        reason = "The rewards and the horizon allow no more."
        adjustments.append(Adjustment("Possible range", min(lower - low, 0), min(high - upper, 0), reason))
    return adjustments


class _Margins(NamedTuple):
    """How far a t interval reaches from the mean of some scores."""

    sampling: float  # t standard errors.
    skew: float  # Johnson's (1978) correction. It is negative if the interval must reach further down.

    @classmethod
    def of(cls, scores: Array, units: Units, t: float) -> "_Margins":
        error = units.standard_error(scores)
        third_moment = float(np.sum(units.influences(scores) ** 3))
        skew = (2 * t**2 + 1) / 6 * third_moment / error**2 if error**2 else 0.0
        return cls(t * error, skew)

    @property
    def down(self) -> float:
        return self.sampling + max(-self.skew, 0)

    @property
    def up(self) -> float:
        return self.sampling + max(self.skew, 0)


def _from_scores(value: PointEstimate, confidence: float) -> list[Adjustment]:
    """The t interval, its correction for skewness where that widens it, and Manski's worst-case bounds."""
    units = value.units
    if units.size < 2:
        low, high = value.possible
        return [Adjustment("Sampling error", high - low, high - low, "One independent unit shows no spread.")]
    t = critical_t(confidence, units.size)
    central, worst, best = (_Margins.of(scores, units, t) for scores in value.scores)

    spread = f"{t:.3g} standard errors of {number(central.sampling / t)}, from {units.size:,} independent units"
    spread += ", as their sample weights count." if np.ptp(units.weights) else "."
    sampling = Adjustment("Sampling error", central.sampling, central.sampling, spread)

    skewed = "A few extreme scores skew the estimate, so that its error is not normal."
    skewness = Adjustment.for_bias("Skewness", -central.skew, skewed)

    lowest = units.mean(value.scores[Case.WORST]) - worst.down
    highest = units.mean(value.scores[Case.BEST]) + best.up
    positivity = Adjustment(
        POSITIVITY,
        down=max(value.mean - central.down - lowest, 0),
        up=max(highest - value.mean - central.up, 0),
        reason=f"{value.outside:.2%} of the policy's steps lie outside the data, and count at the worst return.",
    )
    return [sampling, skewness, positivity]
