"""What the new policy and the logged one spend, whether the budget holds, and the gain at other budgets."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._display import progress
from offline_linrl._engine import tuning
from offline_linrl._engine.spending.tariffs import Tariff
from offline_linrl._util import Array
from offline_linrl._util.text import number
from offline_linrl.data._episodes import Episodes
from offline_linrl.evaluation._estimate import Estimate, plain
from offline_linrl.evaluation._offpolicy.adjustments.checks import pseudo_observation
from offline_linrl.evaluation._offpolicy.adjustments.recency import RECENT_CHANGE, with_recent_change
from offline_linrl.evaluation._offpolicy.estimator import Estimator
from offline_linrl.evaluation._offpolicy.interval.bounds import Adjustment, Finding, interval
from offline_linrl.evaluation._offpolicy.interval.ranges import within_range
from offline_linrl.evaluation._offpolicy.models.nuisance import Outcome
from offline_linrl.policies._rules import Several


class Spending(NamedTuple):
    """Of an episode, on the held-out ones."""

    budget: float | None
    new: Estimate
    logged: Estimate

    @property
    def holds(self) -> bool | None:
        """None if there is no budget, or the interval cannot tell."""
        if self.budget is None:
            return None
        if self.new.upper <= self.budget * (1 + tuning.OVERSPENT) + 1e-9:
            return True
        return False if self.new.lower > self.budget else None

    def __str__(self) -> str:
        new = self.new
        spent = (
            f"The policy spends {number(new.mean)} an episode ({number(new.lower)} to {number(new.upper)}), where the "
            f"logged policy spent {number(self.logged.mean)}."
        )
        if self.budget is None:
            return spent
        subject = f"{spent} The budget of {number(self.budget)}"
        if self.holds is None:
            return f"{subject} may hold, but the log cannot show it."
        if not self.holds:
            return f"{subject} does not hold. Ask for a lower one."
        if new.upper <= self.budget + 1e-9:
            return f"{subject} holds."
        return f"{subject} holds, to within {np.ceil(100 * (new.upper / self.budget - 1)):.0f}%."


class Point(NamedTuple):
    """Of the curve. `lower_if_chosen` holds for all points at once."""

    budget: float
    spend: float
    gain: float
    lower: float
    upper: float
    lower_if_chosen: float


def _by_action(amounts: Array, chunk: Episodes) -> Array:
    return np.asarray(amounts[chunk.actions])


def _logged_spends(chunk: Episodes) -> Array:
    return np.asarray(chunk.spends)


class Accounts:
    """Estimates spends with the verdict's own models of the log. `source` is the agent that was given the spend."""

    def __init__(self, estimator: Estimator, source: Any) -> None:
        tariff: Tariff = source._spending.tariff
        if isinstance(source.spend, str):
            held_out = estimator.dataset._gather(_logged_spends)
            least, most = tariff.range
            whole = rest = Outcome(_logged_spends, (min(least, held_out.min()), max(most, held_out.max())))
        else:  # What an action uses up needs no estimate. Only where the policy leads does.
            whole = rest = Outcome(partial(_by_action, tariff.means), tariff.range)
            if estimator.plan.method != "wpdis":
                rest = Outcome(partial(_by_action, 0 * tariff.means), tariff.range, tariff.at)
        self._of_log, self._of_policies = estimator.paying(whole), estimator.paying(rest)
        self._is_known = rest.known is not None and estimator.problem.horizon == 1

    def logged(self, confidence: float) -> Estimate:
        return plain(interval(self._of_log.logged_value, confidence).estimate)

    def of(self, policies: Several, confidence: float) -> list[Estimate]:
        estimates = []
        for found in self._of_policies.assess_together(policies):
            if self._is_known:  # Also outside the data.
                found = replace(found, scores=found.scores[[0, 0, 0]])
            elif np.ptp(found.scores):
                found = replace(
                    found, allowances=(pseudo_observation(found.mean, self._of_log.returns, found.units.weights),)
                )
            estimates.append(plain(interval(found, confidence).estimate))
        return estimates


@progress.stage("Estimating the gain at other budgets", 0.3)
def gains_at_other_budgets(policies: Several, verdict: Finding, estimator: Estimator, level: float) -> list[Finding]:
    """Of all policies but the first, whose gain is the `verdict`. They are scored in one pass, without the checks. So
    each takes on the verdict's allowances, and one more for whatever else made that differ from this pass."""
    scored = (within_range(found, estimator.returns) for found in estimator.assess_together(policies))
    same, *gains = (found.minus(estimator.logged_value) for found in scored)
    allowances = [allowance for allowance in verdict.allowances if allowance.name != RECENT_CHANGE]
    allowances.append(Adjustment.for_bias("The verdict's checks", same.mean - verdict.mean, ""))
    gains = [replace(gain, allowances=tuple(allowances), failed=gain.failed or verdict.failed) for gain in gains]
    return [with_recent_change(gain, estimator.dataset, level) for gain in gains]


def curve(budgets: Sequence[float], spends: Sequence[Estimate], gains: Sequence[Finding], level: float) -> list[Point]:
    """By Bonferroni's inequality, the points share the chance of error of `lower_if_chosen`."""
    points = []
    for budget, spend, gain in zip(budgets, spends, gains, strict=True):
        alone, chosen = (interval(gain, own).estimate for own in (level, 1 - (1 - level) / len(gains)))
        points.append(Point(budget, spend.mean, alone.mean, alone.lower, alone.upper, chosen.lower))
    return sorted(points)
