"""Logs of games in which two players take turns."""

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

MOVER = "mover"
_REMEDY = f"For another player's, or for each row's own (\"{MOVER}\"), set reward_for= (--reward-for)."


def as_turns(dataset: Dataset, column: str, reward_for: Any, notes: Notes) -> tuple[Dataset, str]:
    """A dataset of one agent who plays both sides, as the game; and whose the rewards are.

    Whoever usually opens is the first player.
    """
    header = dataset._header
    episodes = dataset._whole()
    single = header.spaces
    names = dataset.observation_space[column].labels  # type: ignore[index]
    if len(names) != 2:
        raise InputError(f"A game has two players, but column {column!r} has {show(list(names))}. Correct it.")

    def game(names: tuple[Any, ...], maximizer: int = 0) -> Spaces:
        players = Players(names, maximizer, False, column)
        return Spaces(single.observation_space, [single.action_space] * 2, players, single.reading)

    names = names[::-1] if game(names).movers(episodes.states[episodes.firsts()]).mean() > 0.5 else names
    movers = game(names).movers(episodes.states[episodes.origins()])
    notes.add(f"This is read as a zero-sum game in which {names[0]!r} and {names[1]!r} take turns.")
    whose = _whose(episodes, movers, names, notes) if reward_for is None else spelled(reward_for)
    known = [*map(spelled, names), MOVER]
    if whose not in known:
        raise InputError(f"reward_for must be one of {known}, but is {show(reward_for)}.")
    spaces = game(names, maximizer=1 if known.index(whose) == 1 else 0)
    rewards = np.where(movers, 0.0 - episodes.rewards, episodes.rewards) if whose == MOVER else episodes.rewards
    masks = spaces.legal(episodes.states, episodes.masks)
    actions = episodes.actions + movers * single.n_actions
    reward_range = min(0.0, float(rewards.min())), max(0.0, float(rewards.max()))
    header = replace(header, spaces=spaces, reward_range=reward_range)
    return Dataset(header, [replace(episodes, actions=actions, rewards=rewards, masks=masks)]), whose


def _whose(episodes: Episodes, movers: Array, names: tuple[Any, ...], notes: Notes) -> str:
    """If a move earns one player what it earns the other, with the same sign, each row has its mover's reward."""
    signs = [_clear_sign(episodes.rewards[movers == side]) for side in (0, 1)]
    if signs[0] == signs[1] != 0:
        notes.assume(
            "Each row's reward is taken to be that of the player who moved, and a loss to the other. For one "
            "player's, set reward_for= (--reward-for)."
        )
        return MOVER
    tell = notes.assume if signs == [1, -1] else notes.alarm
    tell(f"All rewards are taken to be those of {names[0]!r}. {_REMEDY}")
    return spelled(names[0])


def _clear_sign(rewards: Array) -> int:
    """The sign of the rewards' sum, or 0 if that is within three standard errors of 0."""
    return int(np.sign(rewards.sum())) if abs(rewards.sum()) > 3 * np.linalg.norm(rewards) else 0
