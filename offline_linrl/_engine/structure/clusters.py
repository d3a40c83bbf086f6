"""Trials by groups, in which a whole group gets one action.

A group's rows share its luck. A flexible model that took them for independent evidence would learn each group by heart,
and credit that luck to its action.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from offline_linrl._engine import limits
from offline_linrl._engine.rows.decisions import Decisions
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._engine.structure.history import unexplained_by_state
from offline_linrl._util import Array
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes


def without_group_luck(dataset: Dataset) -> Dataset:
    """In such a trial, the rewards less each group's random effect. Any other log stays as it is."""
    groups, first_episodes, group_of_episode = np.unique(dataset._groups, return_index=True, return_inverse=True)
    has_shared_groups = 0 < len(groups) < dataset.n_episodes
    if not (has_shared_groups and bounded(dataset, limits.SAMPLE_ROWS)._whole().assigned_by_group):
        return dataset
    mean_rewards = np.bincount(group_of_episode, dataset.returns) / np.bincount(group_of_episode, dataset.lengths)
    log_order = np.argsort(first_episodes)
    luck = _random_effects(dataset, first_episodes, mean_rewards[log_order])
    if luck is None:
        return dataset
    return dataset._mapped(dataset._header.spaces, partial(_subtract_luck, groups, luck[np.argsort(log_order)]))


def _random_effects(dataset: Dataset, first_episodes: Array, mean_rewards: Array) -> Array | None:
    """What a regression with one row a group leaves of its mean reward; None if the actions alone leave nothing.

    The groups are in the order in which the log first has them.
    """
    spaces = dataset._header.spaces
    examples = dataset._subset(np.isin(np.arange(dataset.n_episodes), first_episodes))._whole()
    rows = Decisions.of(examples, spaces).take(examples.offsets[:-1])
    arms = np.column_stack([np.ones(len(mean_rewards)), spaces.action.as_targets(rows.actions, None)])
    residuals = mean_rewards - arms @ np.linalg.lstsq(arms, mean_rewards)[0]
    scale = residuals.std()
    if not scale:
        return None
    return np.asarray(scale * unexplained_by_state(spaces, rows, residuals[:, None] / scale)[:, 0])


def _subtract_luck(groups: Array, luck: Array, chunk: Episodes) -> Episodes:
    luck_of_episodes = luck[np.searchsorted(groups, chunk.own_groups)]
    return replace(chunk, rewards=chunk.rewards - luck_of_episodes[chunk.episode()])
