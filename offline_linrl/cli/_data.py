"""Commands that make and describe datasets."""

from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

import offline_linrl as ol
from offline_linrl._display.terminal import print_json, report, say, say_lines, table
from offline_linrl._runtime.cluster import connect
from offline_linrl._util.text import pairs
from offline_linrl.agents._base import Agent
from offline_linrl.cli import _options as options
from offline_linrl.cli._facts import agent_facts, dataset_facts, is_agent, outline
from offline_linrl.cli._reading import print_reading, read, with_log_options
from offline_linrl.data._collect.run import NoisyBehavior
from offline_linrl.data._formats.registry import is_dataset
from offline_linrl.envs._loading import make_env


def collect(
    env: Annotated[str, typer.Argument(help=options.ENV_HELP)],
    output: options.Output,
    episodes: options.Episodes = 1000,
    policy: Annotated[
        str,
        typer.Option(
            help='"behavior" (the environment\'s own, else uniform), "uniform", an agent file, or file.py:name.'
        ),
    ] = "behavior",
    epsilon: Annotated[float, typer.Option(help="The chance of a uniform action instead of the policy's.")] = 0.0,
    horizon: options.Horizon = None,
    maximizer: Annotated[
        str | None, typer.Option(help="The player of a game who maximises. By default, the first.")
    ] = None,
    history: Annotated[bool, typer.Option("--history", help="Add summaries of each episode's earlier steps.")] = False,
    arg: options.EnvArguments = None,
    features: options.Features = None,
    seed: options.Seed = None,
    scheduler: options.Scheduler = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Play episodes and store them. Ctrl-C keeps the finished ones."""
    options.check_output(output, force, Path(policy))
    environment = make_env(env, pairs(arg))
    player = options.policy(policy, features)
    if epsilon:
        player = NoisyBehavior(epsilon) if player is None else ol.policies.EpsilonGreedy(player, epsilon)
    with connect(scheduler) as client:
        dataset = ol.collect(
            environment,
            episodes,
            policy=player,
            horizon=horizon,
            seed=seed,
            path=output,
            maximizer=maximizer,
            client=client,
            history=history,
        )
    report({"file": str(output), **outline(dataset)}, as_json)


@with_log_options
def inspect(
    file: Annotated[Path, typer.Argument(help="A table, a dataset or an agent.")],
    policy: Annotated[str | None, typer.Option(help="Also say how well the dataset covers this policy.")] = None,
    features: options.Features = None,
    coverage: Annotated[bool, typer.Option(help="Include a dataset's coverage.")] = True,
    as_json: options.Json = False,
    *,
    log: dict[str, Any],
) -> None:
    """Describe a log or an agent.

    It gives a log's coverage, and verifies a file's checksums.
    """
    if is_agent(file):
        _print_agent(file, ol.load_agent(file, options.feature_map(features)), as_json)
        return
    player = options.policy(policy) if policy else None
    dataset = read([file], log, player._header if isinstance(player, Agent) else None)
    facts = {"file": str(file), **dataset_facts(dataset)}
    covered = ol.coverage(dataset, player, features=options.feature_map(features)) if coverage else None
    if as_json:
        print_json({**facts, "coverage": None if covered is None else asdict(covered)})
        return
    notes = facts.pop("log", {}).get("notes")
    if not is_dataset(file):
        print_reading(dataset)
    elif notes:
        facts["notes"] = " ".join(notes)
    report(facts, as_json)
    if covered is not None:
        _print_coverage(covered)


def _print_agent(file: Path, agent: Agent, as_json: bool) -> None:
    """For people, a tree follows the other facts as rules."""
    facts = agent_facts(agent)
    tree = None if as_json else facts.pop("tree", None)
    report({"file": str(file), **facts}, as_json)
    if tree:
        say_lines(f"\n{agent}")


def _print_coverage(coverage: ol.Coverage) -> None:
    say()
    say(f"Coverage, with {coverage.dimension:,} features:")
    table(coverage._rows())
    say()
    for line in coverage.advice:
        say(line)
