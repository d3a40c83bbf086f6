"""Commands that bring data in and take it out."""

import functools
import inspect
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from offline_linrl._display.terminal import complain, report, say
from offline_linrl._util import InputError
from offline_linrl._util.text import cell
from offline_linrl.cli import _options as options
from offline_linrl.cli._data import outline
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._formats.minari import check_folder
from offline_linrl.data._formats.registry import chosen_format, export_dataset, is_dataset, load_dataset
from offline_linrl.data._tables.logs import read_log

SOURCE_HELP = "A CSV, TSV or Parquet log; a dataset, D4RL or d3rlpy file; or a Minari folder or local id."

_ONE, _SEVERAL = str | None, list[str] | None
_LOG_OPTIONS: dict[str, tuple[Any, str]] = {
    "episode": (_ONE, "The column of episode ids."),
    "step": (_ONE, "The column of step numbers or times."),
    "observations": (_SEVERAL, "The observation columns, with commas between. By default, all that are left."),
    "action": (_ONE, "The column of actions."),
    "reward": (_ONE, "The column of rewards."),
    "terminated": (_ONE, "The column that flags an episode's true end."),
    "truncated": (_ONE, "The column that flags an episode that was cut off."),
    "next_observations": (_SEVERAL, "The next observation columns, in the order of the observations."),
    "behavior_probability": (_ONE, "The column of the logged action's probability."),
    "second_action": (_ONE, "The column of a second player's actions."),
    "categorical": (_SEVERAL, "Columns to read as categories even if they hold numbers."),
    "group": (_ONE, "A column, such as a clinic or a user, whose episodes are not independent."),
    "return_range": (tuple[float, float] | None, "The lowest and highest return that an episode can have."),
    "last_row": (_ONE, 'How an episode with no end flag ends: "terminated" or "truncated".'),
    "horizon": (int | None, "The most steps in an episode. By default, the longest in the log."),
    "encoding": (_ONE, "The file's encoding, such as cp1252. By default, detected."),
    "separator": (_ONE, "The character between cells. By default, detected."),
    "decimal": (_ONE, "The decimal mark, a point or a comma. By default, detected."),
}


def with_log_options(command: Callable[..., None]) -> Callable[..., None]:
    """Give a command the options of `read_log`. It receives those that were set as its keyword `log`."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        given = {name: arguments.pop(name) for name in _LOG_OPTIONS}
        command(**arguments, log={name: value for name, value in given.items() if value not in (None, [])})

    parameters = [own for own in inspect.signature(command).parameters.values() if own.name != "log"]
    for name, (kind, text) in _LOG_OPTIONS.items():
        annotation: Any = Annotated[kind, typer.Option(help=text)]
        parameters.append(inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation))
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


def read(source: str | Path, log: dict[str, Any]) -> Dataset:
    """A log, or any dataset that `load_dataset` opens."""
    if not is_dataset(source):
        with warnings.catch_warnings(record=True) as caught:
            dataset = read_log(source, **log)
        for warning in caught:  # The notes are printed with the result.
            if not any(note in str(warning.message) for note in dataset.metadata["log"]["notes"]):
                complain("warning", str(warning.message))
        return dataset
    if log:
        option = next(iter(log)).replace("_", "-")
        raise InputError(f"--{option} is for tables, but {source} is a dataset. Leave it out.")
    return load_dataset(source)


def print_reading(dataset: Dataset) -> None:
    """Print how a log was read: the columns, which of them were guessed, and the rules applied."""
    record = dataset.metadata.get("log", {})
    facts = {
        part: cell(names) + (" (guessed)" if part in record["guessed"] else "")
        for part, names in record.get("columns", {}).items()
    }
    facts |= {key: record[key] for key in ("categorical", "unused") if record.get(key)}
    notes = record.get("notes", dataset.metadata.get("notes", []))
    if facts:
        report(facts, as_json=False)
    for note in notes:
        say(note)
    if facts or notes:
        say()


@with_log_options
def import_(
    source: Annotated[str, typer.Argument(help=SOURCE_HELP)],
    output: options.Output,
    force: options.Force = False,
    as_json: options.Json = False,
    *,
    log: dict[str, Any],
) -> None:
    """Make a dataset from a table of decisions, or from Minari, D4RL or d3rlpy data."""
    options.check_output(output, force, Path(source))
    dataset = read(source, log)
    dataset.save(output)
    if not as_json:
        print_reading(dataset)
    report({"file": str(output), **outline(dataset), **(dataset.metadata if as_json else {})}, as_json)


def export(
    source: Annotated[str, typer.Argument(help="A dataset.")],
    output: options.Output,
    format: Annotated[
        str | None, typer.Option(help="csv, tsv, parquet or minari. By default, told from the output's name.")
    ] = None,
    force: options.Force = False,
    as_json: options.Json = False,
) -> None:
    """Write a dataset as CSV, TSV, Parquet or a Minari folder."""
    format = chosen_format(output, format)
    if format == "minari":
        check_folder(output, force)
    else:
        options.check_output(output, force, Path(source))
    dataset = load_dataset(source)
    export_dataset(dataset, output, format=format)
    report({"file": str(output), "format": format, **outline(dataset)}, as_json)
