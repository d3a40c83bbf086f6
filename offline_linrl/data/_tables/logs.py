"""From a table of decisions to a dataset."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from offline_linrl._display import progress
from offline_linrl._util import InputError, checks
from offline_linrl._util.text import plain
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._header import checked_range
from offline_linrl.data._history import telling_signals
from offline_linrl.data._tables.assembly import Log, Rules
from offline_linrl.data._tables.cells.nested import spread_out
from offline_linrl.data._tables.episodes.order import is_period, with_flag_as_episode
from offline_linrl.data._tables.episodes.turns import as_turns, with_player
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.columns import assign, names_in
from offline_linrl.data._tables.roles.names import NAMES, among, is_no_observation
from offline_linrl.data._tables.roles.stages import lengthen
from offline_linrl.data._tables.roles.survival import without_survival_flags
from offline_linrl.data._tables.sources.files import Options, read_table
from offline_linrl.data._tables.table import Table, listed
from offline_linrl.data._tables.values.actions import allowed_columns, amount_columns

_PARTS = "episode step action second_action reward cost terminated truncated start behavior_probability group"
_LISTS = "observations", "next_observations", "categorical", "allowed"


@progress.stage("Reading the table", 0.1)
def read_log(
    path_or_dataframe: Any,
    *,
    episode: str | None = None,
    step: str | None = None,
    observations: Sequence[str] | None = None,
    action: str | Sequence[str] | None = None,
    continuous: bool = False,
    reward: str | None = None,
    cost: str | None = None,
    count_once: bool = False,
    terminated: str | None = None,
    truncated: str | None = None,
    start: str | None = None,
    start_states: Any = None,
    horizon: int | None = None,
    next_observations: Sequence[str] | None = None,
    behavior_probability: str | Sequence[str] | None = None,
    second_action: str | None = None,
    player: str | None = None,
    reward_for: Any = None,
    allowed: str | Sequence[str] | None = None,
    stages: Mapping[str, Sequence[str]] | None = None,
    categorical: Sequence[str] | None = None,
    missing: str = "fill",
    group: str | None = None,
    date: str | None = None,
    history: bool = False,
    return_range: tuple[float, float] | None = None,
    last_row: str | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    sheet: str | None = None,
) -> Dataset:
    """Read a table of decisions: a data frame, a file, or a folder of parts.

    Columns that are not named are guessed from the header. `dataset.metadata["log"]` records the columns used
    and every rule applied.

    Parameters
    ----------
    episode, step
        The columns that group and order the rows. Steps are consecutive whole numbers, or times.
    observations, next_observations
        Columns of numbers, categories, dates, text, lists or maps. By default, all that play no other part and do not
        look ahead. A table with next observations but no episodes is read as transitions, in any order.
    action, second_action
        Whole numbers or words. A second action makes a game, in which the first player maximises.
    continuous
        The action column, or a list of them, holds amounts such as doses or prices. `behavior_probability` is then a
        density.
    player, reward_for
        For a game with turns: the column that names who moves, and whose the rewards are, a player's name or "mover".
        By default they are the mover's if both players' have the same sign, and else the opening player's.
    reward, cost
        The column to maximise, or the one to minimise. Results are then reported as costs.
    count_once
        That column holds the outcome of the whole episode, on any or all of its rows.
    terminated, truncated, start, behavior_probability
        Optional columns: flags of an episode's end or first row, and the probability of the logged action.
    start_states
        For transitions: a table or a list of the observations in which episodes start.
    horizon
        The most steps an episode can have. By default, the length of the longest.
    allowed
        A column that lists the allowed actions, or one column of flags for each action.
    stages
        For one row a case: each action column, in order, with the columns first known just before it. The reward comes
        at the end, and `behavior_probability` takes a column for each stage.
    categorical
        Observation or action columns to read as categories even if they hold numbers.
    missing : "fill", "drop" or "error"
        Empty observations are filled and flagged, unless this is "error". An empty action or reward is an error, unless
        this is "drop", which leaves its episode out.
    group
        A column, such as a clinic or a user, whose episodes are not independent. Splits and standard errors go by it.
    date
        The column that says when each episode began, in dates or numbers. Verdicts check the latest episodes by it. By
        default it is the step, if that tells the time, or else the latest column of dates.
    history
        Add summaries of each episode's earlier actions, rewards and observations as more inputs. `recommend` then
        takes each episode's rows so far.
    return_range
        The lowest and highest return, or total cost, that any policy can have in an episode, for verdicts.
    last_row : "terminated" or "truncated"
        How an episode ends whose last row has no flag set. By default it is truncated if the log has a
        `terminated` column or next observations, and else it terminates.
    encoding, separator, decimal, sheet
        How a text file is written, and which sheet of a workbook to read. By default, detected.

    Examples
    --------
    >>> import offline_linrl as ol
    >>> ol.read_log("datasets/renewals.csv", step="quarter", action="offer").n_episodes
    3000
    """
    arguments = dict(locals())
    checks.choice("last_row", last_row, (None, "terminated", "truncated"))
    checks.choice("missing", missing, ("fill", "drop", "error"))
    horizon = None if horizon is None else checks.horizon(horizon)
    declared = {} if return_range is None else {"return_range": list(checked_range(return_range, "return_range"))}
    options, notes = Options(encoding, separator, decimal, sheet), Notes()
    given, lists = {part: arguments[part] for part in _PARTS.split()}, {part: arguments[part] for part in _LISTS}
    table = read_table(path_or_dataframe, options)
    notes.add(*table.notes)
    for warning in table.warnings:
        notes.alarm(warning)
    if table.sparse and episode is None:
        horizon, given["cost"] = horizon or 1, cost or (None if reward else table.find("cost"))
    if checks.flag("continuous", continuous):
        if others := [name for name in ("second_action", "player", "allowed", "stages") if arguments[name] is not None]:
            raise InputError(
                f"Amounts are for one agent with one row a decision and no masks, but {others[0]} was given. Group "
                "the amounts into a few actions, or leave it out."
            )
    elif isinstance(action, list | tuple):
        raise InputError(
            f"Only amounts can have several action columns, but action is {checks.show(action)}. Name one, or set "
            "continuous=True (--continuous)."
        )
    masks = [[]] * 4 if stages is not None or continuous else allowed_columns(table, allowed, action)
    table = _spread(table, masks, observations, next_observations)
    amounts = amount_columns(table, action) if continuous else []
    given["action"] = amounts[0] if amounts else action
    if stages is not None:
        table, columns, known_from, stage_columns = lengthen(table, stages, given, lists, horizon)
        horizon, count_once, mover = len(stages), True, None
    else:
        known_from, stage_columns = {}, []
        lists["allowed"] = [name for own in masks for name in own] + amounts[1:]  # Neither are observations.
        skipped = ["step"] * (player is not None and among(player, NAMES["step"])) + ["second_action"] * continuous
        columns = assign(table, given, lists, horizon, skipped)
        if observations is None and is_period(table, columns, horizon):
            columns = assign(table, given, lists, horizon, [*skipped, "step"])
        columns = with_flag_as_episode(table, columns, notes)._replace(amounts=tuple(amounts))
        columns, mover = with_player(table, columns, player)
        columns.guessed.extend(["allowed"] * (allowed is None and bool(masks[0])))
        if observations is None and columns.unused:
            unused = dict.fromkeys(map(table.root, columns.unused))
            notes.assume(f"Left out, as no observations of the present: {listed(unused)}.")
    once = checks.flag("count_once", count_once)
    history = checks.flag("history", history)
    columns, flags = without_survival_flags(table, columns, notes)
    last_row = last_row or ("terminated" if once else None)
    rules = Rules(horizon, missing, last_row, once, known_from, stage_columns, mover, history, date, flags)
    log = Log(table, columns, masks, rules, notes)
    del table  # The cells take most of the memory.
    dataset = log.dataset(start_states, options)
    if mover is not None:
        dataset = as_turns(dataset, mover, reward_for, notes)
    elif player is not None or reward_for is not None:
        raise InputError(
            "player and reward_for are for a game with one row a move, but this log is not one. Name the column of "
            "players with player= (--player)."
        )
    if start_states is not None and not dataset._header.transitions:
        raise InputError("start_states is for a table of transitions, but this log's episodes show where they start.")
    if history:
        dataset = _with_history(dataset, notes)
    source = (
        os.path.basename(os.path.normpath(path_or_dataframe))
        if isinstance(path_or_dataframe, str | os.PathLike)
        else None
    )
    again = {name: _plain(arguments[name]) for name in (*given, *_LISTS, "stages", "horizon", "last_row", "player")}
    again["reward_for"] = None if reward_for is None else str(reward_for)
    again |= {name: arguments[name] or None for name in ("count_once", "continuous", "history")}
    record = {**dataset.metadata["log"], "source": source, "options": {k: v for k, v in again.items() if v is not None}}
    return Dataset(replace(dataset._header, metadata={"log": record, **declared}), dataset._parts)


def _with_history(dataset: Dataset, notes: Notes) -> Dataset:
    spaces = dataset._header.spaces
    signals = telling_signals(dataset._header, dataset._whole())
    if not signals or (spaces.reading and spaces.reading.stages):
        notes.add(
            "No history is added: " + ("each stage sees the earlier ones." if signals else "no row follows another.")
        )
        return dataset
    dataset = dataset._with_history(signals)
    meanings = dataset._header.spaces.history_meanings
    notes.add(f"The history adds {len(meanings):,} columns: {listed(meanings)}.")
    dataset._header.metadata["log"]["history"] = meanings
    return dataset


def _spread(table: Table, masks: list[list[str]], *observations: Any) -> Table:
    """Lists of allowed actions stay whole, and so do other tools' own maps, unless they are asked for."""
    asked = [plain(name) for own in observations for name in names_in(table, "observations", own)]

    def wanted(name: str) -> bool:
        if any(own.startswith(plain(name)) for own in asked):
            return True
        bookkeeping = is_no_observation(name, table.names) and plain(name).startswith(("info", "metrics"))
        return not bookkeeping and not any(name in own for own in masks)

    return spread_out(table, wanted)


def _plain(value: Any) -> Any:
    """An argument as JSON values."""
    if isinstance(value, Mapping):
        return {str(key): _plain(part) for key, part in value.items()}
    if value is None or isinstance(value, str):
        return value
    return [str(part) for part in value] if hasattr(value, "__iter__") else int(value)
