"""Logs of games in which two players take turns."""

import re
from dataclasses import replace
from typing import Any

import numpy as np

from offline_linrl._spaces import Players, Spaces
from offline_linrl._spaces.allowed import spelled
from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import show
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.columns import Columns, require
from offline_linrl.data._tables.roles.names import named_like
from offline_linrl.data._tables.table import Table

MOVER = "mover"
_NAMES = "player current_player active_player player_to_move to_move to_play mover whose_turn player_id player_name"
_REMEDY = f"For another player's, or for each row's own (\"{MOVER}\"), set reward_for= (--reward-for)."


def with_player(table: Table, columns: Columns, given: str | None) -> tuple[Columns, str | None]:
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
        likely += [
            own for own in named_like(table, "agent agent_id") if re.match("player", str(table.frame[own].iloc[0]))
        ]
        name = next((own for own in likely if _alternates(table, own, columns)), None)
    if name is None or "second_action" in columns.parts:
        return columns, None
    if (count := table.frame[name].nunique(dropna=False)) != 2:
        raise table.error(
            f"a game has two players, but column {name!r} has {count:,} values. Call them first and second in every "
            "game; or if one agent made all these decisions, rename the column."
        )
    seen, following = columns.observations, columns.following
    if name not in seen:
        seen, following = [*seen, name], following and [*following, table.find(f"next_{name}") or ""]
        if not all(following):
            raise table.error(
                f"next observations must say whose turn is next, but there is no column 'next_{name}'. Add it, or "
                "leave them out."
            )
    changes: dict[str, Any] = {
        "categorical": [*columns.categorical, name],
        "guessed": columns.guessed + ["player"] * (given is None),
    }
    return columns._replace(
        observations=seen, following=following, unused=[own for own in columns.unused if own != name], **changes
    ), name


def _alternates(table: Table, name: str, columns: Columns) -> bool:
    if "episode" in columns.parts:
        return bool((table.frame.groupby(columns.parts["episode"], sort=False)[name].nunique() > 1).mean() > 0.5)
    return bool({"step", "terminated", "start"} & set(columns.parts)) and table.frame[name].nunique() == 2


def as_turns(dataset: Dataset, column: str, reward_for: Any, notes: Notes) -> Dataset:
    """A dataset of one agent who plays both sides, as the game. Whoever usually opens is the first player."""
    header, episodes = dataset._header, dataset._whole()
    single, names = header.spaces, dataset.observation_space[column].labels  # type: ignore[index]
    if len(names) != 2:
        raise InputError(f"A game has two players, but column {column!r} has {show(list(names))}. Correct it.")

    def game(names: tuple[Any, ...], maximizer: int = 0) -> Spaces:
        players = Players(names, maximizer, False, column)
        return Spaces(single.observation_space, [single.action_space] * 2, players, single.reading)

    names = names[::-1] if game(names).movers(episodes.states[episodes.firsts()]).mean() > 0.5 else names
    movers = game(names).movers(episodes.states[episodes.origins()])
    notes.add(f"This is read as a zero-sum game in which {names[0]!r} and {names[1]!r} take turns.")
    whose = _whose(episodes, movers, names, notes) if reward_for is None else spelled(reward_for)
    if whose not in (known := [*map(spelled, names), MOVER]):
        raise InputError(f"reward_for must be one of {known}, but is {show(reward_for)}.")
    spaces, rewards = game(names, known.index(whose) % 2), episodes.rewards
    rewards = np.where(movers, 0.0 - rewards, rewards) if whose == MOVER else rewards
    masks, actions = spaces.legal(episodes.states, episodes.masks), episodes.actions + movers * single.n_actions
    reward_range = min(0.0, float(rewards.min())), max(0.0, float(rewards.max()))
    header = replace(header, spaces=spaces, reward_range=reward_range)
    return Dataset(header, [replace(episodes, actions=actions, rewards=rewards, masks=masks)])


def _whose(episodes: Episodes, movers: Array, names: tuple[Any, ...], notes: Notes) -> str:
    """If a move earns one player what it earns the other, with the same sign, each row has its mover's reward."""
    own = [episodes.rewards[movers == side] for side in (0, 1)]
    first, second = (np.sign(part.sum()) * (abs(part.sum()) > 3 * np.linalg.norm(part)) for part in own)
    if first == second != 0:
        notes.assume(
            "Each row's reward is taken to be that of the player who moved, and a loss to the other. For one "
            "player's, set reward_for= (--reward-for)."
        )
        return MOVER
    clear = (first, second) == (1, -1)
    (notes.assume if clear else notes.alarm)(f"All rewards are taken to be those of {names[0]!r}. {_REMEDY}")
    return spelled(names[0])
