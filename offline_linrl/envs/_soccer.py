"""Grid soccer, from Littman, "Markov games as a framework for multi-agent reinforcement learning" (1994)."""

import itertools
from functools import cache
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from offline_linrl import policies
from offline_linrl.envs._linear_game import ModelGame
from offline_linrl.envs._tabular_model import TabularModel
from offline_linrl.features import OneHot

Cell: TypeAlias = tuple[int, int]


class Position(NamedTuple):
    cells: tuple[Cell, ...]  # Each player's row and column.
    ball: int  # The player who has it.


_ROWS, _COLUMNS = 4, 5
_MOVES = ((-1, 0), (1, 0), (0, 1), (0, -1), (0, 0))  # North, south, east, west, stand.
_GOAL_ROWS, _GOAL_COLUMNS = (1, 2), (-1, _COLUMNS)  # The first player attacks to the left.
_CELLS = list(itertools.product(range(_ROWS), range(_COLUMNS)))
_POSITIONS = [Position(cells, ball) for cells in itertools.permutations(_CELLS, 2) for ball in (0, 1)]
_NUMBER = {position: number for number, position in enumerate(_POSITIONS)}


def _outcome(position: Position, actions: tuple[int, ...], order: tuple[int, int]) -> tuple[int, float, bool]:
    """The next state, the first player's reward, and whether a goal was scored, if the players move in this order."""
    cells = list(position.cells)
    ball = position.ball
    for mover in order:
        down, right = _MOVES[actions[mover]]
        row, column = target = cells[mover][0] + down, cells[mover][1] + right
        if mover == ball and row in _GOAL_ROWS and column == _GOAL_COLUMNS[mover]:
            return _NUMBER[Position(tuple(cells), ball)], (1 if mover == 0 else -1), True
        if target == cells[1 - mover]:
            ball = 1 - mover
        elif 0 <= row < _ROWS and 0 <= column < _COLUMNS:
            cells[mover] = target
    return _NUMBER[Position(tuple(cells), ball)], 0, False


@cache
def _model() -> TabularModel:
    pairs = list(itertools.product(range(len(_MOVES)), repeat=2))
    outcomes = [
        {pair: [(0.5, *_outcome(position, pair, order)) for order in ((0, 1), (1, 0))] for pair in pairs}
        for position in _POSITIONS
    ]
    initial = np.zeros(len(_POSITIONS))
    initial[[_NUMBER[Position(((1, 3), (2, 1)), ball)] for ball in (0, 1)]] = 0.5
    return TabularModel(outcomes, initial, (len(_MOVES), len(_MOVES)))


def _eager(position: Position, player: int) -> int:
    """Run at the goal with the ball, and at the ball without it."""
    row, column = position.cells[player]
    goal = min(max(row, _GOAL_ROWS[0]), _GOAL_ROWS[1]), _GOAL_COLUMNS[player]
    target_row, target_column = goal if position.ball == player else position.cells[1 - player]
    distances = [abs(row + down - target_row) + abs(column + right - target_column) for down, right in _MOVES]
    return int(np.argmin(distances))


class Soccer(ModelGame):
    """Two players on a 4×5 pitch move north, south, east or west, or stand, in a random order.

    Running into the other player fails, and leaves the ball with that player. Carrying the ball into the goal
    ends the episode, with +1 if "player_0" scored and −1 if "player_1" did.
    """

    def __init__(self, horizon: int = 20, render_mode: str | None = None) -> None:
        behavior = {}
        for player in (0, 1):
            moves = [_eager(position, player) for position in _POSITIONS]
            behavior[f"player_{player}"] = policies.EpsilonGreedy(policies.Table(np.eye(len(_MOVES))[moves]), 0.7)
        super().__init__(_model(), horizon, OneHot(), behavior, render_mode)

    def _picture(self, state: Any) -> str:
        (cell_a, cell_b), ball = _POSITIONS[state]
        marks = {cell_a: "A " if ball else "A*", cell_b: "B*" if ball else "B "}
        lines = []
        for row in range(_ROWS):
            edge = ":" if row in _GOAL_ROWS else "|"
            lines.append(f"{edge} {' '.join(marks.get((row, column), '. ') for column in range(_COLUMNS))}{edge}")
        border = "+" + "-" * 3 * _COLUMNS + "+"
        return "\n".join([border, *lines, border, "A attacks left, B right; * has the ball"])
