"""The reason for a verdict: what was estimated, what kept it from being shown, and what it spends."""

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._util.text import number
from offline_linrl.data._dataset import Dataset
from offline_linrl.evaluation._estimate import Estimate, gain_word
from offline_linrl.evaluation._improve.splitting import Split
from offline_linrl.evaluation._improve.verdict.decision import Verdict
from offline_linrl.evaluation._improve.verdict.spending import Spending
from offline_linrl.evaluation._improve.words.exploring import errors_for_power, rounded
from offline_linrl.evaluation._offpolicy.adjustments.recency import RECENT_CHANGE
from offline_linrl.evaluation._offpolicy.interval.bounds import FAILURE, POSITIVITY, Interval


def reason_for(verdict: Verdict, split: Split) -> str:
    gain = verdict.bound.estimate
    n_units = verdict.gain.units.size
    estimated = _estimated(gain, split.test, n_units)
    if verdict.is_gain_shown:
        return verdict.objection or f"{estimated}, and at least {number(gain.lower)}."
    if n_units < tuning.ENOUGH_SAMPLES:
        return _too_few(split.test, n_units)
    if verdict.gain.failed:
        return FAILURE
    return estimated + _why_not_shown(verdict.bound, split)


def _estimated(gain: Estimate, test: Dataset, n_units: int) -> str:
    """The first half of a sentence."""
    held_out = f"{gain.episodes:,} held-out {'runs of transitions' if test._header.transitions else 'episodes'}"
    if len(test._groups):
        held_out += f" in {len(np.unique(test._groups)):,} groups"
    if np.ptp(test.weights):
        held_out += f", whose weights are worth {n_units:,},"
    return f"On {held_out} the estimated {gain_word(test._header.cost)} is {number(gain.mean)} an episode"


def _too_few(test: Dataset, n_units: int) -> str:
    units = "groups" if len(test._groups) else "episodes"
    if np.ptp(test.weights):
        units += "' worth of sample weights"
    return f"Only {n_units} {units} could be held out, and the test needs {tuning.ENOUGH_SAMPLES}. Log more."


def _why_not_shown(bound: Interval, split: Split) -> str:
    """The rest of that sentence, for a lower bound that is not above 0; and how large a log would do better."""
    gain = bound.estimate
    sampling, *others = bound.adjustments
    largest = max(others, key=lambda adjustment: adjustment.down, default=sampling)
    if largest.name == RECENT_CHANGE:
        return f". {largest.reason}"

    word = gain_word(split.test._header.cost)
    n_episodes = split.train.n_episodes + split.test.n_episodes
    margin = gain.mean - gain.lower
    # All that widens the interval is taken to shrink like its noise, with the root of the episodes.
    detectable = margin + errors_for_power() * gain.standard_error

    has_no_gain = gain.mean <= 1e-3 * margin + 1e-9
    if has_no_gain:
        if largest.name == POSITIVITY and largest.up > max(sampling.up, -gain.mean):
            return f", but the log says little: {gain.outside:.2%} of the policy's steps lie outside it."
        if gain.upper < 0:
            return f", and at most {number(gain.upper)}. More of the same episodes would not show one."
        as_good = ". The logged policy may already be as good as this data can show."
        if detectable <= 1e-9:
            return as_good
        return (
            f"{as_good} It could show a {word} of about {number(detectable)}, and {rounded(4 * n_episodes)} episodes "
            "half that."
        )

    needed = f"{rounded(max((detectable / gain.mean) ** 2, 1.2) * n_episodes)} episodes"
    if len(split.test._groups):
        needed += ", in groups of the present size,"
    advice = f"About {needed} would show a {word} of that size; the log has {n_episodes:,}."
    if gain.mean > sampling.down and largest.name == POSITIVITY:
        return (
            f", but {gain.outside:.2%} of the policy's steps lie outside the data. Counting those at the worst return, "
            f"the {word} could be {number(gain.lower)}. {advice} That holds only if the log sometimes takes those "
            "actions."
        )
    return f", but it could be as low as {number(gain.lower)}. {advice}"


def spending_reason(spending: Spending, gain: Estimate) -> str:
    """Both spends, whether the budget holds, and whether the comparison is fair."""
    new, logged = spending.new, spending.logged
    sentences = [
        f"The policy spends {number(new.mean)} an episode ({number(new.lower)} to {number(new.upper)}), where the "
        f"logged policy spent {number(logged.mean)}."
    ]
    if spending.budget is not None:
        sentences.append(f"The budget of {number(spending.budget)} {_budget_status(spending, spending.budget)}")
    if new.upper < logged.lower and gain.lower <= 0:
        sentences.append("So it is compared with a log that spent more; the curve gives the gain at other budgets.")
    elif new.lower > logged.upper and gain.lower > 0:
        sentences.append("So a part of the gain may come from spending more.")
    return " ".join(sentences)


def _budget_status(spending: Spending, budget: float) -> str:
    if spending.holds is None:
        return "may hold, but the log cannot show it."
    if not spending.holds:
        return "does not hold. Ask for a lower one."
    if spending.new.upper <= budget + 1e-9:
        return "holds."
    return f"holds, to within {np.ceil(100 * (spending.new.upper / budget - 1)):.0f}%."
