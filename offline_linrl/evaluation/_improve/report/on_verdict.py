"""The sections that state the verdict, and how its bound was reached."""

from offline_linrl._display import html
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._util.text import number
from offline_linrl.evaluation._coverage import LISTED, measure_coverage, model_of_amounts
from offline_linrl.evaluation._estimate import Estimate
from offline_linrl.evaluation._improve.report.breakdown import IntervalRow
from offline_linrl.evaluation._improve.report.context import Context
from offline_linrl.evaluation._offpolicy.inputs import log_warnings
from offline_linrl.evaluation._offpolicy.models.nuisance import NuisanceModels
from offline_linrl.evaluation._offpolicy.settings import Settings
from offline_linrl.features._landmarks import Landmarks


def _row(label: str, estimate: Estimate) -> IntervalRow:
    return IntervalRow(label, estimate.mean, estimate.lower, estimate.upper)


def opening(context: Context) -> str:
    result = context.result
    gain, logged = result._headline.gain, result._headline.logged
    headline = (
        f"Estimated {context.gain_word}: {number(gain.mean)} in {context.reward_word} for each {context.episode_word}"
    )
    if logged.lower * logged.upper > 0:  # A percentage of something near 0 would mean nothing.
        headline += f", or {gain.mean / abs(logged.mean):+.1%}"
    if context.spaces.game and result.hidden_information:
        headline += ", against the logged opponent"
    origin = context.reading.get("source") or context.test.metadata.get("env_id") or "Data given in memory"
    n_train, n_test = result.train.n_episodes, context.test.n_episodes
    source = (
        f"{origin}: {n_train + n_test:,} {context.episode_word}s. The policy was learned on {n_train:,}, and tested on "
        f"the other {n_test:,}."
    )
    return (
        f'<header class="{"better" if result.improves else "unproven"}"><h1>{html.text(result.verdict)}</h1>'
        f'<p class="gain">{html.text(headline)}</p>{html.paragraph(result.reason)}'
        f'{html.bullets(log_warnings(context.test))}<p class="source">{html.text(source)}</p></header>'
    )


def values(context: Context) -> str:
    result = context.result
    caption = html.paragraph(
        f"Total {context.reward_word} for each {context.episode_word}, with {context.level} intervals. "
        f"{'Less' if context.is_cost else 'More'} is better."
    )
    rows = [_row("Logged policy", result.logged), _row("New policy", result.estimate)]
    if not context.spaces.game:
        return caption + html.intervals(rows, result.logged.mean)

    if result.hidden_information:
        risks = html.paragraph("This is not known, since the game has hidden information.")
    else:
        caveat = "For the logged policy this is the best reply that was found, so its true worst case may be worse."
        rows.append(_row("Exploiter", result.exploiter_risk))
        risks = html.paragraph(caveat) + html.intervals(rows, result.logged.mean)
    earning_rows = [
        _row("Logged policy", result.earns_more.logged),
        _row("New policy", result.earns_more.new),
        _row("Exploiter", result.exploiter_earns_more.new),
    ]
    earnings = html.intervals(earning_rows, result.earns_more.logged.mean)
    return f"{caption}<h3>Each against a best reply</h3>{risks}<h3>Each against the logged opponent</h3>{earnings}"


def budget(context: Context) -> str:
    spending = context.audit.spending
    if spending is None:
        return ""
    rows = [_row("Logged policy", spending.logged), _row("New policy", spending.new)]
    line = spending.logged.mean if spending.budget is None else spending.budget
    marked = "what the log spent" if spending.budget is None else "the budget"
    caption = f"The spend for each {context.episode_word}. The dashed line is {marked}."
    text = (
        f"The {context.gain_word} over the logged policy at other budgets, with {context.level} intervals; the dashed "
        "line is what the log spent. Each interval holds for a budget that was chosen beforehand. If you choose one by "
        "this plot, rely on the table's last column, which holds for all budgets at once."
    )
    if context.result.agent is not context.audit.agent:
        text += " The other budgets are those of the full agent, not of a tree."
    points = [(point.budget, point.gain, point.lower, point.upper) for point in spending.curve]
    plot = html.curve(points, spending.logged.mean, "Budget", context.gain_word.capitalize())
    table = [{name.capitalize(): figure for name, figure in point._asdict().items()} for point in spending.curve]
    return html.paragraph(caption) + html.intervals(rows, line) + html.paragraph(text) + plot + html.table(table)


def bound(context: Context) -> str:
    gain = context.result._headline.gain
    steps = [
        (f"Estimated {context.gain_word}", gain.mean, "The mean of the held-out episodes' scores."),
        *((row["name"], -row["size"], row["reason"]) for row in context.result._adjustment_rows),
        ("Lower bound", gain.lower, "A gain is shown only if this is above 0."),
    ]
    table = html.table([{"Step": step, "Amount": amount, "Why": why} for step, amount, why in steps])
    return f'<div class="sums">{table}</div>'


def appendix(context: Context) -> str:
    reading_notes = [note for note in context.reading.get("notes", ()) if note not in log_warnings(context.test)]
    reading = f"<h3>How the log was read</h3>{html.bullets(reading_notes)}" if reading_notes else ""
    return _facts(context) + reading + _coverage(context)


def _facts(context: Context) -> str:
    agent = context.audit.agent
    estimate = context.result._headline.new
    kind_of_features, _, _ = repr(agent.features_).partition("(")
    facts = {
        "Method": estimate.why or estimate.method,
        "Outside the data": f"{estimate.outside:.2%} of the policy's steps",
        "Horizon": context.test.horizon,
        "Discount": context.audit.discount,
        "Observations": context.spaces.column_names,
        "Agent": type(agent).__name__,
        "Features": f"{kind_of_features}, {agent.features_.dimension:,} of them",
    }
    chosen = getattr(agent, "chosen_", {})
    if "pool_steps" in chosen:
        facts |= {"Steps pooled": chosen["pool_steps"], "Caution": chosen.get("lower", chosen)["candidate"]}
    return html.facts(facts)


def _coverage(context: Context) -> str:
    """The coverage of the held-out episodes, under the agent's features unless those know no actions."""
    agent = context.audit.agent
    dataset = context.test if agent._own_spaces().history else context.test._without_history()
    heading = f"Coverage of the held-out {context.episode_word}s"
    if isinstance(agent.features_, Landmarks):
        problem = NuisanceModels.of(dataset, None, Settings()).fitted
        heading += ", under the default features"
    else:
        problem = Problem(dataset, None, context.audit.discount).under(agent.features_)
    coverage = measure_coverage(dataset, problem, model_of_amounts(problem), most_steps=LISTED)
    return f"<h3>{heading}</h3>" + html.table(coverage._rows()) + html.bullets(coverage.advice)
