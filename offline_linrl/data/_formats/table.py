"""A dataset as a table, with one row a decision."""

import json
from typing import Any

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError, warn
from offline_linrl._util.text import plain
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.data._tables.roles.names import ALLOWED, among, no_observations


def as_frame(dataset: Dataset) -> Any:
    """The dataset as a data frame that `read_log` reads back, with a warning of what that cannot hold."""
    import pandas as pd

    had_history = dataset._header.spaces.history is not None
    dataset = dataset._without_history()
    header = dataset._header
    task = header.spaces
    episodes = dataset._whole()
    if not task.amounts and any(side.array.ndim > 1 for side in task.actions):
        raise InputError(f"A table holds one action a cell, but the actions are {task.action_space}. Use Minari.")
    outcome = "cost" if header.cost else "reward"
    observations = _observation_columns(task, episodes, outcome)
    origins = episodes.origins()
    following = {f"next_{name}": values[origins + 1] for name, values in observations.items()}
    columns = {
        "episode": episodes.episode(),
        "step": episodes.steps(),
        **{name: values[origins] for name, values in observations.items()},
        **_action_columns(task, episodes),
        outcome: _outcomes(task, episodes, header.cost),
        **following,
        **_mask_columns(task, episodes),
        "terminated": episodes.at_ends(episodes.terminated),
        "truncated": episodes.at_ends(~episodes.terminated),
    }
    if episodes.probabilities is not None:
        columns["behavior_probability"] = episodes.probabilities
    if dataset._is_weighted:
        columns["sample_weight"] = episodes.weights[episodes.episode()]
    if omitted := _omissions(dataset, episodes, had_history):
        warn(f"A table does not hold {'; '.join(omitted)}. Keep the dataset too.")
    frame = pd.DataFrame(columns)
    if episodes.lost.any():
        for name in following:  # Whole numbers and flags need a type that can hold an empty cell.
            column = frame[name].convert_dtypes() if frame[name].dtype.kind in "iub" else frame[name]
            frame[name] = column.mask(episodes.at_ends(episodes.lost))
    return frame.drop(columns=["episode", "step", "truncated"]) if header.transitions else frame


def _observation_columns(task: Spaces, episodes: Episodes, outcome: str) -> dict[str, Array]:
    """Each observation in every state, under a name that would be read back as an observation."""
    columns: dict[str, Array] = {}
    for name, values in task.columns(episodes.states).items():
        taken = ("action", "reward", outcome, "episode", "step", "sample_weight", *map(plain, columns))
        while no_observations([name]) or among(name, ALLOWED) or plain(name) in taken:
            warn(f"The observation {name!r} is named like another part of a log, so it is 'observed_{name}_value'.")
            name = f"observed_{name}_value"
        columns[name] = values.astype(np.float64) if values.dtype.kind == "f" else values
    return columns


def _swaps_players(task: Spaces) -> bool:
    """Whether the second player's columns come first, as the maximiser's do in a game without turns."""
    return bool(task.game and not task.turns and task.players.maximizer == 1)


def _action_columns(task: Spaces, episodes: Episodes) -> dict[str, Array]:
    if task.amounts:
        return dict(zip(task.amount_names, episodes.actions.T, strict=False))
    by_player = task.arguments(episodes.actions)
    if _swaps_players(task):
        by_player = by_player[::-1]
    return dict(zip(("action", "second_action"), by_player, strict=False))


def _outcomes(task: Spaces, episodes: Episodes, are_costs: bool) -> Array:
    """Each row's reward or cost. In a game with turns it is the first player's."""
    rewards = episodes.rewards
    if task.turns and task.players.maximizer == 1:
        rewards = 0.0 - rewards
    return 0.0 - rewards if are_costs else rewards


def _mask_columns(task: Spaces, episodes: Episodes) -> dict[str, Array]:
    """The allowed actions before and after each row: each player's, or in a game with turns the mover's."""
    if episodes.masks is None:
        return {}
    sides = zip(task.sides(episodes.masks), task.actions, strict=True)
    by_player = [_lists(masks, actions.labels) for masks, actions in sides]
    if task.turns:
        by_player = [np.where(task.movers(episodes.states), by_player[1], by_player[0])]
    elif _swaps_players(task):
        by_player = by_player[::-1]
    origins = episodes.origins()
    columns = {}
    for name, allowed in zip(("allowed_actions", "second_allowed_actions"), by_player, strict=False):
        columns[name] = allowed[origins]
        columns[f"next_{name}"] = allowed[origins + 1]
    return columns


def _omissions(dataset: Dataset, episodes: Episodes, had_history: bool) -> list[str]:
    """What the dataset has and a table cannot hold."""
    header = dataset._header
    task = header.spaces
    has_unlogged_actions = False
    if episodes.masks is None and not task.amounts:
        logged = sum(len(np.unique(actions)) for actions in task.joint.split(episodes.actions))
        has_unlogged_actions = logged < sum(task.shape)
    renames_players = _swaps_players(task) or (
        task.game and not task.turns and task.players.names != ("player_0", "player_1")
    )
    is_omitted = {
        "the spends": header.spend is not None,
        "the starting states": bool(header.starts),
        "the bounds of the amounts (read it with continuous=True)": task.amounts is not None,
        "the history's summaries (read it with history=True)": had_history,
        "the groups": episodes.grouped,
        "the episodes' dates": np.isfinite(dataset._dates).any(),
        "the warnings that stand beside a verdict": bool(dataset.metadata.get("log", {}).get("warnings")),
        "the features": dataset.features is not None,
        f"the horizon, {dataset.horizon}": dataset.horizon > episodes.lengths.max() or header.transitions,
        "actions that were never logged": has_unlogged_actions,
        "the players' names and order (the maximiser's action comes first)": renames_players,
        "who maximises (the rewards are the first player's)": task.turns and task.players.maximizer == 1,
    }
    return [what for what in is_omitted if is_omitted[what]]


def _lists(masks: Array, labels: list[Any]) -> Array:
    """Each mask as a JSON list of the actions that it allows."""
    distinct, position = np.unique(masks, axis=0, return_inverse=True)
    texts = [json.dumps([labels[i] for i in np.flatnonzero(mask)], ensure_ascii=False) for mask in distinct]
    return np.asarray(np.array(texts, object)[position.ravel()])
