"""The sections that say what the new policy does."""

import numpy as np

from offline_linrl._display import html
from offline_linrl._util.text import number
from offline_linrl.agents import simplify
from offline_linrl.evaluation._coverage import LISTED
from offline_linrl.evaluation._improve.report.context import Context
from offline_linrl.evaluation._improve.report.departures import Departures


def changes(context: Context) -> str:
    describe = _changes_of_amounts if context.spaces.amounts else _changes_of_actions
    return describe(context.departures)


def _changes_of_amounts(departures: Departures) -> str:
    rows = []
    for name, logged, chosen in zip(
        departures.spaces.amount_names, departures.logged.T, departures.chosen.T, strict=True
    ):
        for policy, amounts in {"Logged": logged, "New": chosen}.items():
            mean = float(np.average(amounts, weights=departures.weights))
            middle = " to ".join(map(number, np.quantile(amounts, [0.1, 0.9])))
            rows.append({"Amount": name, "Policy": policy, "Mean": mean, "Middle 80%": middle})
    return html.table(rows)


def _changes_of_actions(departures: Departures) -> str:
    text = (
        f"In the held-out situations, {departures.changed_share():.0%} of the decisions would differ. Each action's "
        "share goes from the logged one (grey) to the new one (blue)."
    )
    logged, new = departures.action_shares()
    commonest = np.sort(np.argsort(-(logged + new), kind="stable")[:LISTED])
    bars = [
        (str(departures.labels[action]), [logged[action], new[action]], f"{logged[action]:.0%} → {new[action]:.0%}")
        for action in commonest
        if max(logged[action], new[action]) >= 0.005
    ]
    switches = [
        {
            "The log took": str(switch.logged),
            "The new policy takes": str(switch.new),
            "Decisions": f"{switch.share:.1%}",
        }
        for switch in departures.switches()
    ]
    chart = html.bars(bars) if bars else ""
    return html.paragraph(text) + chart + html.table(switches)


def tree(context: Context) -> str:
    if context.spaces.game:
        return ""
    policy = context.result.agent
    if policy is context.audit.agent:
        shown = simplify(policy, context.result.train)
        text = (
            "The policy is finer than this summary, and the verdict is not about the tree. To have a tree tested "
            "and saved instead, run improve with --depth 3."
        )
    else:
        shown = policy
        text = "This tree is the policy. The verdict is its own."
    return html.paragraph(text) + html.nested(shown._outline(shown.tree_))


def columns(context: Context) -> str:
    if not context.importances or len(context.spaces.column_names) == 1:
        return ""
    listed = list(context.importances.items())[:LISTED]
    if context.spaces.amounts:
        measure = "How far the amount moves, in logged standard deviations,"
        bars = [(name, [change], f"{change:.2f}") for name, change in listed]
    else:
        measure = "The share of the decisions that change"
        bars = [(name, [change], f"{change:.0%}") for name, change in listed]
    return html.paragraph(f"{measure} if a column is shuffled among the rows.") + html.bars(bars)
