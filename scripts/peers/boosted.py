"""The peer on tables: fitted Q iteration with one LightGBM model a step, as a data scientist would write it."""

from collections.abc import Callable

import numpy as np
import pandas as pd

SETTINGS = {"learning_rate": 0.05, "num_leaves": 15, "verbose": -1}
TREES = 200


def boosted_q_iteration(log: pd.DataFrame, horizon: int, n_actions: int) -> Callable[[pd.DataFrame, int], np.ndarray]:
    """The greedy policy, as a function of a frame of cases and the step."""
    import lightgbm

    inputs = log.drop(columns=["episode", "step", "action", "reward", "done", "propensity"], errors="ignore")
    dtypes = {name: pd.CategoricalDtype(sorted(set(inputs[name]))) for name in inputs.select_dtypes(exclude="number")}
    dtypes["action"] = pd.CategoricalDtype(range(n_actions))
    models = {}

    def q(cases: pd.DataFrame, step: int) -> np.ndarray:
        return np.column_stack([models[step].predict(cases.assign(action=a).astype(dtypes)) for a in range(n_actions)])

    state_values = pd.Series(0.0, log.index)
    for step in reversed(range(horizon)):
        at_step = log["step"] == step
        next_values = state_values.shift(-1, fill_value=0).where(~log["done"], 0)
        targets = (log["reward"] + next_values)[at_step]
        rows = inputs[at_step].assign(action=log["action"][at_step]).astype(dtypes)
        models[step] = lightgbm.train(SETTINGS, lightgbm.Dataset(rows, targets), TREES)
        if step > 0:
            state_values[at_step] = q(inputs[at_step], step).max(axis=1)
    return lambda cases, step: q(cases[inputs.columns], step).argmax(axis=1)
