"""Commands that estimate values from a log."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

import offline_linrl as ol
from offline_linrl._display.terminal import print_json, report, say
from offline_linrl._engine.tuning import VERDICT_EPISODES
from offline_linrl._runtime.cluster import connect
from offline_linrl.agents._base import Agent
from offline_linrl.cli import _options as options
from offline_linrl.cli._facts import mean_outcome
from offline_linrl.cli._reading import print_reading, read, with_log_options
from offline_linrl.data._formats.registry import is_dataset
from offline_linrl.envs._loading import names_file
from offline_linrl.features import FeatureMap, FromFunction

_RULE_HELP = 'An agent file, "logged", "uniform", a tree in a .json file, file.py:name, or one action to always take.'


@with_log_options
def estimate(
    policy: Annotated[str, typer.Argument(help='An agent file, "uniform", or file.py:name of a function or model.')],
    datasets: Annotated[list[Path], typer.Argument(help="Tables or datasets that the policy was not fitted on.")],
    method: options.Method = "auto",
    features: options.Features = None,
    discount: options.Discount = 1.0,
    confidence: options.Confidence = 0.95,
    memory_limit: options.MemoryLimit = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    *,
    log: dict[str, Any],
) -> None:
    """Estimate a policy's value from a log alone."""
    given = options.feature_map(features)
    player = _policy(policy, given)
    if player is None:
        raise ol.InputError(
            "The behavior policy's value is the mean return, which `inspect` shows. Name another policy."
        )
    return_range = log.pop("return_range", None)
    dataset = _read_for([player], datasets, log, as_json)
    settings: dict[str, Any] = {"confidence": confidence, "method": method, "features": given, "discount": discount}
    with connect(scheduler) as client:
        result = ol.estimate_value(
            player, dataset, return_range=return_range, memory_limit=memory_limit, client=client, **settings
        )
    logged = {f"logged_{name}": value for name, value in mean_outcome(dataset, discount).items()}
    shown = {
        "estimate": str(result),
        "method": result.why or result.method,
        **({"notes": " ".join(result.notes)} if result.notes else {}),
        **({"guarantees": result.guarantees} if result.guarantees else {}),
    }
    report((asdict(result) if as_json else shown) | logged, as_json)


@with_log_options
def compare(
    first: Annotated[str, typer.Argument(help=_RULE_HELP)],
    second: Annotated[str, typer.Argument(help="The same, for the policy to compare it with.")],
    datasets: Annotated[list[Path], typer.Argument(help="Tables or datasets that neither was fitted on.")],
    method: options.Method = "auto",
    features: options.Features = None,
    discount: options.Discount = 1.0,
    confidence: options.Confidence = 0.95,
    memory_limit: options.MemoryLimit = None,
    scheduler: options.Scheduler = None,
    as_json: options.Json = False,
    *,
    log: dict[str, Any],
) -> None:
    """Estimate the difference between two policies."""
    given = options.feature_map(features)
    both, return_range = [_rule(own, given) for own in (first, second)], log.pop("return_range", None)
    dataset = _read_for(both, datasets, log, as_json)
    settings: dict[str, Any] = {"confidence": confidence, "method": method, "features": given, "discount": discount}
    with connect(scheduler) as client:
        result = ol.compare(
            both[0], both[1], dataset, return_range=return_range, memory_limit=memory_limit, client=client, **settings
        )
    clear = (
        result.lower * result.upper > 0
        and not dataset.metadata.get("log", {}).get("suspects")
        and result.episodes >= VERDICT_EPISODES
    )
    better = (first if (result.lower > 0) != result.cost else second) if clear else None
    if as_json:
        print_json(asdict(result) | {"better": better})
        return
    say(f"{better} is better, at {confidence * 100:g}% confidence." if better else "Neither is shown to be better.")
    report({"difference": f"{first} minus {second}: {result}", "method": result.why or result.method}, as_json)
    for note in result.notes:
        say(note)


def _read_for(policies: list[Any], datasets: list[Path], log: dict[str, Any], as_json: bool) -> ol.Dataset:
    """Tables are read as the first agent's own log was."""
    dataset = read(datasets, log, next((own._header for own in policies if isinstance(own, Agent)), None))
    if not as_json and not all(map(is_dataset, datasets)):
        print_reading(dataset)
    return dataset


def _policy(text: str, features: FeatureMap | None) -> Any:
    """The features are those of the estimate. If they are a function, an agent's file needs them too."""
    return options.policy(text, features if isinstance(features, FromFunction) else None)


def _rule(text: str, features: FeatureMap | None) -> Any:
    """Whatever names no file is left for `compare` to read as "logged" or as an action."""
    if text == "uniform" or names_file(text) or (Path(text).suffix != ".json" and os.path.isfile(text)):
        return _policy(text, features)
    return text
