"""Commands that estimate values from a log."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Annotated, Any

import typer

import offline_linrl as ol
from offline_linrl._display.terminal import print_json, report, say
from offline_linrl._engine.tuning import ENOUGH_SAMPLES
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
    feature_map = options.feature_map(features)
    player = _policy(policy, feature_map)
    if player is None:
        raise ol.InputError(
            "The behavior policy's value is the mean return, which `inspect` shows. Name another policy."
        )
    return_range = log.pop("return_range", None)
    dataset = _read_for([player], datasets, log, as_json)
    settings: dict[str, Any] = {
        "confidence": confidence,
        "method": method,
        "features": feature_map,
        "discount": discount,
    }
    with connect(scheduler) as client:
        result = ol.estimate_value(
            player, dataset, return_range=return_range, memory_limit=memory_limit, client=client, **settings
        )
    logged = {f"logged_{name}": value for name, value in mean_outcome(dataset, discount).items()}
    shown: dict[str, Any] = {"estimate": str(result), "method": result.why or result.method}
    if result.notes:
        shown["notes"] = " ".join(result.notes)
    if result.guarantees:
        shown["guarantees"] = result.guarantees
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
    feature_map = options.feature_map(features)
    first_policy, second_policy = _rule(first, feature_map), _rule(second, feature_map)
    return_range = log.pop("return_range", None)
    dataset = _read_for([first_policy, second_policy], datasets, log, as_json)
    settings: dict[str, Any] = {
        "confidence": confidence,
        "method": method,
        "features": feature_map,
        "discount": discount,
    }
    with connect(scheduler) as client:
        result = ol.compare(
            first_policy,
            second_policy,
            dataset,
            return_range=return_range,
            memory_limit=memory_limit,
            client=client,
            **settings,
        )
    better = None
    if _is_conclusive(result, dataset):
        first_is_better = result.upper < 0 if result.cost else result.lower > 0
        better = first if first_is_better else second
    if as_json:
        print_json(asdict(result) | {"better": better})
        return
    say(f"{better} is better, at {confidence * 100:g}% confidence." if better else "Neither is shown to be better.")
    report({"difference": f"{first} minus {second}: {result}", "method": result.why or result.method}, as_json)
    for note in result.notes:
        say(note)


def _is_conclusive(difference: ol.OffPolicyEstimate, dataset: ol.Dataset) -> bool:
    """Whether the interval excludes 0, on enough episodes, with no observation suspected of being an outcome."""
    excludes_zero = difference.lower * difference.upper > 0
    has_suspects = dataset.metadata.get("log", {}).get("suspects")
    return excludes_zero and not has_suspects and difference.episodes >= ENOUGH_SAMPLES


def _read_for(policies: list[Any], datasets: list[Path], log: dict[str, Any], as_json: bool) -> ol.Dataset:
    """Tables are read as the first agent's own log was."""
    dataset = read(datasets, log, next((policy._header for policy in policies if isinstance(policy, Agent)), None))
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
