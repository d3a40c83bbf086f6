"""The HTML report of `improve`: first what decides, then what explains, and last what only an analyst needs."""

from functools import cached_property
from typing import Any

import numpy as np

from offline_linrl._display import html
from offline_linrl._util import PathLike
from offline_linrl._util.files import write_file
from offline_linrl._util.text import number
from offline_linrl._version import __version__
from offline_linrl.agents import simplify
from offline_linrl.evaluation._coverage import covered_by
from offline_linrl.evaluation._estimate import Estimate
from offline_linrl.evaluation._improve.report.breakdown import Breakdown, Row, overlap_shares
from offline_linrl.evaluation._improve.report.departures import Departures
from offline_linrl.evaluation._improve.words.reasons import assumptions
from offline_linrl.evaluation._offpolicy.estimating import log_warnings
from offline_linrl.evaluation._offpolicy.models.nuisance import Models

_LISTED, _SUBGROUP_COLUMNS = 8, 3
_FOUND = "For the logged policy this is the best reply that was found, so its true worst case may be worse."
_STYLE = """
* { box-sizing: border-box; }
body { font: 16px/1.5 system-ui, sans-serif; color: #1b1b1b; background: #fff; max-width: 50rem; margin: 1.5rem auto;
       padding: 0 1rem; overflow-wrap: anywhere; print-color-adjust: exact; -webkit-print-color-adjust: exact; }
h1 { font-size: 1.4rem; line-height: 1.25; margin: 0 0 .5rem; } h2 { font-size: 1.15rem; margin: 2rem 0 .4rem; }
h3 { font-size: 1rem; margin: 1rem 0 0; } h2, h3 { break-after: avoid; } p, ul { margin: .5rem 0; }
ul { padding-left: 1.2rem; } small, footer, .source { color: #555; font-size: .875rem; } footer { margin: 2rem 0; }
header { border-left: 6px solid #E69F00; background: #fdf6e7; padding: .9rem 1rem; }
header.better { border-color: #009E73; background: #e9f7f2; } .gain { font-size: 1.15rem; font-weight: 600; }
.chart { margin: .7rem 0; } .chart, header, tr, .tree { break-inside: avoid; } svg { width: 100%; overflow: visible; }
.row { display: grid; grid-template-columns: 14rem 1fr 13rem; gap: 0 .8rem; align-items: center; padding: .2rem 0; }
.row span:last-child { text-align: right; } .row, table { font-variant-numeric: tabular-nums; }
.curve { display: block; margin: 1.6rem 1rem 3rem 4rem; width: calc(100% - 5rem); font-size: .8rem; }
.tree { list-style: none; border-left: 2px solid #ddd; margin: .2rem 0; padding-left: .9rem; }
.wide { overflow-x: auto; } table { border-collapse: collapse; margin: .6rem 0; }
th, td { text-align: left; vertical-align: top; padding: .25rem .9rem .25rem 0; border-bottom: 1px solid #ddd; }
.sums td:nth-child(-n+2) { white-space: nowrap; } .sums td:nth-child(2) { text-align: right; }
.sums tr:last-child td { font-weight: 600; }
th { overflow-wrap: normal; } #appendix { font-size: .875rem; } #appendix .wide td { white-space: nowrap; }
@media (max-width: 40rem) { .row { grid-template-columns: 1fr auto; } .row svg { grid-area: 2 / 1 / 3 / 3; } }
@media print { body { margin: 0; max-width: none; font-size: 11pt; } #appendix { break-before: page; } }
"""


def _row(label: str, estimate: Estimate) -> Row:
    return label, estimate.mean, estimate.lower, estimate.upper


def _section(title: str, body: str) -> str:
    return f"<h2>{html.text(title)}</h2>{body}" if body else ""


class _Report:
    def __init__(self, result: Any) -> None:
        self.result, self.details = result, result._details
        self.source, self.train, self.test = self.details.source, result.train, self.details.judged
        self.spaces, self.cost = self.test._header.spaces, result.logged.cost
        self.log, self.confidence = self.test.metadata.get("log", {}), result.gain.confidence
        self.word, self.case = "saving" if self.cost else "gain", "case" if self.test.horizon == 1 else "episode"
        self.sign, self.level = -1.0 if self.cost else 1.0, f"{self.confidence * 100:g}%"
        columns = self.log.get("columns", {})
        self.unit = " less ".join(columns[part] for part in ("reward", "cost") if part in columns) or "reward"
        self.departures = Departures(
            result.agent, self.test, self.spaces.players.side(result.side) if self.spaces.game else 0
        )

    @cached_property
    def scores(self) -> Breakdown | None:
        evidence, whole = self.details.evidence, not (self.test._censored.any() or self.test._header.transitions)
        return Breakdown.of(evidence, self.test, self.details.discount) if evidence and whole else None

    @cached_property
    def reliance(self) -> dict[str, float]:
        return {name: share for name, share in self.departures.reliance().items() if share >= 0.01}

    def opening(self) -> str:
        result, gain, logged = self.result, self.result._headline.gain, self.result._headline.logged
        # A percentage of something near 0 would mean nothing.
        percent = f", or {gain.mean / abs(logged.mean):+.1%}" if logged.lower * logged.upper > 0 else ""
        headline = f"Estimated {self.word}: {number(gain.mean)} in {self.unit} for each {self.case}{percent}"
        if self.spaces.game and result.hidden_information:
            headline += ", against the logged opponent"
        origin = self.log.get("source") or self.test.metadata.get("env_id") or "Data given in memory"
        sizes = [own.n_episodes for own in (self.train, self.test)]
        source = (
            f"{origin}: {sum(sizes):,} {self.case}s. The policy was learned on {sizes[0]:,}, and tested on the other "
            f"{sizes[1]:,}."
        )
        return (
            f'<header class="{"better" if result.improves else "unproven"}"><h1>{html.text(result.verdict)}</h1>'
            f'<p class="gain">{html.text(headline)}</p>{html.paragraph(result.reason)}'
            f'{html.bullets(log_warnings(self.test))}<p class="source">{html.text(source)}</p></header>'
        )

    def values(self) -> str:
        result = self.result
        rows = [_row("Logged policy", result.logged), _row("New policy", result.estimate)]
        caption = (
            f"Total {self.unit} for each {self.case}, with {self.level} intervals. {'Less' if self.cost else 'More'} "
            "is better."
        )
        if not self.spaces.game:
            return html.paragraph(caption) + html.intervals(rows, result.logged.mean)
        earns = result.earns_more
        others = [
            _row("Logged policy", earns.logged),
            _row("New policy", earns.new),
            _row("Exploiter", result.exploiter_earns_more.new),
        ]
        if result.hidden_information:
            risks = html.paragraph("This is not known, since the game has hidden information.")
        else:
            rows.append(_row("Exploiter", result.exploiter_risk))
            risks = html.paragraph(_FOUND) + html.intervals(rows, result.logged.mean)
        return (
            f"{html.paragraph(caption)}<h3>Each against a best reply</h3>{risks}<h3>Each "
            "against the logged "
            f"opponent</h3>{html.intervals(others, earns.logged.mean)}"
        )

    def budget(self) -> str:
        spending, points = self.details.spending, self.details.curve
        if spending is None:
            return ""
        rows = [_row("Logged policy", spending.logged), _row("New policy", spending.new)]
        line = spending.logged.mean if spending.budget is None else spending.budget
        marked = "what the log spent" if spending.budget is None else "the budget"
        caption = f"The spend for each {self.case}. The dashed line is {marked}."
        text = (
            f"The {self.word} over the logged policy at other budgets, with {self.level} intervals; the dashed line is "
            "what the log spent. Each interval holds for a budget that was chosen beforehand. If you choose one by "
            "this plot, rely on the table's last column, which holds for all budgets at once."
        )
        if self.result.agent is not self.details.source:
            text += " The other budgets are those of the full agent, not of a tree."
        plot = html.curve(
            [(own.budget, own.gain, own.lower, own.upper) for own in points],
            spending.logged.mean,
            "Budget",
            self.word.capitalize(),
        )
        table = html.table([{name.capitalize(): value for name, value in own._asdict().items()} for own in points])
        return html.paragraph(caption) + html.intervals(rows, line) + html.paragraph(text) + plot + table

    def assumed(self) -> str:
        notes = [
            note for note in self.result.notes[len(log_warnings(self.test)) :] if not note.startswith("The method is")
        ]
        return html.bullets([*notes, *assumptions(self.result)])

    def bound(self) -> str:
        gain = self.result._headline.gain
        rows = [
            {
                "Step": f"Estimated {self.word}",
                "Amount": gain.mean,
                "Why": "The mean of the held-out episodes' scores.",
            },
            *(
                {"Step": own["name"], "Amount": -own["size"], "Why": own["reason"]}
                for own in self.result._adjustment_rows
            ),
            {"Step": "Lower bound", "Amount": gain.lower, "Why": "A gain is shown only if this is above 0."},
        ]
        return f'<div class="sums">{html.table(rows)}</div>'

    def overlap(self) -> str:
        evidence, size = self.details.evidence, self.result.effective_sample_size
        if evidence is None:
            return ""
        like = "an amount near the new policy's" if self.spaces.amounts else "the new policy's action"
        text = (
            f"The effective sample size is {size:,.0f}, of {self.test.n_steps:,} held-out decisions. Below, they are "
            f"sorted by the log's chance of taking {like} (its propensity). Grey is the share of all decisions, and "
            "blue the share of those in which the log did take it. Where grey is long and blue is short, the estimate "
            "rests on few rows."
        )
        bars = [(label, shares, "{:.1%} and {:.1%}".format(*shares)) for label, shares in overlap_shares(evidence)]
        return html.paragraph(text) + html.bars(bars)

    def changes(self) -> str:
        found = self.departures
        if self.spaces.amounts:
            rows = [
                {
                    "Amount": name,
                    "Policy": who,
                    "Mean": float(np.average(own, weights=found.weights)),
                    "Middle 80%": " to ".join(map(number, np.quantile(own, [0.1, 0.9]))),
                }
                for name, *both in zip(self.spaces.amount_names, found.logged.T, found.chosen.T, strict=True)
                for who, own in zip(("Logged", "New"), both, strict=True)
            ]
            return html.table(rows)
        shares = found.shares()
        shown = np.sort(np.argsort(-shares.sum(axis=0), kind="stable")[:_LISTED])
        bars = [
            (str(found.labels[i]), shares[:, i].tolist(), "{:.0%} → {:.0%}".format(*shares[:, i]))
            for i in shown
            if shares[:, i].max() >= 0.005
        ]
        switches = [
            {"The log took": str(old), "The new policy takes": str(new), "Decisions": f"{share:.1%}"}
            for old, new, share in found.switches(5)
        ]
        text = (
            f"In the held-out situations, {found.changed():.0%} of the decisions would differ. Each action's share "
            "goes from the logged one (grey) to the new one (blue)."
        )
        return html.paragraph(text) + (html.bars(bars) if bars else "") + html.table(switches)

    def tree(self) -> str:
        if self.spaces.game:
            return ""
        tree, text = self.result.agent, "This tree is the policy. The verdict is its own."
        if tree is self.source:
            tree = simplify(self.source, self.train)
            text = (
                "The policy is finer than this summary, and the verdict is not about the tree. To have a tree tested "
                "and saved instead, run improve with --depth 3."
            )
        return html.paragraph(text) + html.nested(tree._outline(tree.tree_))

    def columns(self) -> str:
        if not self.reliance or len(self.spaces.column_names) == 1:
            return ""
        what = (
            "How far the amount moves, in logged standard deviations,"
            if self.spaces.amounts
            else "The share of the decisions that change"
        )
        bars = [
            (name, [share], f"{share:.2f}" if self.spaces.amounts else f"{share:.0%}")
            for name, share in list(self.reliance.items())[:_LISTED]
        ]
        return html.paragraph(f"{what} if a column is shuffled among the rows.") + html.bars(bars)

    def subgroups(self) -> str:
        names = [*self.reliance, *(name for name in self.spaces.column_names if name not in self.reliance)]
        found = (
            self.scores.subgroups(self.spaces, names[: 3 * _SUBGROUP_COLUMNS], self.result.gain) if self.scores else ()
        )
        charts = [f"<h3>{html.text(name)}</h3>{html.intervals(rows, 0)}" for name, rows in found][:_SUBGROUP_COLUMNS]
        text = (
            f"The {self.word} by how {self.case}s start; the dashed line is none. The intervals make no allowance for "
            "looking at many groups, so take one that stands out as a hint."
        )
        return html.paragraph(text) + "".join(charts) if charts else ""

    def downside(self) -> str:
        found = self.scores and self.scores.bad_outcomes(self.confidence)
        if not found:
            return html.paragraph(
                f"It cannot be estimated here: that takes enough whole {self.case}s that went as the new policy would "
                "have, and some that ended badly."
            )
        threshold, logged, (mean, low, high) = found
        bad = f"{number(self.sign * threshold + 0.0)} or {'more' if self.cost else 'less'}"
        return html.paragraph(
            f"Call a total {self.unit} of {bad} bad. In the log that befell {logged:.1%} of {self.case}s. Under the "
            f"new policy it would be about {mean:.1%} ({low:.1%} to {high:.1%})."
        )

    def agreement(self) -> str:
        if not self.scores:
            return ""
        own, others = (
            self.result.estimate,
            {"A model of the outcomes alone": self.scores.units.mean(self.scores.modelled)},
        )
        if own.method == "fqe":  # That is the model itself.
            others = {"That model, corrected step by step": self.scores.units.mean(self.scores.by_steps)}
        if weighted := self.scores.weighted(self.scores.returns, self.confidence):
            others["Reweighted logged outcomes alone"] = weighted[0]
        apart = [name for name, value in others.items() if not own.lower <= self.sign * value <= own.upper]
        text = (
            "Not all: at least one lies outside the verdict's interval. Each of the others has a weakness that the "
            "verdict's corrects, but read the interval rather than its middle."
            if apart
            else "Yes: the others lie within the verdict's interval."
        )
        rows = [{"Estimate of the new policy": name, "Value": self.sign * value} for name, value in others.items()]
        first = {
            "Estimate of the new policy": "The verdict's",
            "Value": f"{number(own.mean)} ({number(own.lower)} to {number(own.upper)})",
        }
        return html.paragraph(text) + html.table([first, *rows])

    def appendix(self) -> str:
        source, seen = self.source, self.test if self.source._own_spaces().history else self.test._without_history()
        models = Models.of(seen, None, None, self.details.discount, "auto")
        models.fitted = models.problem.under(source.features_)
        covered, estimate = covered_by(models, None, _LISTED), self.result._headline.new
        chosen = getattr(source, "chosen_", {})
        facts = {
            "Method": estimate.why or estimate.method,
            "Outside the data": f"{estimate.outside:.2%} of the policy's steps",
            "Horizon": self.test.horizon,
            "Discount": self.details.discount,
            "Observations": self.spaces.column_names,
            "Agent": type(source).__name__,
            "Features": f"{repr(source.features_).partition('(')[0]}, {source.features_.dimension:,} of them",
        }
        if "pool_steps" in chosen:
            facts |= {"Steps pooled": chosen["pool_steps"], "Caution": chosen.get("lower", chosen)["candidate"]}
        read = [note for note in self.log.get("notes", ()) if note not in log_warnings(self.test)]
        coverage = (
            "<h3>Coverage of the held-out "
            f"{self.case}s</h3>{html.table(covered._rows(_LISTED))}{html.bullets(covered.advice)}"
        )
        return html.facts(facts) + ("<h3>How the log was read</h3>" + html.bullets(read)) * bool(read) + coverage


def write_report(result: Any, path: PathLike) -> None:
    report = _Report(result)
    sections = {
        "Old and new": report.values(),
        "Spend and budget": report.budget(),
        "From the estimate to the bound": report.bound(),
        "What this assumes": report.assumed(),
        "Overlap with the log": report.overlap(),
        "What changes": report.changes(),
        "The policy as a tree": report.tree(),
        "The columns that matter": report.columns(),
        "Who gains": report.subgroups(),
        "The chance of a bad outcome": report.downside(),
        "Do the estimators agree?": report.agreement(),
    }
    page = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{html.text(result.verdict)}</title><style>{_STYLE}</style></head><body>
{report.opening()}
{"".join(_section(*own) for own in sections.items())}
<section id="appendix">{_section("Appendix", report.appendix())}</section>
<footer>offline-linrl {__version__}</footer></body></html>
"""
    write_file(path, page)
