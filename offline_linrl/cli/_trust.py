"""Commands that learn a policy with a verdict, and put it to use."""

import re
from pathlib import Path
from typing import Annotated, Any

import typer

import offline_linrl as ol
from offline_linrl._display.terminal import print_json, records, report, say, table
from offline_linrl._runtime.cluster import connect
from offline_linrl._util.text import pairs
from offline_linrl.agents._base import Agent
from offline_linrl.cli import _options as options
from offline_linrl.cli._reading import SOURCE_HELP, print_reading, read, take_spend, with_file_options, with_log_options
from offline_linrl.cli._verdict import print_verdict, verdict_facts
from offline_linrl.evaluation._offpolicy.inputs import log_warnings

_SHOWN_CASES = 30


def _agent_file_for(source: str) -> Path:
    uncompressed = re.sub(r"[.](gz|bz2|xz|zip)$", "", source)
    return Path(f"{Path(uncompressed).stem}-agent.h5")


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
    agent: options.AgentName = None,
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
    output = output or _agent_file_for(source)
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
        exploiter_file = output.with_stem(f"{output.stem}-exploiter")
        options.check_output(exploiter_file, force, Path(source))
        files["exploiter"] = str(exploiter_file)
    if not as_json:
        print_reading(dataset)

    learning: dict[str, Any] = {
        "features": options.feature_map(features),
        **options.without_unset(budget=budget, spend=spend),
    }
    if agent or setting:  # Then these are the settings of that agent, and not arguments of `improve`.
        kind = options.learner_class(agent, dataset)
        learning = {"agent": kind(**learning | {"discount": discount} | pairs(setting))}
    with connect(scheduler) as client:
        result = ol.improve(
            dataset,
            keep_to_log=keep_to_log,
            depth=depth,
            discount=discount,
            holdout=holdout,
            split=split,
            method=method,
            confidence=confidence,
            return_range=return_range,
            side=side,
            seed=seed,
            memory_limit=memory_limit,
            client=client,
            **learning,
        )
        result.agent.save(output)
        if isinstance(result, ol.GameImprovement):
            result.exploiter.save(files["exploiter"])
        result.save_report(page)

    is_tree = depth is not None
    if as_json:
        print_json({**verdict_facts(result, budget, is_tree), **files, "log": dataset.metadata.get("log")})
    else:
        print_verdict(result, log_warnings(dataset), files, is_tree)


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
    rows = records(advice)
    if as_json:
        print_json(rows)
    else:
        table(rows[:_SHOWN_CASES])
        if len(rows) > _SHOWN_CASES:
            say(f"… and {len(rows) - _SHOWN_CASES:,} more. Pass -o FILE to get them all.")
