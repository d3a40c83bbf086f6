"""The page of the report: first what decides, then what explains, and last what only an analyst needs."""

from typing import Any

from offline_linrl._display import html
from offline_linrl._util import PathLike
from offline_linrl._util.files import write_file
from offline_linrl._version import __version__
from offline_linrl.evaluation._improve.report import on_outcomes, on_policy, on_verdict
from offline_linrl.evaluation._improve.report.assumptions import assumptions
from offline_linrl.evaluation._improve.report.context import Context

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


def _section(title: str, body: str) -> str:
    return f"<h2>{html.text(title)}</h2>{body}" if body else ""


def write_report(result: Any, path: PathLike) -> None:
    """Write the page for an `Improvement`. A section with nothing to say is left out."""
    context = Context(result)
    sections = {
        "Old and new": on_verdict.values(context),
        "Spend and budget": on_verdict.budget(context),
        "From the estimate to the bound": on_verdict.bound(context),
        "What this assumes": assumptions(context),
        "Overlap with the log": on_outcomes.overlap(context),
        "What changes": on_policy.changes(context),
        "The policy as a tree": on_policy.tree(context),
        "The columns that matter": on_policy.columns(context),
        "Who gains": on_outcomes.subgroups(context),
        "The chance of a bad outcome": on_outcomes.downside(context),
        "Do the estimators agree?": on_outcomes.agreement(context),
    }
    page = f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8"><meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>{html.text(result.verdict)}</title><style>{_STYLE}</style></head><body>
{on_verdict.opening(context)}
{"".join(_section(title, body) for title, body in sections.items())}
<section id="appendix">{_section("Appendix", on_verdict.appendix(context))}</section>
<footer>offline-linrl {__version__}</footer></body></html>
"""
    write_file(path, page)
