"""The peer on tables: fitted Q iteration with one LightGBM model a step, as a data scientist would write it."""

import numpy as np
import pandas as pd


def boosted_q_iteration(log: pd.DataFrame, horizon: int, n_actions: int):
    """A policy, as a function of a frame of cases and the step."""
    import lightgbm

    inputs = log.drop(columns=["episode", "step", "action", "reward", "done", "propensity"], errors="ignore")
    kinds = {name: pd.CategoricalDtype(sorted(set(inputs[name]))) for name in inputs.select_dtypes(exclude="number")}
    kinds["action"] = pd.CategoricalDtype(range(n_actions))
    settings, models = {"learning_rate": 0.05, "num_leaves": 15, "verbose": -1}, {}

    def q(cases, step):
        return np.column_stack([models[step].predict(cases.assign(action=a).astype(kinds)) for a in range(n_actions)])

    later = pd.Series(0.0, log.index)
    for step in reversed(range(horizon)):
        own = log["step"] == step
        targets = (log["reward"] + later.shift(-1, fill_value=0).where(~log["done"], 0))[own]
        rows = inputs[own].assign(action=log["action"][own]).astype(kinds)
        models[step] = lightgbm.train(settings, lightgbm.Dataset(rows, targets), 200)
        if step:
            later[own] = q(inputs[own], step).max(axis=1)
    return lambda cases, step: q(cases[inputs.columns], step).argmax(axis=1)
