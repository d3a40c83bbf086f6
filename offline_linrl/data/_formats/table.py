"""A dataset as a table, with one row a decision."""

from typing import Any

import numpy as np

from offline_linrl._util import InputError, warn
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._tables.columns import is_no_observation
from offline_linrl.data._tables.files import plain


def as_frame(dataset: Dataset) -> Any:
    import pandas as pd

    task, episodes = dataset._header.spaces, dataset._whole()
    if any(side.array.ndim > 1 for side in task.actions):
        raise InputError(f"A table holds one action a cell, but the actions are {task.action_space}. Use Minari.")
    columns = {"episode": episodes.episode(), "step": episodes.steps()}
    following, origins = {}, episodes.origins()
    parts = [part.reshape(len(part), -1).T for part in task.codec._split(episodes.states)]
    for name, values in zip(task.codec.names, (column for part in parts for column in part), strict=True):
        while is_no_observation(name) or plain(name) in ("action", "reward", *map(plain, columns)):
            warn(f"The observation {name!r} is named like another part of a log, so it is 'observed_{name}_value'.")
            name = f"observed_{name}_value"
        values = values.astype(np.float64) if values.dtype.kind == "f" else values
        columns[name], following[f"next_{name}"] = values[origins], values[origins + 1]
    indices = np.unravel_index(episodes.actions, task.shape)
    sides = [side.array[own] for side, own in zip(task.actions, indices, strict=True)]
    swapped = task.game and task.players.maximizer == 1
    columns |= zip(("action", "second_action"), sides[::-1] if swapped else sides, strict=False)
    columns |= {"reward": episodes.rewards, **following}
    columns["terminated"] = episodes.at_ends(episodes.terminated)
    columns["truncated"] = episodes.at_ends(~episodes.terminated)
    if episodes.probabilities is not None:
        columns["behavior_probability"] = episodes.probabilities
    lost = {
        "the action masks": episodes.masks is not None,
        "the groups": episodes.grouped,
        "the features": dataset.features is not None,
        f"the horizon, {dataset.horizon}": dataset.horizon > episodes.lengths.max(),
        "actions that were never logged": sum(len(np.unique(own)) for own in indices) < sum(task.shape),
        "the players' names and order (the maximiser's action comes first)": task.game
        and (swapped or task.players.names != ("player_0", "player_1")),
    }
    if any(lost.values()):
        warn(f"A table does not hold {'; '.join(what for what in lost if lost[what])}. Keep the dataset too.")
    return pd.DataFrame(columns)
