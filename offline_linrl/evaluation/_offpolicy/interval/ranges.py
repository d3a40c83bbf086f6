"""The range of the returns: what the user declares, and what the log shows."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine.evaluating.fixed_policy import Case
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._util import Array, InputError
from offline_linrl._util.text import number
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._header import checked_range
from offline_linrl.evaluation._offpolicy.interval.bounds import FAILURE, Finding, is_clear


class Ranges(NamedTuple):
    possible: tuple[float, float]  # Of a whole episode's return. No interval goes beyond it.
    charged: tuple[float, float]  # Of the rest of an episode, once it has left the data.


def return_ranges(problem: Problem, dataset: Dataset, declared: Any, infer: bool) -> Ranges:
    """With `infer`, rewards of a sign that only ever come as an episode ends are taken to come once.

    Unless a range is declared, what lies outside the data is then charged like the worst (or best) rest of any logged
    episode, or like the median reward at every step if that is worse: a policy can get stuck where no episode did.
    """
    declared = dataset.metadata.get("return_range") if declared is None else declared
    (low, high), (least, most) = problem.bounds(0), problem.reward_range
    if declared is None and not infer:
        return Ranges((low, high), (low, high))
    totals, rests, sums, inner, medians = (list[float]() for _ in range(5))
    for chunk in dataset._chunks():
        rewards, ends = chunk.rewards * problem.discount ** chunk.steps(), chunk.offsets[1:] - 1
        running = np.cumsum(rewards) - rewards
        before, total = running - running[chunk.offsets[:-1]][chunk.episode()], chunk.returns(problem.discount)
        whole = chunk.terminated | (chunk.lengths == problem.horizon) & (not problem.transitions)
        early = np.delete(chunk.rewards, ends[whole])
        for found, values in (
            (totals, total[whole & (not problem.transitions)]),
            (rests, total[chunk.episode()] - before),
            (sums, before),
            (inner, early),
        ):
            found += [values.min(), values.max()] if len(values) else []
        medians.append(np.median(chunk.rewards))
    if declared is not None:
        first, second = checked_range(declared, "return_range")
        sign, slack = -1 if dataset._header.cost else 1, 1e-9 * problem.scale * problem.horizon
        totals = [sign * total + 0.0 for total in totals]
        if totals and (min(totals) < first - slack or max(totals) > second + slack):
            raise InputError(
                f"return_range must hold every episode's return, but is ({first:g}, {second:g}) and the log has "
                f"returns from {number(min(totals))} to {number(max(totals))}. Widen it."
            )
        first, second = sorted((sign * first, sign * second))
        return Ranges((max(low, first), min(high, second)), (first - max(sums), second - min(sums)))
    low = min(least, 0) if min(inner, default=0) >= 0 and least < 0 else low
    high = max(most, 0) if max(inner, default=0) <= 0 and most > 0 else high
    if problem.transitions:
        return Ranges((low, high), (low, high))
    stuck = float(np.median(medians) * np.sum(problem.discount ** np.arange(problem.horizon)))
    worst, best = min(*rests, stuck, 0) + min(least, 0), max(*rests, stuck, 0) + max(most, 0)
    return Ranges((low, high), (max(low, worst), min(high, best)))


def within_range(found: Finding, returns: Array) -> Finding:
    """An estimate beyond what is possible is moved to the edge. That may be noise, if the logged returns come near the
    edge too, or if it is sharper than their mean, as a faultless policy's is. Else the estimator has failed."""
    edge = float(np.clip(found.mean, *found.possible))
    excess, error = abs(found.mean - edge), found.units.standard_error(found.scores[Case.CENTRAL])
    if excess <= 1e-6 * np.ptp(found.possible):
        return found
    allowed = sum(own.down if found.mean > edge else own.up for own in found.allowances)
    is_reachable = np.abs(returns - edge).min() <= returns.std() and not is_clear(excess - allowed, error)
    is_sharp = excess + error <= found.units.standard_error(returns)
    found = replace(found, scores=found.scores + (edge - found.mean))
    return found if is_reachable or is_sharp else replace(found, notes=(FAILURE, *found.notes), failed=True)
