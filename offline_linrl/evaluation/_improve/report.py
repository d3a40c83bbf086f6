"""The HTML report of `improve`. Every piece of text passes through `_text`, and every plot is an inert image."""

import base64
import html
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from offline_linrl._display.plotting import COLOURS, figure, literal, render
from offline_linrl._util import PathLike
from offline_linrl._util.files import write_file
from offline_linrl._util.text import cell
from offline_linrl._version import __version__
from offline_linrl.agents import BehaviorCloning
from offline_linrl.evaluation._coverage import Coverage, covered_by
from offline_linrl.evaluation._estimate import Estimate
from offline_linrl.evaluation._improve.departures import Departures, departures
from offline_linrl.evaluation._offpolicy.estimate import log_warnings

ASSUMPTIONS = (
    "The observations hold all that drove the logged decisions, or their probabilities were logged. If those who "
    "decided saw more, the effect of an action is confused with what they saw, and no amount of data repairs that.",
    "The features fit, or the model of the logged decisions does. With one-hot features the first holds whenever the "
    "observation is a full state. Otherwise the bound allows for models that are still learning, but not for a pattern "
    "that neither model has begun to see.",
    "The interval is asymptotic, with episodes or their groups independent of each other. It can be too narrow when "
    "those are few or rewards are rare.",
    "The future is like the log, and returns stay within the range seen or declared.",
)
_MAX_ACTIONS = 15  # In a plot.
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 52rem; margin: 2rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; }
h1 { font-size: 1.5rem; margin: 0 0 .4rem; } h2 { font-size: 1.15rem; margin-top: 2.2rem; }
header { border-left: 6px solid #E69F00; background: #fdf6e7; padding: 1rem 1.2rem; }
header.better { border-color: #009E73; background: #e9f7f2; } header p { margin: 0; }
img { max-width: 100%; } table { border-collapse: collapse; margin: .8rem 0; font-variant-numeric: tabular-nums; }
th, td { text-align: left; padding: .25rem 1.2rem .25rem 0; border-bottom: 1px solid #ddd; }
footer { color: #666; font-size: .85rem; margin: 2rem 0; }
"""


def _text(value: Any) -> str:
    return html.escape(cell(value))


def _table(rows: list[dict[str, Any]]) -> str:
    head = "".join(f"<th>{_text(key)}</th>" for key in rows[0])
    body = "".join(f"<tr>{''.join(f'<td>{_text(value)}</td>' for value in row.values())}</tr>" for row in rows)
    return f"<table><tr>{head}</tr>{body}</table>"


def _list(items: Any) -> str:
    return f"<ul>{''.join(f'<li>{_text(item)}</li>' for item in items)}</ul>"


def _image(drawing: Figure, description: str) -> str:
    encoded = base64.b64encode(render(drawing, "svg")).decode()
    return f'<img alt="{_text(description)}" src="data:image/svg+xml;base64,{encoded}">'


def _values(estimates: dict[str, Estimate]) -> str:
    means, logged = [own.mean for own in estimates.values()], next(iter(estimates.values()))
    reach = 4 * max(np.ptp(means), *(2 * own.standard_error for own in estimates.values()), 1e-9)
    left, right = min(means) - reach, max(means) + reach
    with figure(8, 0.9 + 0.55 * len(estimates)) as drawing:
        axes = drawing.subplots()
        axes.axvline(logged.mean, color=COLOURS[7], linestyle="--", linewidth=1)
        for row, own in enumerate(estimates.values()):
            colour = COLOURS[0] if row == len(estimates) - 1 else COLOURS[6]
            axes.plot([max(own.lower, left), min(own.upper, right)], [row, row], color=colour, linewidth=2.5)
            axes.plot(own.mean, row, "o", color=colour, markersize=8)
            for edge, marker, beyond in ((left, "<", own.lower < left), (right, ">", own.upper > right)):
                if beyond:  # A worst case far away would squeeze all else into one point.
                    axes.plot(edge, row, marker, color=colour)
        axes.set_yticks(range(len(estimates)), list(estimates))
        axes.set(xlabel=f"{'Cost' if logged.cost else 'Return'} of an episode", ylim=(len(estimates) - 0.5, -0.5))
        return _image(drawing, "Each policy's value, with its interval")


def _commonest(counts: Any) -> Any:
    return np.sort(np.argsort(-counts, kind="stable")[:_MAX_ACTIONS])


def _coverage(found: Coverage) -> str:
    steps, totals = np.arange(len(found.episodes)), found.action_counts.sum(axis=0)
    shown = _commonest(totals)
    with figure(8, 2.8) as drawing:
        reached, actions, outside = drawing.subplots(1, 3)
        reached.bar(steps, found.episodes, width=1, color=COLOURS[0])
        reached.set(title="Episodes at each step", xlabel="Step")
        actions.barh(range(len(shown)), totals[shown], color=COLOURS[0])
        actions.set_yticks(range(len(shown)), [literal(found.actions[index], 14) for index in shown])
        actions.set(
            title="Logged actions" if len(shown) == len(totals) else "Commonest logged actions", xlabel="Decisions"
        )
        actions.invert_yaxis()
        outside.bar(steps, found.outside_by_step, width=1, color=COLOURS[3])
        outside.set(title="Agent outside the data", xlabel="Step", ylim=(0, max(0.01, outside.get_ylim()[1])))
        outside.yaxis.set_major_formatter(PercentFormatter(1))
        for axes in (reached, actions, outside):
            axes.xaxis.set_major_locator(MaxNLocator(4, integer=True))
        return _image(drawing, "Episodes by step, logged actions, and the chance that the agent acts outside the data")


def _departures(found: Departures) -> str:
    shown = _commonest(found.counts.sum(axis=0) + found.counts.sum(axis=1))
    shares = found.counts[np.ix_(shown, shown)] / found.counts.sum()
    labels = [literal(found.actions[i], 14) for i in shown]
    side = 2.4 + 0.28 * len(shown)
    with figure(side + 1.2, side) as drawing:
        axes = drawing.subplots()
        axes.pcolormesh(shares, cmap="Blues", vmin=0)
        for (row, column), share in np.ndenumerate(shares):
            if share >= 0.005:
                colour = "white" if share > 0.6 * shares.max() else "black"
                axes.text(column + 0.5, row + 0.5, f"{share:.0%}", ha="center", va="center", color=colour, fontsize=9)
        long = max(map(len, labels)) > 3
        axes.set_xticks(np.arange(len(shown)) + 0.5, labels, rotation=45 * long, ha="right" if long else "center")
        axes.set_yticks(np.arange(len(shown)) + 0.5, labels)
        axes.set(xlabel="The agent's action", ylabel="The logged action", ylim=(len(shown), 0))
        axes.grid(False)
        return _image(drawing, "The share of decisions for each logged action and each action of the agent")


def write_report(result: Any, path: PathLike) -> None:
    estimator, agent, confidence = result._estimator, result.agent, result.estimate.confidence
    problem, test = estimator.evaluator.problem, estimator.evaluator.problem.dataset
    estimates = {"Logged policy": result.logged}
    if not problem.spaces.game:
        cloning = estimator.estimate(BehaviorCloning().fit(result._train, **result._resources))
        estimates["Its commonest action"] = cloning.estimate(test, confidence, estimator.bounds)._as_cost(
            result.logged.cost
        )
    estimates["New agent, against a best reply" if problem.spaces.game else "New agent"] = result.estimate
    rows = [
        {"": name, "Estimate": own.mean, "From": own.lower, "To": own.upper}
        for name, own in {**estimates, "Saving" if result.logged.cost else "Gain over the log": result.gain}.items()
    ]
    covered, changes = covered_by(estimator.evaluator, agent), departures(agent, test)
    facts = {
        "Episodes fitted on": result._train.n_episodes,
        "Episodes held out": test.n_episodes,
        "Horizon": problem.horizon,
        "Discount": problem.discount,
        "Observations": problem.spaces.codec.names[:30],
        "Features": f"{type(agent.features_).__name__}, {agent.features_.dimension:,} of them",
        "Steps pooled": agent.chosen_["pool_steps"],
        "Settings chosen": agent.chosen_.get("lower", agent.chosen_)["candidate"],
    }
    warnings = log_warnings(test)
    page = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; img-src data:; style-src 'unsafe-inline'">
<title>{_text(result.verdict)}</title><style>{_STYLE}</style></head><body>
<header class="{"better" if result.improves else "unproven"}"><h1>{_text(result.verdict)}</h1>
<p>{_text(result.reason)}</p>{_list(warnings) if warnings else ""}</header>
{_list(result.notes[len(warnings) :])}
<h2>Values</h2>
<p>Estimated on episodes that the agent never saw, with {confidence * 100:g}% intervals. Where a policy leaves the data,
its interval counts the lowest and the highest return.</p>
{_values(estimates)}{_table(rows)}
<h2>What the bound assumes</h2>{_list(ASSUMPTIONS)}
<h2>Where the agent departs from the log</h2>
<p>It would act differently in {1 - np.trace(changes.counts) / changes.counts.sum():.0%} of the held-out decisions.
Those on the diagonal agree.</p>
{_departures(changes)}{_table(changes.states) if changes.states else ""}
<h2>Coverage of the held-out episodes</h2>{_coverage(covered)}{_list(covered.advice)}
<h2>How it was made</h2>{_table([{"Fact": name, "Value": value} for name, value in facts.items()])}
<footer>offline-linrl {__version__}</footer></body></html>
"""
    write_file(path, page)
