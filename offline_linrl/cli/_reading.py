"""The options with which commands read tables."""

import functools
import inspect
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

import typer

from offline_linrl._display.terminal import complain, report, say
from offline_linrl._util import InputError
from offline_linrl._util.errors import OfflineLinRLWarning
from offline_linrl._util.text import cell, parse_value
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._formats.registry import is_dataset, load_dataset, open_dataset, read_like
from offline_linrl.data._header import Header

SOURCE_HELP = (
    "A table, such as CSV, Excel or Parquet; a dataset file; a file of D4RL, d3rlpy, imitation, Stable-Baselines3 or "
    "Tianshou; or a Minari folder or local id."
)


class _Option(NamedTuple):
    """A keyword of `read_log` as a flag. `metavar` stands for its value in the help; a switch has none."""

    metavar: str | None
    help: str
    kind: Any = str | None


def _column(help: str) -> _Option:
    return _Option("COLUMN", help)


def _columns(help: str) -> _Option:
    return _Option("COLUMNS", help, list[str] | None)


def _switch(help: str) -> _Option:
    return _Option(None, help, bool)


_FILE_OPTIONS = {
    "encoding": _Option("NAME", "The file's encoding, such as cp1252. By default, detected."),
    "separator": _Option("CHARACTER", "The character between cells. By default, detected."),
    "decimal": _Option("MARK", "The decimal mark, a point or a comma. By default, detected."),
    "sheet": _Option("NAME", "The sheet of a workbook. By default, the largest."),
}
_LOG_OPTIONS = {
    "episode": _column("The column of episode ids, or several with commas between."),
    "step": _column("The column of step numbers or times."),
    "observations": _columns("The observation columns, with commas between. By default, all that are left."),
    "action": _column("The column of actions; for amounts, one or several with commas between."),
    "continuous": _switch("The actions are amounts, such as doses or prices."),
    "reward": _column("The column to maximise."),
    "cost": _column("The column to minimise. With --reward, it is taken off that."),
    "count_once": _switch("The reward or cost is the outcome of the whole episode, on any or all of its rows."),
    "terminated": _column("The column that flags an episode's true end."),
    "truncated": _column("The column that flags an episode that was cut off."),
    "start": _column("The column that flags an episode's first row."),
    "start_states": _Option(
        "STATES", "For transitions: a table of the states in which episodes start, or a list such as 1,2."
    ),
    "next_observations": _columns("The next observation columns, in the order of the observations."),
    "behavior_probability": _column("The column of the logged action's probability."),
    "second_action": _column("The column of an opponent's actions, in a zero-sum game."),
    "player": _column("The column that says whose turn it is, in a game with turns."),
    "reward_for": _Option("PLAYER", 'Whose the rewards of that game are: a player, or "mover". By default, guessed.'),
    "allowed": _columns("A column that lists the allowed actions, or one column of flags for each action."),
    "stages": _Option(
        "STAGE",
        "For one row a case: ACTION=COLUMN,COLUMN with what was known before it. Once for each stage.",
        list[str] | None,
    ),
    "categorical": _columns("Columns to read as categories even if they hold numbers."),
    "missing": _Option("RULE", 'For empty cells: "fill" (the default), "drop" or "error".'),
    "group": _column("A column, such as a clinic or a user, whose episodes are not independent."),
    "weight": _column("The column of sample weights, one an episode."),
    "spend": _column("The column of what each decision used up; to fit or improve, also ACTION=AMOUNT,ACTION=AMOUNT."),
    "date": _column("The column that says when each episode began. By default, the step or the latest dates."),
    "history": _switch("Add summaries of each episode's earlier rows as inputs."),
    "return_range": _Option(
        "LOW HIGH", "The lowest and highest return that an episode can have.", tuple[float, float] | None
    ),
    "last_row": _Option("ENDING", 'How an episode with no end flag ends: "terminated" or "truncated".'),
    "horizon": _Option("STEPS", "The most steps in an episode. By default, the longest in the log.", int | None),
    **_FILE_OPTIONS,
}


def _parameter(name: str, option: _Option) -> inspect.Parameter:
    """An option as Typer expects it in a command's signature."""
    flag = typer.Option(f"--{name.replace('_', '-')}", metavar=option.metavar, help=option.help)
    default = False if option.kind is bool else None
    return inspect.Parameter(
        name, inspect.Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[option.kind, flag]
    )


def _with_options(options: dict[str, _Option], command: Callable[..., None]) -> Callable[..., None]:
    """Add options to a command, which receives those that were set as its keyword `log`."""

    @functools.wraps(command)
    def run(**arguments: Any) -> None:
        values = {name: arguments.pop(name) for name in options}
        log = {name: value for name, value in values.items() if value not in (None, []) and value is not False}
        command(**arguments, log=log)

    parameters = [parameter for parameter in inspect.signature(command).parameters.values() if parameter.name != "log"]
    parameters += [_parameter(name, option) for name, option in options.items()]
    run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
    run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
    return run


with_log_options = functools.partial(_with_options, _LOG_OPTIONS)
with_file_options = functools.partial(_with_options, _FILE_OPTIONS)


def _stages(texts: list[str]) -> Any:
    """JSON, or ACTION=COLUMN,COLUMN for each stage, in separate options or with semicolons between."""
    if texts[0].lstrip().startswith("{"):
        return parse_value(texts[0])
    entries = [entry for text in texts for entry in text.split(";") if entry.strip()]
    stages = [entry.partition("=" if "=" in entry else ":") for entry in entries]
    if len({action for action, _, _ in stages}) < len(stages):
        raise InputError(f"--stages must name each action column once, but is {texts}.")
    return {action.strip(): columns.strip() for action, _, columns in stages}


def _start_states(text: str) -> Any:
    """The path of a table, or a list of states."""
    if Path(text).exists():
        return text
    value = parse_value(text)
    return [state.strip() for state in text.split(",")] if isinstance(value, str) else value


def take_spend(log: dict[str, Any], sources: Sequence[str | Path]) -> Any:
    """What --spend says, for an agent. Only a table's column stays among the options of the `log`."""
    spend = _spend(log["spend"]) if "spend" in log else None
    if not isinstance(spend, str) or all(map(is_dataset, sources)):
        log.pop("spend", None)
    return spend


def _spend(text: str) -> Any:
    """JSON, or ACTION=AMOUNT with commas between, or a column."""
    if text.lstrip().startswith("{"):
        return parse_value(text)
    if "=" not in text:
        return text
    entries = [entry.rpartition("=") for entry in text.split(",") if entry.strip()]
    if not all(action.strip() for action, _, _ in entries):
        raise InputError(f"--spend must be a column, or ACTION=AMOUNT with commas between, but is {text!r}.")
    return {action.strip(): parse_value(amount.strip()) for action, _, amount in entries}


def read(
    sources: Sequence[str | Path], log: dict[str, Any], like: Header | None = None, whole: bool = False
) -> Dataset:
    """Tables and datasets, joined. A dataset stays on disk unless it is wanted `whole`."""
    if log and all(map(is_dataset, sources)):
        option = next(iter(log)).replace("_", "-")
        raise InputError(f"--{option} is for tables, but {sources[0]} is a dataset. Leave it out.")
    parsers: dict[str, Callable[[Any], Any]] = {"stages": _stages, "start_states": _start_states, "spend": _spend}
    log = log | {name: parse(log[name]) for name, parse in parsers.items() if name in log}
    open_file = load_dataset if whole else open_dataset
    datasets = [open_file(source) if is_dataset(source) else _table(source, log, like) for source in sources]
    return datasets[0] if len(datasets) == 1 else Dataset.join(datasets)


def _table(source: str | Path, log: dict[str, Any], like: Header | None) -> Dataset:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", OfflineLinRLWarning)
        dataset = read_like(source, like, **log)
    record = dataset.metadata["log"]
    for message in dict.fromkeys(str(warning.message) for warning in caught):
        if message in record["warnings"] or message not in record["notes"]:  # The others are printed with the result.
            complain("warning", message)
    return dataset


def print_reading(dataset: Dataset) -> None:
    """Print how a log was read: the columns, which of them were guessed, and the rules applied."""
    record = dataset.metadata.get("log", {})
    facts = {
        role: cell(names) + (" (guessed)" if role in record["guessed"] else "")
        for role, names in record.get("columns", {}).items()
    }
    facts |= {key: record[key] for key in ("categorical", "unused") if record.get(key)}
    all_notes = record.get("notes", dataset.metadata.get("notes", []))
    notes = [note for note in all_notes if note not in record.get("warnings", ())]
    if facts:
        report(facts, as_json=False)
    for note in notes:
        say(note)
    if facts or notes:
        say()
