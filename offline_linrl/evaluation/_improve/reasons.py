"""A verdict's reasons, in plain words."""

from typing import Any

from offline_linrl._engine import tuning
from offline_linrl._engine.problem import Problem
from offline_linrl._util.text import number
from offline_linrl.data._dataset import Dataset
from offline_linrl.evaluation._estimate import quantile
from offline_linrl.evaluation._offpolicy.checks import robustness
from offline_linrl.evaluation._offpolicy.estimators import OffPolicyEstimate, count_units

_FEW_UNITS = 200
_POWER = 0.84  # The normal quantile that gives four chances in five of showing a gain that is there.


def reason_for(gain: OffPolicyEstimate, improves: bool, level: float, test: Dataset, episodes: int) -> str:
    units, grouped = count_units(test), bool(len(test._groups))
    groups = f" in {units:,} groups" * grouped
    word, held = (
        "saving" if test._header.cost else "gain",
        "runs of transitions" if test._header.transitions else "episodes",
    )
    found = f"On {gain.episodes:,} held-out {held}{groups} the estimated {word} is {number(gain.mean)} an episode"
    if improves:
        return f"{found}, and at least {number(gain.lower)}."
    if units < tuning.VERDICT_EPISODES:
        what = "groups" if grouped else "episodes"
        return f"Only {units} {what} could be held out, and the test needs {tuning.VERDICT_EPISODES}. Log more."
    if gain.mean <= 1e-3 * (gain.mean - gain.lower) + 1e-9:
        return f"{found}. The logged policy may already be as good as this data can show."
    margin = quantile((1 + level) / 2, units)
    # All that widens the interval is taken to shrink like its noise, with the root of the episodes.
    factor = ((gain.mean - gain.lower + _POWER * gain.standard_error) / gain.mean) ** 2
    wanted = f"{float(f'{max(factor, 1.2) * episodes:.2g}'):,.0f} episodes{', in as many more groups,' * grouped}"
    more = f"About {wanted} would show a {word} of that size; the log has {episodes:,}."
    if gain.mean > margin * gain.standard_error and gain.outside >= 5e-5:
        return (
            f"{found}, but {gain.outside:.2%} of the policy's steps lie outside the data. Counting those at the worst "
            f"return, the {word} could be {number(gain.lower)}. {more} That holds only if the log sometimes takes "
            "those actions."
        )
    return f"{found}, but it could be as low as {number(gain.lower)}. {more}"


def unconfirmed(suspects: list[str]) -> str:
    return (
        f"The policy seems better, but it looks at {', '.join(map(repr, suspects))}, which may be an outcome of the "
        "decision. Name the observations (--observations), with that column only if it was known beforehand."
    )


def hidden_cause(gain: float, leverage: float) -> tuple[float | None, str]:
    if not leverage:
        return None, ""
    strength = robustness(gain, leverage)
    return strength, (
        "The log has no probabilities, so this assumes that nothing unrecorded drove the decisions. To erase the "
        f"gain, a hidden cause would have to explain {100 * strength:.2g}% of what the observations leave unexplained, "
        "in both the decisions and the rewards."
    )


def assumptions(result: Any, problem: Problem, probabilities: bool) -> list[str]:
    """Those that matter for this log. `probabilities` says that it has them, and that they were used."""
    test, found = problem.dataset, []
    if probabilities:
        found.append("The logged probabilities are those with which the actions were really chosen.")
    elif result.hidden_cause is None:
        found.append(
            "The observations hold all that drove the logged decisions. If those who decided saw more, an action's "
            "effect is confused with what they saw, and no amount of data repairs that."
        )
    if problem.features._approximate and not probabilities:
        found.append(
            "The features fit the outcomes or the logged decisions. The bound allows for models that are still "
            "learning, but not for a pattern that neither has begun to see."
        )
    elif problem.horizon > 1 and not getattr(result, "hidden_information", False):
        found.append("The observations describe the situation in full: earlier decisions matter only through them.")
    if problem.spaces.amounts:
        found.append(
            "The outcome changes smoothly with the amount, since the policy is judged by logged amounts near its own."
        )
    if result.estimate.outside >= 5e-4:
        found.append(
            f"{result.estimate.outside:.1%} of the policy's steps lie outside the data. They are counted at the worst "
            "outcome seen or declared, and could be worse."
        )
    units, grouped = count_units(test), bool(len(test._groups))
    independent = (
        f"The {units:,} held-out groups are independent."
        if grouped
        else "Episodes are independent. If many share a site or a person, name that column with --group."
    )
    found.append(
        f"{independent} The interval is asymptotic{', and may be too narrow with so few' * (units < _FEW_UNITS)}."
    )
    return [*found, "The future is like the log."]
