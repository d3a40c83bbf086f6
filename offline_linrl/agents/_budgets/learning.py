"""The adaptive agent under a budget."""

from typing import NamedTuple

from offline_linrl._display import progress
from offline_linrl._engine.backups.choice import Stage, settled_steps
from offline_linrl._engine.representation.metric import with_learned_metric
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.spending.tariffs import Spend, Tariff, spends_by_action
from offline_linrl._util import Array
from offline_linrl.agents._budgets.plan import SpendingPlan
from offline_linrl.agents._budgets.search import Candidate, PriceSearch
from offline_linrl.agents._learners.choosing import Outcome, Survey, caution_for
from offline_linrl.features import FeatureMap
from offline_linrl.features._states import States


class Curve(NamedTuple):
    """Policies for a few other budgets, and the features that they share."""

    features: FeatureMap
    candidates: list[Candidate]


class Budgeted(NamedTuple):
    outcome: Outcome
    plan: SpendingPlan
    curve: Curve


def tariff_for(spend: Spend, problem: Problem) -> Tariff:
    return Tariff.fitted(problem) if isinstance(spend, str) else Tariff.fixed(spends_by_action(spend, problem.spaces))


@progress.stage("Putting a price on spending", 0.5)
def keep_budget(
    problem: Problem, log: Survey, name: str, min_count: float, free: Outcome, tariff: Tariff, budget: float | None
) -> Budgeted:
    """The policy that was learned `free` of any budget stays if it keeps this one. Else the exact learner is priced."""
    is_exact = free.record["learner"] == "exact"
    if is_exact:
        priced = problem.under(free.features)
    else:
        priced = with_learned_metric(problem, log.pooled, sharp=problem.generic)
    caution = caution_for(priced, log, name, min_count)
    search = PriceSearch(priced, log.pooled, caution, log.behavior, tariff)

    stages: list[Stage] = free.stages[:1] * problem.horizon if log.pooled and problem.open_ended else free.stages
    features = free.features

    def decide(states: States, step: int) -> Array:
        return stages[step].policy(states.under(features))

    spend = float(search.forecast.of(decide, 1, settled_steps(stages))[0])
    if budget is None or tariff.keeps(spend, budget):
        search.narrow(None)
        outcome = free
        price = 0.0
    else:
        search.narrow(budget)
        price, spend, kept = search.within(budget)
        outcome = Outcome(priced.features, list(kept), {"learner": "exact", **caution._asdict()})
    plan = SpendingPlan(tariff, budget, spend, price, problem.mean_length)
    return Budgeted(outcome, plan, Curve(priced.features, search.curve()))
