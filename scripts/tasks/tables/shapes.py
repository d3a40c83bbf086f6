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
    "50,000 rows, 1,000 actions": Shape(lambda: TABLES["catalogue"].frame(0), "improve"),
    "10 episodes of 10,000 steps": Shape(lambda: walk(10, 10_000), "improve"),
    "One episode of 100,000 steps": Shape(lambda: walk(1, 100_000), "fit"),
}
