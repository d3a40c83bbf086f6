"""A dataset as a table, with one row a decision."""

import json
from dataclasses import replace
from typing import Any

import numpy as np

from offline_linrl._util import Array, InputError, warn
from offline_linrl._util.text import plain
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._tables.roles.names import ALLOWED, among, no_observations


def as_frame(dataset: Dataset) -> Any:
    import pandas as pd

    remembers, dataset = dataset._header.spaces.history is not None, dataset._without_history()
    task, episodes = dataset._header.spaces, dataset._whole()
    if not task.amounts and any(side.array.ndim > 1 for side in task.actions):
        raise InputError(f"A table holds one action a cell, but the actions are {task.action_space}. Use Minari.")
    columns = {"episode": episodes.episode(), "step": episodes.steps()}
    following, origins = {}, episodes.origins()
    outcome = "cost" if dataset._header.cost else "reward"
    for name, values in task.columns(episodes.states).items():
        taken = ("action", "reward", outcome, "episode", "step", "sample_weight", *map(plain, columns))
        while no_observations([name]) or among(name, ALLOWED) or plain(name) in taken:
            warn(f"The observation {name!r} is named like another part of a log, so it is 'observed_{name}_value'.")
            name = f"observed_{name}_value"
        values = values.astype(np.float64) if values.dtype.kind == "f" else values
        columns[name], following[f"next_{name}"] = values[origins], values[origins + 1]
    indices = [] if task.amounts else task.joint.split(episodes.actions)
    sides = list(episodes.actions.T) if task.amounts else task.arguments(episodes.actions)
    swapped = task.game and task.players.maximizer == 1
    if task.turns:  # The player's name is among the observations.
        episodes, swapped = replace(episodes, rewards=0.0 - episodes.rewards if swapped else episodes.rewards), False
    columns |= zip(task.amount_names or ("action", "second_action"), sides[::-1] if swapped else sides, strict=False)
    columns |= {outcome: 0.0 - episodes.rewards if dataset._header.cost else episodes.rewards, **following}
    if episodes.masks is not None:
        lists = [_lists(own, side.labels) for own, side in zip(task.sides(episodes.masks), task.actions, strict=True)]
        lists = [np.where(task.movers(episodes.states), *lists[::-1])] if task.turns else lists
        for name, own in zip(("allowed_actions", "second_allowed_actions"), lists[:: 1 - 2 * swapped], strict=False):
            columns[name], columns[f"next_{name}"] = own[origins], own[origins + 1]
    columns["terminated"] = episodes.at_ends(episodes.terminated)
    columns["truncated"] = episodes.at_ends(~episodes.terminated)
    if episodes.probabilities is not None:
        columns["behavior_probability"] = episodes.probabilities
    if dataset._is_weighted:
        columns["sample_weight"] = episodes.weights[episodes.episode()]
    lost = {
        "the spends": dataset._header.spend is not None,
        "the starting states": bool(dataset._header.starts),
        "the bounds of the amounts (read it with continuous=True)": task.amounts is not None,
        "the history's summaries (read it with history=True)": remembers,
        "the groups": episodes.grouped,
        "the episodes' dates": np.isfinite(dataset._dates).any(),
        "the warnings that stand beside a verdict": bool(dataset.metadata.get("log", {}).get("warnings")),
        "the features": dataset.features is not None,
        f"the horizon, {dataset.horizon}": dataset.horizon > episodes.lengths.max() or dataset._header.transitions,
        "actions that were never logged": episodes.masks is None
        and not task.amounts
        and sum(len(np.unique(own)) for own in indices) < sum(task.shape),
        "the players' names and order (the maximiser's action comes first)": task.game
        and not task.turns
        and (swapped or task.players.names != ("player_0", "player_1")),
        "who maximises (the rewards are the first player's)": task.turns and task.players.maximizer == 1,
    }
    if any(lost.values()):
        warn(f"A table does not hold {'; '.join(what for what in lost if lost[what])}. Keep the dataset too.")
    frame = pd.DataFrame(columns)
    if episodes.lost.any():
        for name in following:  # Whole numbers and flags need a type that can hold an empty cell.
            column = frame[name].convert_dtypes() if frame[name].dtype.kind in "iub" else frame[name]
            frame[name] = column.mask(episodes.at_ends(episodes.lost))
    return frame.drop(columns=["episode", "step", "truncated"] * dataset._header.transitions)


def _lists(masks: Array, labels: list[Any]) -> Array:
    """Each mask as a JSON list of the actions that it allows."""
    distinct, position = np.unique(masks, axis=0, return_inverse=True)
    texts = [json.dumps([labels[i] for i in np.flatnonzero(own)], ensure_ascii=False) for own in distinct]
    return np.asarray(np.array(texts, object)[position.ravel()])
