"""Commands that learn a policy with a verdict, and put it to use."""

import re
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

import offline_linrl as ol
from offline_linrl._display.terminal import print_json, report, say, say_lines, table
from offline_linrl._runtime.cluster import connect
from offline_linrl._util.text import pairs
from offline_linrl.agents._base import Agent
from offline_linrl.agents._catalog import agent_class
from offline_linrl.agents._saving import AGENTS
from offline_linrl.cli import _options as options
from offline_linrl.cli._reading import SOURCE_HELP, print_reading, read, take_spend, with_file_options, with_log_options
from offline_linrl.evaluation._offpolicy.inputs import log_warnings

_SHOWN = 30


@with_log_options
def improve(
    source: Annotated[str, typer.Argument(help=SOURCE_HELP)],
    output: Annotated[
        Path | None, typer.Option("--output", "--out", "-o", help="The agent file. By default, named after the log.")
    ] = None,
    page: Annotated[
        Path | None, typer.Option("--report", help="The HTML report. By default, named after the agent file.")
    ] = None,
    keep_to_log: Annotated[
        bool, typer.Option("--keep-to-log", help="Keep to the logged behavior where the data is thin.")
    ] = False,
    holdout: Annotated[float, typer.Option(help="The share of episodes kept for the test.")] = 0.5,
    method: options.Method = "auto",
    features: options.Features = None,
    discount: options.Discount = 1.0,
    confidence: options.Confidence = 0.95,
    memory_limit: options.MemoryLimit = None,
    scheduler: options.Scheduler = None,
    seed: options.Seed = None,
    force: options.Force = False,
    as_json: options.Json = False,
    side: Annotated[str | None, typer.Option(help="The player of a game to judge. By default, the maximiser.")] = None,
    depth: Annotated[int | None, typer.Option(help="Give a readable tree of this depth, and judge that.")] = None,
    agent: Annotated[
        str | None, typer.Option(help=f"One of {', '.join(AGENTS)}. By default, the adaptive one.")
    ] = None,
    setting: Annotated[
        list[str] | None, typer.Option("--set", metavar="NAME=VALUE", help="A setting of that agent. Repeatable.")
    ] = None,
    split: Annotated[
        str, typer.Option(help='"random", or "time" to learn on the earlier episodes and judge on the later.')
    ] = "random",
    budget: options.Budget = None,
    *,
    log: dict[str, Any],
) -> None:
    """Learn a policy, and say whether it beats the log."""
    output = output or Path(f"{Path(re.sub(r'[.](gz|bz2|xz|zip)$', '', source)).stem}-agent.h5")
    page = page or output.with_suffix(".html")
    if output.resolve() == page.resolve():
        raise ol.InputError(f"The agent and the report need different files, but both are {output}. Rename one.")
    for path in (output, page):
        options.check_output(path, force, Path(source))
    return_range = log.pop("return_range", None)
    spend = take_spend(log, [source])
    dataset = read([source], log, whole=True)
    files = {"agent": str(output), "report": str(page)}
    if dataset.players:
        options.check_output(second := output.with_stem(f"{output.stem}-exploiter"), force, Path(source))
        files["exploiter"] = str(second)
    if not as_json:
        print_reading(dataset)
    settings: dict[str, Any] = {"confidence": confidence, "seed": seed, "discount": discount, "holdout": holdout}
    settings |= {"features": options.feature_map(features), "keep_to_log": keep_to_log, "memory_limit": memory_limit}
    settings["split"] = split
    spending: dict[str, Any] = {
        name: value for name, value in (("budget", budget), ("spend", spend)) if value is not None
    }
    if not (agent or setting):
        settings |= spending
    else:
        kind = agent_class(agent or ("AdaptivePMVI" if dataset.players else "AdaptivePEVI"))
        settings["agent"] = kind(
            **{"features": settings.pop("features"), "discount": discount} | spending | pairs(setting)
        )
    with connect(scheduler) as client:
        result = ol.improve(
            dataset, method=method, return_range=return_range, side=side, depth=depth, client=client, **settings
        )
        result.agent.save(output)
        if isinstance(result, ol.GameImprovement):
            result.exploiter.save(files["exploiter"])
        result.save_report(page)
    estimates = {"logged": result.logged, "estimate": result.estimate, "gain": result.gain}
    shown = {"logged policy": result.logged, "new agent": result.estimate}
    if result.spend and result.logged_spend:
        estimates |= {"spend": result.spend, "logged_spend": result.logged_spend}
    answers: dict[str, Any] = {}
    if isinstance(result, ol.GameImprovement):
        answers = {
            name: getattr(result, name)
            for name in ("harder_to_exploit", "earns_more", "exploiter_earns_more", "exploiter_risk")
        }
        shown = {
            "logged policy, against the best reply found": result.logged,
            "new agent, against a best reply": result.estimate,
        }
        shown = ({} if result.hidden_information else shown) | {
            "logged policy, against the logged opponent": result.earns_more.logged,
            "new agent, against the logged opponent": result.earns_more.new,
        }
    if as_json:
        verdict: dict[str, Any] = {"improves": result.improves, "verdict": result.verdict, "reason": result.reason}
        verdict |= {} if depth is None else {"rules": str(result.agent)}
        verdict |= {"notes": result.notes, "hidden_cause": result.hidden_cause}
        verdict |= {"adjustments": result._adjustment_rows, "effective_sample_size": result.effective_sample_size}
        if result.spend:
            verdict |= {"budget": budget, "budget_holds": result.budget_holds, "curve": result.curve.to_dict("records")}
        if isinstance(result, ol.GameImprovement):
            verdict["hidden_information"] = result.hidden_information
        print_json(
            {
                **verdict,
                **{name: asdict(own) for name, own in (estimates | answers).items()},
                **files,
                "log": dataset.metadata.get("log"),
            }
        )
        return
    say(result.verdict)
    say(result.reason)
    warnings = log_warnings(dataset)
    for warning in warnings:
        say(f"Warning: {warning}")
    say()
    report({name: str(own) for name, own in shown.items()} | files, as_json)
    say()
    if result.spend:
        table(result.curve.to_dict("records"))
        say("If you choose a budget by this table, rely on its last column, which holds for all rows at once.")
        say()
    for note in result.notes[len(warnings) :]:
        say(note)
    if depth is not None:
        say_lines(f"\n{result.agent}\n")
    say("The report shows how the bound was reached, and what it assumes.")


@with_file_options
def recommend(
    agent: Annotated[Path, typer.Argument(help="An agent file.")],
    cases: Annotated[Path, typer.Argument(help="A table with the log's observation columns.")],
    output: Annotated[Path | None, typer.Option("--output", "--out", "-o", help="Write the table here.")] = None,
    step: Annotated[int | None, typer.Option(help="The step of all cases, unless the table has a step column.")] = None,
    features: options.Features = None,
    force: options.Force = False,
    as_json: options.Json = False,
    explore: Annotated[
        float | None, typer.Option(metavar="SHARE", help="Try another action with this chance, and add its propensity.")
    ] = None,
    seed: Annotated[int | None, typer.Option(help="Fixes the draws of --explore.")] = None,
    *,
    log: dict[str, Any],
) -> None:
    """Recommend an action for each new case in a table."""
    from offline_linrl.data._tables.sources.writing import write_table

    if output is not None:
        options.check_output(output, force, agent, cases)
    adviser: Agent = ol.load_agent(agent, options.feature_map(features))
    if explore is not None:
        adviser = ol.explore(adviser, explore, seed=seed)
    elif seed is not None:
        raise ol.InputError("--seed is for --explore, but that was not given. Add it, or leave --seed out.")
    advice = adviser.recommend(cases, step=step, **log)
    if output is not None:
        write_table(advice, output)
        report({"file": str(output), "cases": len(advice), "not_covered": int((~advice["covered"]).sum())}, as_json)
        return
    rows = advice.astype(object).where(advice.notna(), None).to_dict("records")
    if as_json:
        print_json(rows)
    else:
        table(rows[:_SHOWN])
        if len(rows) > _SHOWN:
            say(f"… and {len(rows) - _SHOWN:,} more. Pass -o FILE to get them all.")
