"""The column that says whose turn it is."""

import re

from offline_linrl.data._tables.roles.columns import Columns
from offline_linrl.data._tables.roles.names import named_like
from offline_linrl.data._tables.roles.naming import require
from offline_linrl.data._tables.table import Table

_NAMES = "player current_player active_player player_to_move to_move to_play mover whose_turn player_id player_name"


def with_player(table: Table, columns: Columns, given: str | None) -> Columns:
    """The column that says whose turn it is becomes a categorical observation. A guess must change within episodes."""
    if given is not None:
        require(table, [given])
        name = table.find(given)
        if name in columns.parts.values() or "second_action" in columns.parts:
            raise table.error(
                f"player= needs a column of its own and one of actions, but the parts are {columns.parts}. Name the "
                "others."
            )
    else:
        likely = named_like(table, _NAMES, columns.parts.values())
        agents = named_like(table, "agent agent_id")
        likely += [column for column in agents if re.match("player", str(table.frame[column].iloc[0]))]
        name = next((column for column in likely if _alternates(table, column, columns)), None)
    if name is None or "second_action" in columns.parts:
        return columns
    if (count := table.frame[name].nunique(dropna=False)) != 2:
        raise table.error(
            f"a game has two players, but column {name!r} has {count:,} values. Call them first and second in every "
            "game; or if one agent made all these decisions, rename the column."
        )
    observations, following = columns.observations, columns.following
    if name not in observations:
        observations = [*observations, name]
        if following:
            following = [*following, table.find(f"next_{name}") or ""]
        if not all(following):
            raise table.error(
                f"next observations must say whose turn is next, but there is no column 'next_{name}'. Add it, or "
                "leave them out."
            )
    return columns._replace(
        observations=observations,
        following=following,
        unused=[column for column in columns.unused if column != name],
        categorical=[*columns.categorical, name],
        player=name,
        guessed=[*columns.guessed, "player"] if given is None else list(columns.guessed),
    )


def _alternates(table: Table, name: str, columns: Columns) -> bool:
    if "episode" in columns.parts:
        return bool((table.frame.groupby(columns.parts["episode"], sort=False)[name].nunique() > 1).mean() > 0.5)
    return bool({"step", "terminated", "start"} & set(columns.parts)) and table.frame[name].nunique() == 2
