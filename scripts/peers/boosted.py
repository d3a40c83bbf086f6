"""The peer on tables: fitted Q iteration with one LightGBM model a step, as a data scientist would write it."""

from collections.abc import Callable

import numpy as np
import pandas as pd

SETTINGS = {"learning_rate": 0.05, "num_leaves": 15, "verbose": -1}
TREES = 200


def boosted_q_iteration(log: pd.DataFrame, horizon: int, n_actions: int) -> Callable[[pd.DataFrame, int], np.ndarray]:
    """The greedy policy, as a function of a frame of cases and the step. LightGBM gets arrays, which is fastest."""
    import lightgbm

    columns = log.drop(columns=["episode", "step", "action", "reward", "done", "propensity"], errors="ignore")
    categories = {name: pd.Index(sorted(set(columns[name]))) for name in columns.select_dtypes(exclude="number")}
    categorical = [*map(columns.columns.get_loc, categories), columns.shape[1]]  # The action comes last.
    models = {}

    def as_numbers(cases: pd.DataFrame) -> np.ndarray:
        codes = {name: known.get_indexer(cases[name]) for name, known in categories.items()}
        return cases[columns.columns].assign(**codes).to_numpy(float)

    def q(inputs: np.ndarray, step: int) -> np.ndarray:
        return np.column_stack([models[step].predict(np.c_[inputs, np.full(len(inputs), a)]) for a in range(n_actions)])

    inputs = as_numbers(log)
    steps, actions, rewards, done = (log[name].to_numpy() for name in ("step", "action", "reward", "done"))
    state_values = np.zeros(len(log) + 1)
    for step in reversed(range(horizon)):
        rows = np.flatnonzero(steps == step)
        targets = rewards[rows] + np.where(done[rows], 0, state_values[rows + 1])
        examples = lightgbm.Dataset(np.c_[inputs[rows], actions[rows]], targets, categorical_feature=categorical)
        models[step] = lightgbm.train(SETTINGS, examples, TREES)
        if step > 0:
            state_values[rows] = q(inputs[rows], step).max(axis=1)
    return lambda cases, step: q(as_numbers(cases), step).argmax(axis=1)
