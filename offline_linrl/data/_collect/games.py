"""What a game's log must show before it is kept: a constant sum, and moves that were read in their true order."""

from collections.abc import Iterable
from typing import Any

import numpy as np

from offline_linrl._util import InputError, warn
from offline_linrl.data._collect.playing import one_by_one
from offline_linrl.data._episodes import Episodes, concatenate
from offline_linrl.data._game_facts import GameFacts
from offline_linrl.data._markov import past_matters, unseen_mover
from offline_linrl.envs._game_task import GameTask
from offline_linrl.envs._known_games import openspiel_type
from offline_linrl.envs._rounds import DECLARE_HIDDEN, DECLARE_SEALED
from offline_linrl.policies._rules import UniformRule

_TRIAL_GAMES = 20
_REPLAYS = 20, 200, 200  # The games for each seed. A move that shows ends the trial after the first few.


class SealedMovesError(Exception):
    """The players were taken to move in turn, but the second sees nothing of the first's move."""


def check_order(task: GameTask, episodes: Episodes, horizon: int | None) -> None:
    """For a game that was played in turns for want of knowing better: if its log comes in rounds, play some trials."""
    if not (task.order_is_open and _comes_in_rounds(task, episodes, horizon)):
        return
    if _plays_sealed(task, horizon):
        raise SealedMovesError
    if (side := _unseen_in_trials(task, horizon)) is not None:
        raise InputError(
            f"In a game with turns the observation must show each move, but in {task.name} the moves of "
            f"{task.spaces.players.names[side]!r} never show, and unseen moves change the outcome. {DECLARE_SEALED} "
            f"{DECLARE_HIDDEN}"
        )


def _comes_in_rounds(task: GameTask, episodes: Episodes, horizon: int | None) -> bool:
    """Whether the moves come in pairs, one by each player, and no game ends between the two."""
    movers = task.spaces.movers(episodes.states[episodes.origins()])
    seconds = np.flatnonzero(episodes.steps() % 2)
    cut = ~episodes.terminated & (episodes.lengths == horizon)
    return bool((movers[seconds] != movers[seconds - 1]).all() and (cut | (episodes.lengths % 2 == 0)).all())


def _trial(game: GameTask, horizon: int | None, seeds: Iterable[int], **players: Any) -> Episodes | None:
    """Games of uniform play, one for each of the environment's seeds; None if they cannot be played.

    `players` says how else the game is to be seen.
    """
    try:
        task = game.seen_as(**players)
        rule = UniformRule(task.spaces)
        rng = np.random.default_rng(0)
        return concatenate([next(one_by_one(task, rule, 1, horizon, seed, rng, lambda count: None)) for seed in seeds])
    except Exception:  # A move showed, the pairs of moves are too many, or a waiting player cannot be observed.
        return None


def _plays_sealed(task: GameTask, horizon: int | None) -> bool:
    return _trial(task, horizon, range(_TRIAL_GAMES), turns=None, paired=True) is not None


def _unseen_in_trials(task: GameTask, horizon: int | None) -> int | None:
    """A player whose moves never show, if unseen moves matter. Games with one seed share their chance events."""
    matters = False
    side = None
    for seed, games in enumerate(_REPLAYS):
        episodes = _trial(task, horizon, [seed] * games)
        if episodes is None or (side := unseen_mover(episodes, task.spaces)) is None:
            return None
        matters = matters or past_matters(episodes)
    return side if matters else None


def game_facts(task: GameTask, ended_early: int, episodes: int) -> dict[str, Any]:
    """The log's `GameFacts`. `ended_early` counts the episodes that the environment truncated before the horizon."""
    sums = task.sums
    sums.check_log()
    if sums.unpaid:
        minimizer = task.spaces.players.names[1 - task.spaces.players.maximizer]
        warn(
            f"A finished game's rewards sum to {sums.finished[0]:g}, but some games were cut at the horizon before "
            f"that was paid. {minimizer!r} will learn that stalling is as good as winning, and gets no verdict. Use a "
            "longer horizon."
        )
    if ended_early and openspiel_type(task.core):
        warn(
            f"Shimmy cut off {ended_early:,} of these {episodes:,} games before their end, so nobody was paid for the "
            "rest. It counts chance events as moves. docs/games.md has a subclass that plays them out."
        )
    total = sums.finished[0] if sums.finished else None
    return GameFacts(total, sums.on_schedule, sums.unpaid, task.hidden)._asdict()
