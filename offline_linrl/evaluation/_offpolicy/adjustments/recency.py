"""Whether a gain still holds in the latest part of a log with dates."""

from dataclasses import replace

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.evaluating.fixed_policy import Case
from offline_linrl._spaces.encoders.calendar import written
from offline_linrl._util import Array
from offline_linrl._util.text import number
from offline_linrl.data._dataset import Dataset
from offline_linrl.evaluation._estimate import quantile
from offline_linrl.evaluation._offpolicy.interval.bounds import Adjustment, Finding, is_clear
from offline_linrl.evaluation._offpolicy.interval.units import Units

RECENT_CHANGE = "Recent change"
_USUAL_PART = 0.25  # That is shown where no change is found: the last quarter.


def _fall(scores: Array, units: Units, is_later: Array) -> float:
    """From the earlier episodes' mean score to the later ones', in standard errors."""
    before, after = units.weights * ~is_later, units.weights * is_later
    earlier, later = np.average(scores, weights=before), np.average(scores, weights=after)
    terms = after * (later - scores) / after.sum() + before * (scores - earlier) / before.sum()
    error = np.linalg.norm(np.bincount(units.numbers, terms))
    return float((earlier - later) / (error + 1e-9 * np.abs(scores).max() + 1e-300))


def _since(dataset: Dataset, start: float) -> str:
    record = dataset.metadata["log"]["date"]
    when = written(np.floor([start]))[0] if record["calendar"] else f"{start:.15g}"
    return f"from {record['column']!r} {when} on"


def with_recent_change(gain: Finding, dataset: Dataset, confidence: float) -> Finding:
    """The latest part starts where the gain most clearly falls, if it does: a sup-Wald test. Else it is
    the last quarter. If the gain falls, or is none there, the bound becomes that part's."""
    is_dated = np.isfinite(dataset._dates)
    dates, scores, units = dataset._dates[is_dated], gain.scores[Case.CENTRAL, is_dated], gain.units.take(is_dated)
    if not len(dates) or gain.failed:
        return gain
    if undated := int(np.sum(~is_dated)):
        note = f"{undated:,} held-out episodes have no date, and are left out of the check of the latest ones."
        gain = replace(gain, notes=(*gain.notes, note))

    def units_from(start: float) -> int:
        return units.take(dates >= start).size

    edges = np.unique(np.quantile(dates, np.arange(1, tuning.PERIODS) / tuning.PERIODS, method="higher"))
    starts = [edge for edge in edges if edge > dates.min() and units_from(edge) >= tuning.VERDICT_EPISODES // 2]
    if not starts:
        return gain
    falls = [_fall(scores, units, dates >= start) for start in starts]
    has_fallen = is_clear(max(falls), 1, len(starts))
    usual = min(starts, key=lambda start: abs(np.mean(dates >= start) - _USUAL_PART))
    start = starts[int(np.argmax(falls))] if has_fallen else usual
    is_latest, word = dates >= start, "saving" if dataset._header.cost else "gain"

    def mean_and_margin(chosen: Array) -> tuple[float, float]:
        some = units.take(chosen)
        return some.mean(scores[chosen]), quantile((1 + confidence) / 2, some.size) * some.standard_error(
            scores[chosen]
        )

    (latest, margin), (overall, overall_margin) = mean_and_margin(is_latest), mean_and_margin(np.ones_like(is_latest))
    found = (
        f"In the latest {is_latest.mean():.0%} of the held-out episodes, {_since(dataset, start)}, the {word} is "
        f"{number(latest)} ({number(latest - margin)} to {number(latest + margin)})"
    )
    before = units.take(~is_latest).mean(scores[~is_latest])
    if not has_fallen and (latest > 0 or before <= 0):
        return replace(gain, notes=(*gain.notes, f"{found}, with no clear fall from before."))
    change = "reversed" if has_fallen and latest + margin < 0 < before else "fallen" if has_fallen else "perhaps faded"
    reason = f"The effect has {change}. {found}, against {number(before)} before. The bound is that of the latest part."
    adjustment = Adjustment(RECENT_CHANGE, max(overall - overall_margin - (latest - margin), 0), 0.0, reason)
    return replace(gain, allowances=(*gain.allowances, adjustment), notes=(*gain.notes, reason))
