"""The sections that look into the held-out episodes behind the estimate."""

from itertools import pairwise

import numpy as np

from offline_linrl._display import html
from offline_linrl._util.text import number
from offline_linrl.evaluation._coverage import LISTED
from offline_linrl.evaluation._improve.report.context import Context


def overlap(context: Context) -> str:
    diagnostics = context.audit.diagnostics
    if diagnostics is None:
        return ""
    action = "an amount near the new policy's" if context.spaces.amounts else "the new policy's action"
    text = (
        f"The effective sample size is {context.result.effective_sample_size:,.0f}, of {context.test.n_steps:,} "
        f"held-out decisions. Below, they are sorted by the log's chance of taking {action} (its propensity). Grey is "
        "the share of all decisions, and blue the share of those in which the log did take it. Where grey is long and "
        "blue is short, the estimate rests on few rows."
    )
    edges = 0.5 ** np.arange(LISTED - 1, 0, -1)  # Each range of propensities is twice as wide as the one before.
    rows, weights = diagnostics.rows, diagnostics.weights
    bins = np.digitize(rows.propensities, edges)
    decisions = np.bincount(bins, weights, LISTED)
    matches = np.bincount(bins, weights * np.minimum(rows.ratios, 1), LISTED)
    shares = zip(decisions / decisions.sum(), matches / (matches.sum() or 1), strict=True)
    bars = [
        (f"{low:.0%} to {high:.0%}", [of_all, of_matches], f"{of_all:.1%} and {of_matches:.1%}")
        for (low, high), (of_all, of_matches) in zip(pairwise([0, *edges, 1]), shares, strict=True)
    ]
    return html.paragraph(text) + html.bars(bars)


def subgroups(context: Context) -> str:
    if context.breakdown is None:
        return ""
    important_first = list(dict.fromkeys([*context.importances, *context.spaces.column_names]))
    charts = []
    n_listed = 0
    for name, rows in context.breakdown.subgroups(context.spaces, important_first[:LISTED], context.result.gain):
        charts.append(f"<h3>{html.text(name)}</h3>{html.intervals(rows, 0)}")
        n_listed += len(rows)
        if n_listed >= LISTED:
            break
    if not charts:
        return ""
    text = (
        f"The {context.gain_word} by how {context.episode_word}s start; the dashed line is none. The intervals make no "
        "allowance for looking at many groups, so take one that stands out as a hint."
    )
    return html.paragraph(text) + "".join(charts)


def downside(context: Context) -> str:
    risk = None if context.breakdown is None else context.breakdown.risk(context.confidence)
    if risk is None:
        return html.paragraph(
            f"It cannot be estimated here: that takes enough whole {context.episode_word}s that went as the new policy "
            "would have, and some that ended badly."
        )
    bad = f"{number(context.sign * risk.threshold + 0.0)} or {'more' if context.is_cost else 'less'}"
    return html.paragraph(
        f"Call a total {context.reward_word} of {bad} bad. In the log that befell {risk.logged:.1%} of "
        f"{context.episode_word}s. Under the new policy it would be about {risk.new:.1%} ({risk.lower:.1%} to "
        f"{risk.upper:.1%})."
    )


def agreement(context: Context) -> str:
    breakdown = context.breakdown
    if breakdown is None:
        return ""
    estimate = context.result.estimate
    if estimate.method == "fqe":  # The verdict's estimate is the model's.
        others = {"That model, corrected step by step": breakdown.units.mean(breakdown.step_scores)}
    else:
        others = {"A model of the outcomes alone": breakdown.units.mean(breakdown.modelled)}
    if breakdown.can_reweight:
        others["Reweighted logged outcomes alone"] = breakdown.reweighted_mean(breakdown.returns)
    others = {name: context.sign * mean for name, mean in others.items()}

    if all(estimate.lower <= mean <= estimate.upper for mean in others.values()):
        text = "Yes: the others lie within the verdict's interval."
    else:
        text = (
            "Not all: at least one lies outside the verdict's interval. Each of the others has a weakness that the "
            "verdict's corrects, but read the interval rather than its middle."
        )
    of_verdict = f"{number(estimate.mean)} ({number(estimate.lower)} to {number(estimate.upper)})"
    figures: dict[str, str | float] = {"The verdict's": of_verdict, **others}
    rows = [{"Estimate of the new policy": name, "Value": figure} for name, figure in figures.items()]
    return html.paragraph(text) + html.table(rows)
