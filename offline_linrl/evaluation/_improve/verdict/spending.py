"""What the new policy and the logged one spend, whether the budget holds, and the gain at other budgets."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._display import progress
from offline_linrl._engine import limits
from offline_linrl._engine.evaluating.fixed_policy import Case
from offline_linrl._engine.spending.tariffs import Tariff
from offline_linrl._util import Array
from offline_linrl.data._episodes import Episodes
from offline_linrl.evaluation._estimate import Estimate, plain
from offline_linrl.evaluation._improve.learning import Candidate
from offline_linrl.evaluation._offpolicy.adjustments.impossible import within_range
from offline_linrl.evaluation._offpolicy.adjustments.overlap import pseudo_observation
from offline_linrl.evaluation._offpolicy.adjustments.recency import RECENT_CHANGE, with_recent_change
from offline_linrl.evaluation._offpolicy.interval.bounds import confidence_interval
from offline_linrl.evaluation._offpolicy.interval.point_estimate import Adjustment, PointEstimate
from offline_linrl.evaluation._offpolicy.models.estimator import Estimator, for_outcome
from offline_linrl.evaluation._offpolicy.models.nuisance import Outcome
from offline_linrl.evaluation._offpolicy.pipeline import evaluate_together, logged_value
from offline_linrl.policies._binding import bind
from offline_linrl.policies._rules import Several


class CurvePoint(NamedTuple):
    """The spend and the gain at one budget. `lower_if_chosen` holds for all points of the curve at once."""

    budget: float
    spend: float
    gain: float
    lower: float
    upper: float
    lower_if_chosen: float


class Spending(NamedTuple):
    """The mean spend of a held-out episode under the new policy and the logged one, and the gain by budget."""

    budget: float | None
    new: Estimate
    logged: Estimate
    curve: Sequence[CurvePoint] = ()

    @property
    def holds(self) -> bool | None:
        """Whether the budget holds. None if there is no budget, or the interval cannot tell."""
        if self.budget is None:
            return None
        if self.new.upper <= self.budget * (1 + limits.OVERSPENT) + 1e-9:
            return True
        return False if self.new.lower > self.budget else None


def estimate_spending(candidate: Candidate, gain: PointEstimate, level: float, estimator: Estimator) -> Spending:
    """For a candidate whose agent was given a spend. The `gain` and the `level` are those of its verdict."""
    agent = candidate.agent
    planned_spend = agent._spending.spend
    budgets = [planned_spend if agent.budget is None else agent.budget]
    policies = [candidate.policy]
    for budget, alternative in agent._alternatives():
        if abs(budget - planned_spend) > limits.OVERSPENT * planned_spend + 1e-9:
            budgets.append(budget)
            policies.append(alternative)
    rules = Several([bind(policy, estimator.problem.spaces) for policy in policies])

    logged_spend, spends = _spends(agent, rules, estimator)
    gains = [gain, *_gains_at_other_budgets(rules, gain, level, estimator)]
    return Spending(agent.budget, spends[0], logged_spend, _curve(budgets, spends, gains, level))


def _spend_by_action(amounts: Array, chunk: Episodes) -> Array:
    return np.asarray(amounts[chunk.actions])


def _spend_by_column(chunk: Episodes) -> Array:
    return np.asarray(chunk.spends)


def _outcomes(agent: Any, estimator: Estimator) -> tuple[Outcome, Outcome]:
    """The spend as an outcome to estimate: for the logged policy, and for the new ones."""
    tariff: Tariff = agent._spending.tariff
    if isinstance(agent.spend, str):
        held_out = estimator.dataset._gather(_spend_by_column)
        least, most = tariff.range
        logged = Outcome(_spend_by_column, (min(least, held_out.min()), max(most, held_out.max())))
        return logged, logged
    logged = Outcome(partial(_spend_by_action, tariff.means), tariff.range)
    if estimator.method.name == "wpdis":
        return logged, logged
    # What an action uses up needs no estimate. Only where the policy leads does.
    return logged, Outcome(partial(_spend_by_action, np.zeros_like(tariff.means)), tariff.range, known=tariff.at)


def _spends(agent: Any, policies: Several, estimator: Estimator) -> tuple[Estimate, list[Estimate]]:
    """The logged policy's spend and those of the policies, under the verdict's models of the log."""
    logged_outcome, new_outcome = _outcomes(agent, estimator)
    of_log = for_outcome(estimator, logged_outcome)
    is_known_outside_the_data = new_outcome.known is not None and estimator.problem.horizon == 1

    def with_interval(spend: PointEstimate) -> Estimate:
        return plain(confidence_interval(spend, estimator.settings.confidence).estimate)

    spends = []
    for spend in evaluate_together(for_outcome(estimator, new_outcome), policies):
        if is_known_outside_the_data:
            spend = replace(spend, scores=np.tile(spend.scores[Case.CENTRAL], (len(Case), 1)))
        elif np.ptp(spend.scores):
            spend = replace(spend, adjustments=(pseudo_observation(spend.mean, of_log.returns, spend.units.weights),))
        spends.append(with_interval(spend))
    return with_interval(logged_value(of_log)), spends


@progress.stage("Estimating the gain at other budgets", 0.3)
def _gains_at_other_budgets(
    policies: Several, judged: PointEstimate, level: float, estimator: Estimator
) -> list[PointEstimate]:
    """The gains of all policies but the first, whose gain has been `judged`.

    They are scored in one pass, without the checks. So each takes on the first's adjustments, and one more for whatever
    else made that one's verdict differ from this pass.
    """
    values = [within_range(value, estimator.returns) for value in evaluate_together(estimator, policies)]
    unchecked, *gains = [value.minus(logged_value(estimator)) for value in values]
    adjustments = (
        *(adjustment for adjustment in judged.adjustments if adjustment.name != RECENT_CHANGE),
        Adjustment.for_bias("The verdict's checks", unchecked.mean - judged.mean, ""),
    )
    gains = [replace(gain, adjustments=adjustments, failed=gain.failed or judged.failed) for gain in gains]
    return [with_recent_change(gain, estimator.dataset, level) for gain in gains]


def _curve(budgets: list[float], spends: list[Estimate], gains: list[PointEstimate], level: float) -> list[CurvePoint]:
    joint_level = 1 - (1 - level) / len(gains)  # Bonferroni's correction.
    points = []
    for budget, spend, gain in zip(budgets, spends, gains, strict=True):
        alone = confidence_interval(gain, level).estimate
        jointly = confidence_interval(gain, joint_level).estimate
        points.append(CurvePoint(budget, spend.mean, alone.mean, alone.lower, alone.upper, jointly.lower))
    return sorted(points)
