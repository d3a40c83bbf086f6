"""Tests on a game's log that the observation tells the state.

If it does, then among the rows with one step, state and action, what happens next is independent of all else. So the
tests need states that recur. They can show that something is hidden, and never that nothing is.
"""

from collections.abc import Iterable
from itertools import chain
from typing import NamedTuple

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.arrays import row_keys, scramble
from offline_linrl.data._episodes import Episodes

_FALSE_ALARM = 1e-3  # The chance that a test finds something hidden where nothing is.
_SHUFFLES = 30
_GAME_OVER = np.uint64(0)  # The key of what follows the last move of any game.


class _Seen(NamedTuple):
    """For each row, a key of what is seen before it and after it."""

    before: Array
    after: Array


def _groups(*columns: Array) -> Array:
    """A number for each distinct combination of values, from 0."""
    keys = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        keys = scramble(keys ^ (column if column.dtype == np.uint64 else row_keys(column[:, None])))
    return np.unique(keys, return_inverse=True)[1]


def _varies(groups: Array, values: Array) -> Array:
    """For each row, whether the rows of its group have more than one value."""
    example = np.zeros(groups.max() + 1, values.dtype)
    example[groups] = values
    return np.asarray(np.bincount(groups, values != example[groups])[groups] > 0)


def _log_likelihood(groups: Array, outcomes: Array) -> float:
    """Σ n·log n over the table of groups and outcomes: the part of G/2 that a shuffle within cells changes."""
    counts = np.unique(groups * (outcomes.max() + 1) + outcomes, return_counts=True)[1]
    return float(counts @ np.log(counts))


def _predicts(cells: Array, causes: Array, outcomes: Array, chance: float) -> bool:
    """A G test of whether the causes predict the outcomes within cells.

    Most cells are too small for the χ² distribution. So the statistic's mean and variance come from shuffling the
    outcomes within cells, and its tail is taken to be a χ²'s with those: it exceeds its mean by sqrt(2·variance·x) + x
    with a chance of about exp(−x) at most.
    """
    telling = _varies(cells, causes)
    if not telling.any():
        return False
    order = np.flatnonzero(telling)[np.argsort(cells[telling], kind="stable")]
    cells, outcomes = cells[order], outcomes[order]
    groups = _groups(cells, causes[order])
    observed = _log_likelihood(groups, outcomes)
    level = -np.log(chance)
    rng = np.random.default_rng(0)
    shuffled: list[float] = []
    for _ in range(_SHUFFLES):
        within_cells = np.argsort(cells + rng.random(len(cells)))
        shuffled.append(_log_likelihood(groups, outcomes[within_cells]))
        if shuffled[-1] + level >= observed:
            return False
    return bool(observed - np.mean(shuffled) > np.sqrt(2 * np.var(shuffled, ddof=1) * level) + level)


def _any_predicts(cells: Array, causes: Iterable[Array], count: int, episodes: Episodes, next_states: Array) -> bool:
    """Whether any of `count` causes predicts the next state, or whether the reward is above its cell's mean."""
    means = np.bincount(cells, episodes.rewards) / np.bincount(cells)
    outcomes = [_groups(next_states), _groups(episodes.rewards > means[cells])]
    chance = _FALSE_ALARM / (count * len(outcomes))
    varying = [(np.flatnonzero(_varies(cells, outcome)), outcome) for outcome in outcomes]
    uncertain = [(rows, outcome) for rows, outcome in varying if len(rows)]
    if not uncertain:
        return False
    return any(
        _predicts(cells[rows], cause[rows], outcome[rows], chance) for cause in causes for rows, outcome in uncertain
    )


def _seen(episodes: Episodes, states: Array, masks: Array | None) -> _Seen:
    keys = row_keys(states if masks is None else np.hstack([states, np.packbits(masks, axis=1)]))
    origins = episodes.origins()
    return _Seen(keys[origins], np.where(episodes.at_ends(episodes.terminated), _GAME_OVER, keys[origins + 1]))


def past_matters(episodes: Episodes) -> bool:
    """Whether the past predicts what follows a row, when its state and action are given.

    The causes tried are the state, the action and the reward of any number of steps before, and all earlier actions.
    """
    states, next_states = _seen(episodes, episodes.states, episodes.masks)
    steps = episodes.steps()
    lags = range(1, int(episodes.lengths.max()))
    facts = _groups(states), episodes.actions, _groups(episodes.rewards > episodes.rewards.mean())
    moves = row_keys(np.column_stack([steps, episodes.actions]))
    sums = np.cumsum(moves) - moves  # They wrap around, and so stay keys.
    earlier_actions = sums - sums[np.arange(len(steps)) - steps]
    lagged = (np.where(steps >= lag, np.roll(fact, lag), -1) for lag in lags for fact in facts)
    cells = _groups(steps, states, episodes.actions)
    causes = chain([earlier_actions], lagged)
    return _any_predicts(cells, causes, 1 + len(lags) * len(facts), episodes, next_states)


def other_view_matters(episodes: Episodes, spaces: Spaces) -> bool:
    """Where the players observe different things: whether the other's view predicts what follows, given one's own."""
    if not spaces.players.paired:
        return False
    views = np.split(episodes.states, [spaces.side(0).codec.width], axis=1)
    masks = [None, None] if episodes.masks is None else spaces.sides(episodes.masks)
    seen = [_seen(episodes, view, mask) for view, mask in zip(views, masks, strict=True)]
    for player, opponent in (seen, seen[::-1]):
        cells = _groups(episodes.steps(), player.before, episodes.actions)
        if _any_predicts(cells, [opponent.before], 1, episodes, player.after):
            return True
    return False


def unseen_mover(episodes: Episodes, spaces: Spaces) -> int | None:
    """The player of a game with turns whose moves never show: it chose among them, yet all that followed was alike."""
    if not spaces.turns:
        return None
    states, next_states = _seen(episodes, episodes.states, episodes.masks)
    situations = _groups(episodes.steps(), states)
    chose = _varies(situations, episodes.actions)
    showed = _varies(situations, _groups(next_states, episodes.rewards)) | (next_states == _GAME_OVER)
    movers = spaces.movers(episodes.states[episodes.origins()])
    return next((side for side in (0, 1) if chose[movers == side].any() and not showed[movers == side].any()), None)


def merged_states(episodes: Episodes) -> Array:
    """The `row_keys` of the states to which different actions led from one state, without ending the game."""
    states, next_states = _seen(episodes, episodes.states, None)
    merged = _varies(_groups(states, next_states), episodes.actions)
    return np.unique(next_states[merged & (next_states != _GAME_OVER)])
