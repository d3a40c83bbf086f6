"""Simulated logs of awkward shapes, for the speed benchmark. In each, some actions are better in some states."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from scripts.tasks.tables.typical import TABLES


def walk(episodes: int, steps: int, seed: int = 0) -> pd.DataFrame:
    """Four columns that drift. Three actions push the first, which should stay near half of the second."""
    rng = np.random.default_rng(seed)
    actions = rng.integers(3, size=(steps, episodes))
    x = rng.normal(size=(steps, episodes, 4))
    for step in range(1, steps):
        x[step] = 0.9 * x[step - 1] + 0.4 * x[step]
        x[step, :, 0] += 0.4 * (actions[step - 1] - 1)
    rewards = rng.normal(-np.abs(x[..., 0] - x[..., 1] / 2) - 0.05 * (actions != 1), 0.5)
    columns = {"action": actions, "reward": rewards} | {f"x{i}": x[..., i] for i in range(4)}
    return long_form({name: column.round(4) for name, column in columns.items()})


def many_states(episodes: int = 200, steps: int = 500, states: int = 50_000, seed: int = 0) -> pd.DataFrame:
    """Each state is a number that says nothing of its neighbours."""
    rng = np.random.default_rng(seed)
    state = rng.integers(states, size=(steps, episodes))
    action = rng.integers(9, size=(steps, episodes))
    return long_form({"state": state, "action": action, "reward": 1.0 * (action == state % 9)})


def car_on_a_grid(episodes: int = 300, steps: int = 500, cells: int = 190, seed: int = 0) -> pd.DataFrame:
    """A car in a valley, with seven forces. The state is the number of a cell in a grid of positions and speeds.

    Force costs a little, and the hilltop pays 100. The driver often pushes along the motion, and else at random.
    """
    rng = np.random.default_rng(seed)
    forces = np.linspace(-1, 1, 7)
    position, speed = rng.uniform(-0.6, -0.4, episodes), np.zeros(episodes)
    rows = []
    for _ in range(steps):
        state = ((speed + 0.07) / 0.141 * cells).astype(int) * cells + ((position + 1.2) / 1.81 * cells).astype(int)
        along = np.where(speed > 0, len(forces) - 1, 0)
        action = np.where(rng.random(episodes) < 0.21, along, rng.integers(len(forces), size=episodes))
        speed = np.clip(speed + 0.0015 * forces[action] - 0.0025 * np.cos(3 * position), -0.07, 0.07)
        position = np.clip(position + speed, -1.2, 0.6)
        speed[position == -1.2] = 0
        done = position >= 0.45
        rows.append((state, action, 100 * done - 0.1 * forces[action] ** 2, done))
    state, action, reward, done = map(np.array, zip(*rows, strict=True))
    table = long_form({"state": state, "action": action, "reward": reward, "done": done})
    earlier_endings = table.groupby("episode")["done"].cumsum() - table["done"]
    return table[earlier_endings == 0]


def long_form(columns: dict[str, np.ndarray]) -> pd.DataFrame:
    """A table with a row for each step, from (steps, episodes) arrays."""
    steps, episodes = columns["action"].shape
    order = {"episode": np.repeat(np.arange(episodes), steps), "step": np.tile(np.arange(steps), episodes)}
    return pd.DataFrame(order | {name: column.T.ravel() for name, column in columns.items()})


class Shape(NamedTuple):
    make_table: Callable[[], pd.DataFrame]
    command: str  # The one to time on it.


SHAPES = {
    "1M rows, 4 columns, 20 steps": Shape(lambda: walk(50_000, 20), "fit"),
    "100,000 rows, 50,000 states, 500 steps": Shape(many_states, "improve"),
    "A car on a grid: 100,000 rows, 22,000 states, 500 steps": Shape(car_on_a_grid, "improve"),
    "50,000 rows, 1,000 actions": Shape(lambda: TABLES["catalogue"].frame(0), "improve"),
    "10 episodes of 10,000 steps": Shape(lambda: walk(10, 10_000), "improve"),
    "One episode of 100,000 steps": Shape(lambda: walk(1, 100_000), "fit"),
}
