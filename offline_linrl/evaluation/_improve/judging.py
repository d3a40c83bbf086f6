"""The verdict on one agent's policy: scores, then an interval and its adjustments, then words."""

from dataclasses import replace
from typing import Any

from offline_linrl._engine import tuning
from offline_linrl.evaluation._estimate import plain
from offline_linrl.evaluation._improve.results import Details, Improvement
from offline_linrl.evaluation._improve.splitting import Split
from offline_linrl.evaluation._improve.verdict.spending import Accounts, Spending, curve, gains_at_other_budgets
from offline_linrl.evaluation._improve.words import reasons
from offline_linrl.evaluation._improve.words.next_log import exploring_advice
from offline_linrl.evaluation._offpolicy.adjustments.recency import with_recent_change
from offline_linrl.evaluation._offpolicy.estimating import log_warnings
from offline_linrl.evaluation._offpolicy.estimator import Estimator
from offline_linrl.evaluation._offpolicy.interval.bounds import Finding, Interval, interval
from offline_linrl.policies._binding import bind
from offline_linrl.policies._rules import Several

_NOT_SHOWN = "Improvement not shown."


def _is_shown(gain: Finding, bound: Interval, estimator: Estimator) -> bool:
    is_above_rounding = bound.estimate.lower > 1e-6 * estimator.problem.scale
    return gain.n_units >= tuning.VERDICT_EPISODES and not gain.failed and is_above_rounding


def judge(policy: Any, source: Any, data: Split, estimator: Estimator, confidence: float, level: float) -> Improvement:
    """The policy is the `source` agent, or a tree that was made of it. Its intervals are at the `level`, which leaves
    any other policy that is tried its share of the chance of error."""
    assessed = estimator.assess(policy)
    value, logged, evidence = assessed.finding, assessed.logged, assessed.evidence
    gain = with_recent_change(assessed.gain, data.test, level)
    bound = interval(gain, level)

    objection = reasons.objection(data.test)
    shown = _is_shown(gain, bound, estimator)
    improves = shown and not objection
    verdict = f"Better than the logged policy at {confidence * 100:g}% confidence." if improves else _NOT_SHOWN
    reason = objection if shown and objection else reasons.reason_for(gain, bound, improves, data)
    strength = reasons.hidden_cause(bound.estimate.mean, evidence) if improves and evidence else None
    notes = [*log_warnings(data.test), *data.notes]
    notes += [f"The method is {gain.why}."] if gain.why else []
    notes += [note for note in gain.notes if note not in reason]
    notes += [] if shown or evidence is None else exploring_advice(evidence, bound.estimate)
    notes += [] if strength is None else [reasons.hidden_cause_note(strength)]

    cost = data.test._header.cost
    return Improvement(
        agent=policy,
        estimate=replace(interval(value, level).estimate, confidence=confidence)._as_cost(cost),
        logged=plain(interval(logged, confidence).estimate)._as_cost(cost),
        gain=plain(replace(bound.estimate, confidence=confidence)),
        improves=improves,
        verdict=verdict,
        reason=reason,
        notes=tuple(notes),
        hidden_cause=strength,
        _details=Details.of(source, data, estimator, bound.adjustments, evidence)._replace(gain=gain, level=level),
    )


def with_spending(result: Improvement, estimator: Estimator) -> Improvement:
    """For an agent that was given a spend: the verdict on its budget, and the gain at others."""
    details, confidence = result._details, result.gain.confidence
    source, policy = details.source, result.agent
    assert details.gain is not None
    budget = source._spending.spend if source.budget is None else source.budget
    others = [(own, agent) for own, agent in source._alternatives() if not _is_near(own, source._spending.spend)]
    budgets = [budget, *(own for own, _ in others)]
    policies = Several([bind(agent, estimator.problem.spaces) for agent in (policy, *(agent for _, agent in others))])

    accounts = Accounts(estimator, source)
    spends = accounts.of(policies, confidence)
    spending = Spending(source.budget, spends[0], accounts.logged(confidence))
    gains = gains_at_other_budgets(policies, details.gain, estimator, details.level)
    points = curve(budgets, spends, [details.gain, *gains], details.level)

    improves = result.improves and spending.holds is not False
    return replace(
        result,
        improves=improves,
        verdict=result.verdict if improves else _NOT_SHOWN,
        reason=reasons.with_spending(result.reason, spending, result.gain),
        _details=details._replace(spending=spending, curve=points),
    )


def _is_near(spend: float, other: float) -> bool:
    return abs(spend - other) <= tuning.OVERSPENT * other + 1e-9
