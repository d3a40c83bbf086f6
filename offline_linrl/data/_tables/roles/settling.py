"""The part of every column of a log, from what was named, what an earlier log had, and the header."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._util.text import plain
from offline_linrl.data._tables.cells.column import Cells
from offline_linrl.data._tables.cells.moments import moments_in
from offline_linrl.data._tables.cells.nested import spread_out
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.advice import without_stale_propensities
from offline_linrl.data._tables.roles.columns import Columns, assign
from offline_linrl.data._tables.roles.counterparts import without_counterpart
from offline_linrl.data._tables.roles.keys import with_key
from offline_linrl.data._tables.roles.masks import NO_MASKS, MaskColumns, mask_columns
from offline_linrl.data._tables.roles.names import DONE, NAMES, among, named_like, no_observations
from offline_linrl.data._tables.roles.naming import NoColumnError, names_in, several
from offline_linrl.data._tables.roles.players import with_player
from offline_linrl.data._tables.roles.request import Request
from offline_linrl.data._tables.roles.stages import lengthen
from offline_linrl.data._tables.roles.survival import without_survival_flags
from offline_linrl.data._tables.table import Table, listed


class Settled(NamedTuple):
    table: Table  # With one row a decision, and one number or word a cell.
    columns: Columns
    request: Request  # With what the table's shape implies.


def settle(table: Table, request: Request, notes: Notes) -> Settled:
    """A keyword that is recalled from an earlier log gives way, with a warning, if the table lacks its column."""
    lacking: dict[str, Any] = {}
    while True:
        try:
            settled = _settle(table, request, notes)
            break
        except NoColumnError as error:
            named = {name: getattr(request, name) for name in sorted(request.recalled)}
            stale = {name: value for name, value in named.items() if error.absent & set(_mentioned(value))}
            if not stale:
                raise
            lacking |= stale
            request = request.without(stale)
    _report_lacking(lacking, settled.columns, notes)
    return settled


def _mentioned(value: Any) -> list[str]:
    """All that may be a column's name in a keyword's value."""
    if isinstance(value, dict):
        return _mentioned([*value, *value.values()])
    if isinstance(value, list):
        return [name for part in value for name in _mentioned(part)]
    return [str(value), *str(value).split(",")]


def _report_lacking(lacking: dict[str, Any], columns: Columns, notes: Notes) -> None:
    if group := lacking.pop("group", None):
        notes.alarm(
            f"The agent's log was grouped by {group!r}, but this table has no such column. Its episodes count as "
            "independent, so intervals may be too narrow. Add the column."
        )
    if "cost" in lacking and "reward" in columns.parts and "reward" not in columns.guessed:
        notes.alarm(
            f"The agent's rewards were less the cost {lacking.pop('cost')!r}, but this table has no such column. Add "
            f"it, unless {columns.outcome!r} is net of it."
        )
    for keyword, value in lacking.items():
        part = columns.outcome_part if keyword in ("reward", "cost") else keyword
        instead = f"its {part} is {columns.parts[part]!r}" if part in columns.parts else "that is left out"
        notes.assume(f"The agent's log was read with {keyword}={value!r}. This table lacks it, so {instead}.")


def _settle(table: Table, request: Request, notes: Notes) -> Settled:
    if table.sparse and request.episode is None:
        cost = request.cost
        if not cost:
            cost = None if request.reward else table.find("cost")
        request = replace(request, horizon=request.horizon or 1, cost=cost)
    has_masks = request.stages is None and not request.continuous
    masks = mask_columns(table, request.allowed, request.action) if has_masks else NO_MASKS
    table = _spread(table, masks, request)
    date = several(table, "date", [request.date])[0] if request.date is not None else None
    key = _key_of(table, request.episode)
    table, episode = with_key(table, key) if key else (table, None)
    if request.stages is None:
        columns = _of_decisions(table, replace(request, episode=episode), masks, key, notes)
    else:
        table, columns = lengthen(table, replace(request, episode=episode))
        request = replace(request, horizon=len(columns.stages), count_once=True)
    columns = without_survival_flags(table, columns._replace(date=date), notes)
    if not table.sparse:
        columns = without_counterpart(table, columns, notes)
    return Settled(table, columns, request)


def _key_of(table: Table, episode: Any) -> list[str]:
    if episode is None:
        return []
    return several(table, "episode", episode if hasattr(episode, "__iter__") else [episode])


def _of_decisions(
    table: Table, request: Request, masks: tuple[MaskColumns, MaskColumns], key: list[str], notes: Notes
) -> Columns:
    """The columns' parts in a table with one row a decision."""
    amounts = _amount_columns(table, request.action) if request.continuous else []
    key = key if len(key) > 1 else []
    reserved = [*_names_of(masks), *amounts[1:], *key]
    request = replace(request, action=amounts[0] if amounts else request.action)
    skipped = ["second_action"] if request.continuous else []
    if table.sparse:  # The format fixes the parts. A feature named `id` or `day` is just a feature.
        skipped += [part for part in NAMES if part not in ("action", "cost", "behavior_probability")]
    if request.player is not None and among(request.player, NAMES["step"]):
        skipped.append("step")
    columns = assign(table, request, reserved, skipped)
    if request.observations is None and request.like is None and _is_period(table, columns, request.horizon):
        columns = assign(table, request, reserved, [*skipped, "step"])
    columns = with_player(table, columns, request.player)
    columns = _with_flag_as_episode(table, columns, notes)._replace(amounts=tuple(amounts), masks=masks, key=tuple(key))
    columns = _with_done(table, columns)
    columns = columns._replace(parts=without_stale_propensities(table, columns.parts, notes))
    if request.allowed is None and masks[0].present:
        columns.guessed.append("allowed")
    if request.observations is None and columns.unused:
        unused = dict.fromkeys(map(table.root, columns.unused))
        notes.assume(f"Left out, as no observations of the present: {listed(unused)}.")
    return columns


def _names_of(masks: tuple[MaskColumns, MaskColumns]) -> list[str]:
    return [name for player in masks for name in (*player.present, *player.following)]


def _spread(table: Table, masks: tuple[MaskColumns, MaskColumns], request: Request) -> Table:
    """Lists of allowed actions stay whole, and so do other tools' own maps, unless they are asked for."""
    named = (request.observations, request.next_observations)
    asked = [plain(name) for names in named for name in names_in(table, "observations", names)]
    whole = set(_names_of(masks))
    whole |= {name for name in no_observations(table.names) if plain(name).startswith(("info", "metrics"))}

    def wanted(name: str) -> bool:
        return name not in whole or any(entry.startswith(plain(name)) for entry in asked)

    return spread_out(table, wanted)


def _amount_columns(table: Table, action: Any) -> list[str]:
    """The columns of amounts: those named; else the entries of the action's lists, action_0 and so on, or one."""
    entries = next((entries for root, entries in table.spread.items() if among(root, NAMES["action"])), [])
    numbered = [name for name in table.names if re.fullmatch(r"actions?_?\d+", plain(name))]
    usual = named_like(table, NAMES["action"] + " dose price amount")[:1]
    return several(table, "action", action) or entries or numbered or usual


def _with_done(table: Table, columns: Columns) -> Columns:
    """Where only flags mark the episodes, a second one may mark more ends than the first, or contradict it."""
    if "episode" in columns.parts or "terminated" not in columns.guessed:
        return columns
    done = next((name for name in named_like(table, DONE) if name in columns.unused), None)
    if done is None:
        return columns
    unused = [name for name in columns.unused if name != done]
    return columns._replace(parts=columns.parts | {"done": done}, guessed=[*columns.guessed, "done"], unused=unused)


def _is_period(table: Table, columns: Columns, horizon: int | None) -> bool:
    """If every episode is one row, a column that was guessed to count steps says instead when the case arose."""
    parts = columns.parts
    single = horizon == 1 or (horizon is None and "episode" in parts and table.frame[parts["episode"]].is_unique)
    if not single or "step" not in columns.guessed:
        return False
    moments = moments_in(Cells(table, parts["step"]))
    return moments.are_counts and 1 < len(np.unique(moments.values)) < len(moments.values)


def _with_flag_as_episode(table: Table, columns: Columns, notes: Notes) -> Columns:
    """A flag that is given as the episode marks where episodes start or end. It is not the id of one of two."""
    name = columns.parts.get("episode")
    if name is None:
        return columns
    part = next((flag for flag in ("start", "terminated", "truncated") if among(name, NAMES[flag])), None)
    values = {str(value).strip().lower() for value in table.frame[name][:1000].tolist()}
    if (
        part is None
        and values <= {"true", "false", "0", "1"}
        and re.search(r"start|first|begin|new|reset", plain(name))
    ):
        part = "start"
    if part is None:
        if values <= {"true", "false"}:
            raise table.error(
                f"the episode column must hold ids, but {name!r} holds flags. Give it as start= (--start) if it marks "
                "first rows, or as terminated= (--terminated) if it marks last ones."
            )
        return columns
    notes.add(
        f"Column {name!r} holds flags, not ids. It marks each episode's {'first' if part == 'start' else 'last'} row."
    )
    return columns._replace(
        parts={other: column for other, column in columns.parts.items() if other != "episode"} | {part: name}
    )
