"""Grid soccer, from Littman, "Markov games as a framework for multi-agent reinforcement learning" (1994)."""

import itertools
from functools import cache
from typing import Any, TypeAlias

import numpy as np

from offline_linrl import policies
from offline_linrl.envs._linear_game import ModelGame
from offline_linrl.envs._tabular_model import TabularModel
from offline_linrl.features import OneHot

Cell: TypeAlias = tuple[int, int]
Position: TypeAlias = tuple[Cell, Cell, int]  # The two players' cells, and who has the ball.

_ROWS, _COLUMNS = 4, 5
_MOVES = ((-1, 0), (1, 0), (0, 1), (0, -1), (0, 0))  # North, south, east, west, stand.
_GOAL_ROWS, _GOAL_COLUMNS = (1, 2), (-1, _COLUMNS)  # The first player attacks to the left.
_CELLS = list(itertools.product(range(_ROWS), range(_COLUMNS)))
_POSITIONS: list[Position] = [(a, b, ball) for a, b in itertools.permutations(_CELLS, 2) for ball in (0, 1)]
_NUMBER = {position: number for number, position in enumerate(_POSITIONS)}


def _outcome(position: Position, actions: tuple[int, ...], order: tuple[int, int]) -> tuple[int, float, bool]:
    cells, ball = list(position[:2]), position[2]
    for mover in order:
        down, right = _MOVES[actions[mover]]
        row, column = target = cells[mover][0] + down, cells[mover][1] + right
        if mover == ball and row in _GOAL_ROWS and column == _GOAL_COLUMNS[mover]:
            return _NUMBER[cells[0], cells[1], ball], 1 - 2 * mover, True
        if target == cells[1 - mover]:
            ball = 1 - mover
        elif 0 <= row < _ROWS and 0 <= column < _COLUMNS:
            cells[mover] = target
    return _NUMBER[cells[0], cells[1], ball], 0, False


@cache
def _model() -> TabularModel:
    pairs = list(itertools.product(range(len(_MOVES)), repeat=2))
    outcomes = [
        {pair: [(0.5, *_outcome(position, pair, order)) for order in ((0, 1), (1, 0))] for pair in pairs}
        for position in _POSITIONS
    ]
    initial = np.zeros(len(_POSITIONS))
    initial[[_NUMBER[(1, 3), (2, 1), ball] for ball in (0, 1)]] = 0.5
    return TabularModel(outcomes, initial, (len(_MOVES), len(_MOVES)))


def _eager(position: Position, player: int) -> int:
    """Run at the goal with the ball, and at the ball without it."""
    row, column = position[:2][player]
    goal = min(max(row, _GOAL_ROWS[0]), _GOAL_ROWS[1]), _GOAL_COLUMNS[player]
    target = goal if position[2] == player else position[:2][1 - player]
    return int(np.argmin([abs(row + down - target[0]) + abs(column + right - target[1]) for down, right in _MOVES]))


class Soccer(ModelGame):
    """Two players on a 4×5 pitch move north, south, east or west, or stand, in a random order.

    Running into the other player fails, and leaves the ball with that player. Carrying the ball into the goal
    ends the episode, with +1 if "player_0" scored and −1 if "player_1" did.
    """

    def __init__(self, horizon: int = 20, render_mode: str | None = None) -> None:
        behavior = {
            f"player_{player}": policies.EpsilonGreedy(
                policies.Table(np.eye(len(_MOVES))[[_eager(p, player) for p in _POSITIONS]]), 0.7
            )
            for player in (0, 1)
        }
        super().__init__(_model(), horizon, OneHot(), behavior, render_mode)

    def _picture(self, state: Any) -> str:
        first, second, ball = _POSITIONS[state]
        marks = {first: "A " if ball else "A*", second: "B*" if ball else "B "}
        lines = []
        for row in range(_ROWS):
            edge = ":" if row in _GOAL_ROWS else "|"
            lines.append(f"{edge} {' '.join(marks.get((row, column), '. ') for column in range(_COLUMNS))}{edge}")
        border = "+" + "-" * 3 * _COLUMNS + "+"
        return "\n".join([border, *lines, border, "A attacks left, B right; * has the ball"])
