"""PettingZoo's and OpenSpiel's games, and the strategies that log them."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import pettingzoo
import shimmy

import offline_linrl as ol


class Game(NamedTuple):
    """A game, the size of its log, and what offline-linrl should find out about it."""

    make: Callable
    episodes: int = 200
    simultaneous: bool = False
    hidden: bool = False  # Whether it has hidden information.
    solvable: bool = False  # Its tree is small enough for OpenSpiel's best response.
    horizon: int | None = None


class PlayedOut(shimmy.OpenSpielCompatibilityV0):
    """Shimmy without its own limit on a game's length, which counts chance events as moves."""

    def step(self, action):
        self.game_length = -10_000
        super().step(action)


def classic(name, **arguments):
    return partial(pettingzoo.make, "aec", f"classic/{name}", **arguments)


def spiel(name, kind=shimmy.OpenSpielCompatibilityV0, **config):
    return partial(kind, game_name=name, config=config or None)


PETTINGZOO = {
    "Chess, first 8 moves": Game(classic("chess_v6"), 10, horizon=8),
    "Connect Four": Game(classic("connect_four_v3"), 1000),
    "Go, 5×5": Game(classic("go_v6", board_size=5, komi=0.5)),
    "Hanabi": Game(classic("hanabi_v5")),
    "Leduc Hold'em": Game(classic("leduc_holdem_v4"), 4000, hidden=True),
    "Rock-paper-scissors, 15 rounds": Game(classic("rps_v2"), 2000, simultaneous=True),
    "Texas Hold'em": Game(classic("texas_holdem_v4"), 4000, hidden=True),
    "No-limit Texas Hold'em": Game(classic("texas_holdem_no_limit_v6"), 4000, hidden=True),
    "Tic-tac-toe": Game(classic("tictactoe_v3"), 4000),
}

SEALED = {"simultaneous": True, "solvable": True}
OPENSPIEL = {
    "`matrix_rps`": Game(spiel("matrix_rps"), 2000, **SEALED),
    "`matrix_brps`": Game(spiel("matrix_brps"), 2000, **SEALED),
    "`blotto`, 4 coins": Game(spiel("blotto", coins=4), 8000, **SEALED),
    "`goofspiel`, 3 cards": Game(spiel("goofspiel", PlayedOut, num_cards=3), 8000, **SEALED),
    "`goofspiel`, 3 cards, bids unseen": Game(
        spiel("goofspiel", num_cards=3, imp_info=True, points_order="descending"), 2000, hidden=True, **SEALED
    ),
    "`oshi_zumo`, 4 coins": Game(spiel("oshi_zumo", coins=4, size=1, min_bid=1), 4000, **SEALED),
    "`markov_soccer`, 30 steps": Game(spiel("markov_soccer"), 300, simultaneous=True, horizon=30),
    "`nim`, piles of 1, 2 and 4": Game(spiel("nim", pile_sizes="1;2;4"), 4000, solvable=True),
    "`dots_and_boxes`, 1×2": Game(spiel("dots_and_boxes", num_rows=1, num_cols=2), 4000, solvable=True),
    "`pig`, to 10": Game(spiel("pig", winscore=10), 2000),
    "`mancala`": Game(spiel("mancala")),
    "`kuhn_poker`, as Shimmy serves it": Game(spiel("kuhn_poker"), hidden=True),
    "`kuhn_poker`": Game(spiel("kuhn_poker", PlayedOut), 4000, hidden=True, solvable=True),
    "`leduc_poker`": Game(spiel("leduc_poker", PlayedOut), 4000, hidden=True, solvable=True),
    "`liars_dice`, 3 sides": Game(spiel("liars_dice", PlayedOut, dice_sides=3), 4000, hidden=True, solvable=True),
    "`phantom_ttt`": Game(spiel("phantom_ttt"), 2000, hidden=True),
    "`matrix_pd`": Game(spiel("matrix_pd")),
    "`matrix_coordination`": Game(spiel("matrix_coordination")),
    "`first_sealed_auction`": Game(spiel("first_sealed_auction", PlayedOut)),
    "`battleship`": Game(
        spiel("battleship", board_width=3, board_height=3, ship_sizes="[1;2]", ship_values="[1;1]", num_shots=4),
        hidden=True,
    ),
    "`coin_game`": Game(spiel("coin_game")),
    "`hearts`": Game(spiel("hearts")),
}


def behavior_strategies(env):
    """Each player leans to its first actions: the k-th is as likely as 1/k."""
    leanings = {name: 1 / np.arange(1, env.action_space(name).n + 1) for name in env.possible_agents}
    return {name: ol.policies.Table(weights / weights.sum()) for name, weights in leanings.items()}
