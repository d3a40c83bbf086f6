"""Whether a gain still holds in the latest part of a log with dates."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.evaluating.fixed_policy import Case
from offline_linrl._spaces.encoders.calendar import written
from offline_linrl._util import Array
from offline_linrl._util.text import number
from offline_linrl.data._dataset import Dataset
from offline_linrl.evaluation._estimate import critical_t, gain_word
from offline_linrl.evaluation._offpolicy.adjustments.significance import is_significant
from offline_linrl.evaluation._offpolicy.interval.point_estimate import Adjustment, PointEstimate
from offline_linrl.evaluation._offpolicy.interval.units import Units

RECENT_CHANGE = "Recent change"


def with_recent_change(gain: PointEstimate, dataset: Dataset, confidence: float) -> PointEstimate:
    """If the gain falls with time, or is none in the latest episodes, lower its bound to that of the latest ones."""
    is_dated = np.isfinite(dataset._dates)
    if not is_dated.any() or gain.failed:
        return gain
    if not is_dated.all():
        note = (
            f"{np.sum(~is_dated):,} held-out episodes have no date, and are left out of the check of the latest ones."
        )
        gain = replace(gain, notes=(*gain.notes, note))
    dates = dataset._dates[is_dated]
    scores = gain.scores[Case.CENTRAL, is_dated]
    units = gain.units.take(is_dated)

    period = _latest_period(dates, scores, units)
    if period is None:
        return gain
    is_latest = dates >= period.start
    latest = _MeanGain.of(scores[is_latest], units.take(is_latest), confidence)
    before = units.take(~is_latest).mean(scores[~is_latest])
    summary = (
        f"In the latest {is_latest.mean():.0%} of the held-out episodes, {_since(dataset, period.start)}, the "
        f"{gain_word(dataset._header.cost)} is {number(latest.mean)} ({number(latest.lower)} to {number(latest.upper)})"
    )

    if period.has_fallen:
        change = "reversed" if latest.upper < 0 < before else "fallen"
    elif latest.mean <= 0 < before:
        change = "perhaps faded"
    else:
        return replace(gain, notes=(*gain.notes, f"{summary}, with no clear fall from before."))
    reason = (
        f"The effect has {change}. {summary}, against {number(before)} before. The bound is that of the latest part."
    )
    overall = _MeanGain.of(scores, units, confidence)
    adjustment = Adjustment(RECENT_CHANGE, max(overall.lower - latest.lower, 0), 0.0, reason)
    return replace(gain, adjustments=(*gain.adjustments, adjustment), notes=(*gain.notes, reason))


class _MeanGain(NamedTuple):
    """The mean score of some episodes, with its t interval."""

    mean: float
    lower: float
    upper: float

    @classmethod
    def of(cls, scores: Array, units: Units, confidence: float) -> "_MeanGain":
        mean = units.mean(scores)
        margin = critical_t(confidence, units.size) * units.standard_error(scores)
        return cls(mean, mean - margin, mean + margin)


class _Period(NamedTuple):
    """The latest part of a log."""

    start: float
    has_fallen: bool  # Whether the gain is significantly lower than before it.


def _latest_period(dates: Array, scores: Array, units: Units) -> _Period | None:
    """It starts where the gain most clearly falls, if it does (a sup-Wald test). None if no part is large enough."""
    edges = np.unique(np.quantile(dates, np.arange(1, tuning.PERIODS) / tuning.PERIODS, method="higher"))
    starts = [
        edge for edge in edges if edge > dates.min() and units.take(dates >= edge).size >= tuning.ENOUGH_SAMPLES // 2
    ]
    if not starts:
        return None
    falls = [_fall(scores, units, dates >= start) for start in starts]
    if is_significant(max(falls), error=1, tests=len(starts)):
        return _Period(starts[int(np.argmax(falls))], has_fallen=True)
    last_fold = 1 / tuning.HELD_OUT_FOLDS
    return _Period(min(starts, key=lambda start: abs(np.mean(dates >= start) - last_fold)), has_fallen=False)


def _fall(scores: Array, units: Units, is_later: Array) -> float:
    """The fall from the earlier episodes' mean score to the later ones', in standard errors."""
    before, after = units.weights * ~is_later, units.weights * is_later
    earlier, later = np.average(scores, weights=before), np.average(scores, weights=after)
    terms = after * (later - scores) / after.sum() + before * (scores - earlier) / before.sum()
    error = np.linalg.norm(np.bincount(units.numbers, terms))
    return float((earlier - later) / (error + 1e-9 * np.abs(scores).max() + 1e-300))


def _since(dataset: Dataset, start: float) -> str:
    record = dataset.metadata["log"]["date"]
    when = written(np.floor([start]))[0] if record["calendar"] else f"{start:.15g}"
    return f"from {record['column']!r} {when} on"
