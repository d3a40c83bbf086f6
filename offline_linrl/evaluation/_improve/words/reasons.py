"""A verdict's reasons, in plain words."""

from typing import Any

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._util.text import number
from offline_linrl.data._dataset import Dataset
from offline_linrl.evaluation._estimate import Estimate
from offline_linrl.evaluation._improve.splitting import Split
from offline_linrl.evaluation._improve.verdict.spending import Spending
from offline_linrl.evaluation._improve.words.next_log import POWER, rounded
from offline_linrl.evaluation._offpolicy.adjustments.recency import RECENT_CHANGE
from offline_linrl.evaluation._offpolicy.interval.bounds import FAILURE, POSITIVITY, Finding, Interval
from offline_linrl.evaluation._offpolicy.interval.units import Units
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Evidence

_FEW_UNITS = 200


def reason_for(found: Finding, bound: Interval, improves: bool, data: Split) -> str:
    gain, test, units = bound.estimate, data.test, found.n_units
    grouped, word = bool(len(test._groups)), "saving" if test._header.cost else "gain"
    held = f"{gain.episodes:,} held-out {'runs of transitions' if test._header.transitions else 'episodes'}"
    held += f" in {len(np.unique(test._groups)):,} groups" if grouped else ""
    held += f", whose weights are worth {units:,}," if np.ptp(test.weights) else ""
    estimated = f"On {held} the estimated {word} is {number(gain.mean)} an episode"
    sampling, *others = bound.adjustments
    largest = max(others, key=lambda adjustment: adjustment.down, default=sampling)
    if improves:
        return f"{estimated}, and at least {number(gain.lower)}."
    if units < tuning.VERDICT_EPISODES:
        what = "groups" if grouped else "episodes"
        what += "' worth of sample weights" if np.ptp(test.weights) else ""
        return f"Only {units} {what} could be held out, and the test needs {tuning.VERDICT_EPISODES}. Log more."
    if found.failed:
        return FAILURE
    if largest.name == RECENT_CHANGE:
        return f"{estimated}. {largest.reason}"
    # All that widens the interval is taken to shrink like its noise, with the root of the episodes.
    visible, episodes = gain.mean - gain.lower + POWER * gain.standard_error, data.train.n_episodes + test.n_episodes
    if gain.mean <= 1e-3 * (gain.mean - gain.lower) + 1e-9:
        if largest.name == POSITIVITY and largest.up > max(sampling.up, -gain.mean):
            return f"{estimated}, but the log says little: {gain.outside:.2%} of the policy's steps lie outside it."
        if gain.upper < 0:
            return f"{estimated}, and at most {number(gain.upper)}. More of the same episodes would not show one."
        smallest = (
            f" It could show a {word} of about {number(visible)}, and {rounded(4 * episodes)} episodes half that."
        )
        return (
            f"{estimated}. The logged policy may already be as good as this data can show.{smallest * (visible > 1e-9)}"
        )
    wanted = f"{rounded(max((visible / gain.mean) ** 2, 1.2) * episodes)} episodes"
    wanted += ", in groups of the present size," if grouped else ""
    more = f"About {wanted} would show a {word} of that size; the log has {episodes:,}."
    if gain.mean > sampling.down and largest.name == POSITIVITY:
        return (
            f"{estimated}, but {gain.outside:.2%} of the policy's steps lie outside the data. Counting those at the "
            f"worst return, the {word} could be {number(gain.lower)}. {more} That holds only if the log sometimes "
            "takes those actions."
        )
    return f"{estimated}, but it could be as low as {number(gain.lower)}. {more}"


def with_spending(reason: str, spending: Spending, gain: Estimate) -> str:
    """A comparison is fair only with both spends in view."""
    reason = f"{reason} {spending}"
    if spending.new.upper < spending.logged.lower and gain.lower <= 0:
        return f"{reason} So it is compared with a log that spent more; the curve gives the gain at other budgets."
    if spending.new.lower > spending.logged.upper and gain.lower > 0:
        return f"{reason} So a part of the gain may come from spending more."
    return reason


def objection(dataset: Dataset) -> str | None:
    """What was noticed in reading the log that bars a "Better" until the user has answered it."""
    record = dataset.metadata.get("log", {})
    if suspects := record.get("suspects"):
        return (
            f"The policy seems better, but it looks at {', '.join(map(repr, suspects))}, which may be an outcome of "
            "the decision. Name the observations (--observations), with that column only if it was known beforehand."
        )
    if uncounted := record.get("uncounted"):
        return (
            f"The policy seems better, but {uncounted[0]!r} does not count in that. Name the reward and the cost "
            "(--reward, --cost), or the one that alone should count."
        )
    if flags := record.get("survival_flags"):
        return (
            f"The policy seems better, but {', '.join(map(repr, flags))} suggests that some outcomes were cut short, "
            "and they count here as if they were final."
        )
    return None


def robustness(gain: float, leverage: float) -> float:
    """The share of both variations that a hidden cause must explain to erase a gain (Cinelli and Hazlett, 2020)."""
    if gain <= 0:
        return 0.0
    return float(2 * gain / (gain + np.hypot(gain, 2 * leverage)))  # The usual form cancels where there is no noise.


def hidden_cause(gain: float, evidence: Evidence) -> float | None:
    """By the omitted variable bound of Chernozhukov et al. (2022), step by step. None with logged probabilities."""
    rows = evidence.rows
    noise = np.bincount(rows.steps, evidence.weights * rows.residuals**2)
    imbalance = np.bincount(rows.steps, evidence.weights * (rows.ratios - 1) ** 2)
    leverage = float(np.sqrt(noise * imbalance).sum() / evidence.episodes)
    return None if evidence.logged or not imbalance.any() else robustness(gain, leverage)


def hidden_cause_note(strength: float) -> str:
    percent = float(f"{100 * strength:.2g}")
    return (
        "The log has no probabilities, so this assumes that nothing unrecorded drove the decisions. To erase the "
        f"gain, a hidden cause would have to explain {percent:g}% of what the observations leave unexplained, "
        "in both the decisions and the rewards."
    )


def assumptions(result: Any) -> list[str]:
    """Those that matter for this log."""
    test, probabilities, found = result.test, result._details.logged, []
    if probabilities:
        found.append("The logged probabilities are those with which the actions were really chosen.")
    elif result.hidden_cause is None:
        found.append(
            "The observations hold all that drove the logged decisions. If those who decided saw more, an action's "
            "effect is confused with what they saw, and no amount of data repairs that."
        )
    if not result._details.exact and not probabilities:
        found.append(
            "The features fit the outcomes or the logged decisions. The bound allows for a pattern that similar cases "
            "reveal, but not for one that nothing has begun to see."
        )
    elif test.horizon > 1 and not getattr(result, "hidden_information", False):
        found.append("Earlier decisions matter only through the observations, or in ways that the log's rows show.")
    if test._header.spaces.amounts:
        found.append(
            "The outcome changes smoothly with the amount, since the policy is judged by logged amounts near its own."
        )
    if result.estimate.outside >= 5e-4:
        found.append(
            f"{result.estimate.outside:.1%} of the policy's steps lie outside the data. They are counted at the worst "
            "outcome seen or declared, and could be worse."
        )
    if test._is_weighted:
        found.append("Each episode stands for as many as its sample weight says.")
    units, grouped = Units.of(test).size, bool(len(test._groups))
    independent = (
        f"The {len(np.unique(test._groups)):,} held-out groups are independent."
        if grouped
        else "Episodes are independent. If many share a site or a person, name that column with --group."
    )
    found.append(
        f"{independent} The interval is asymptotic{', and may be too narrow with so few' * (units < _FEW_UNITS)}."
    )
    return [*found, "The future is like the log."]
