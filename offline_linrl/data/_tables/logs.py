"""From a table of decisions to a dataset."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from offline_linrl._display import progress
from offline_linrl._util import InputError
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._history import telling_signals
from offline_linrl.data._tables import buffers
from offline_linrl.data._tables.assembly import Log
from offline_linrl.data._tables.episodes.turns import as_turns
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.request import Request
from offline_linrl.data._tables.roles.settling import settle
from offline_linrl.data._tables.sources.files import read_table
from offline_linrl.data._tables.table import listed

# What `metadata["log"]["options"]` leaves out, since earlier releases hand its keys to their own `read_log`.
_NO_OPTIONS = "missing", "date", "weight", "spend", "return_range", "encoding", "separator", "decimal", "sheet"


def read_log(
    path_or_dataframe: Any,
    *,
    episode: str | Sequence[str] | None = None,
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
    weight: str | None = None,
    spend: str | None = None,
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
        The columns that group and order the rows. An episode may be named by several columns together. Steps are
        numbers, times, or periods such as 2024Q2.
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
        The column to maximise, or the one to minimise. Results are then reported as costs. With both, the first
        less the second is maximised.
    count_once
        That column holds the outcome of the whole episode, on any or all of its rows. A cost beside a reward still
        counts on every row.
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
    weight
        A column of sample weights, one an episode: how many cases it stands for. Only their proportions matter.
    spend
        A column of what each decision used up, for a budget. The cost beside a reward is kept for that anyway.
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
    keywords = dict(locals())
    if (buffer := buffers.in_place_of_table(path_or_dataframe, read_log, keywords)) is not None:
        return buffer
    return read_as_requested(keywords.pop("path_or_dataframe"), Request(**keywords))


@progress.stage("Reading the table", 0.1)
def read_as_requested(source: Any, request: Request) -> Dataset:
    request = request.checked()
    notes = Notes()
    table = read_table(source, request.options).written_like(request.like)
    notes.add(*table.notes)
    for warning in table.warnings:
        notes.alarm(warning)
    guesses = {"encoding": table.encoding, "sheet": table.sheet}
    table, columns, request = settle(table, request, notes)
    log = Log(table, columns, request, notes)
    del table  # The cells take most of the memory.
    dataset = log.dataset()
    if columns.player is not None:
        dataset, whose = as_turns(dataset, columns.player, request.reward_for, notes)
        guesses |= {"player": columns.player, "reward_for": whose}
    elif request.player is not None or request.reward_for is not None:
        raise InputError(
            "player and reward_for are for a game with one row a move, but this log is not one. Name the column of "
            "players with player= (--player)."
        )
    if request.start_states is not None and not dataset._header.transitions:
        raise InputError("start_states is for a table of transitions, but this log's episodes show where they start.")
    if request.history:
        dataset = _with_history(dataset, notes)
    dataset = _with_record(dataset, source, request, {name: guess for name, guess in guesses.items() if guess})
    dataset._spare_columns = log.spare_columns
    return dataset


def _with_record(dataset: Dataset, source: Any, request: Request, guesses: dict[str, str]) -> Dataset:
    """The dataset with the keywords in its reading, and an account of them for people."""
    header = dataset._header
    keywords = request.keywords
    reading = header.spaces.reading
    assert reading is not None
    spaces = header.spaces.laid_out(reading.layout._replace(keywords=keywords | guesses), reading.notations)
    name = os.path.basename(os.path.normpath(source)) if isinstance(source, str | os.PathLike) else None
    options = {keyword: value for keyword, value in keywords.items() if keyword not in _NO_OPTIONS}
    metadata: dict[str, Any] = {"log": {**header.metadata["log"], "source": name, "options": options}}
    if request.return_range is not None:
        metadata["return_range"] = request.return_range
    return Dataset(replace(header, spaces=spaces, metadata=metadata), dataset._parts)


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
