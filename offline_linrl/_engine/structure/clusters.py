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
    """In such a trial, the rewards less each group's random effect: what a regression with one row a group leaves of
    its mean reward. Any other log stays as it is."""
    groups, firsts, position = np.unique(dataset._groups, return_index=True, return_inverse=True)
    if len(groups) in (0, dataset.n_episodes) or not bounded(dataset, limits.SAMPLE_ROWS)._whole().assigned_by_group:
        return dataset
    spaces, order = dataset._header.spaces, np.argsort(firsts)
    means = (np.bincount(position, dataset.returns) / np.bincount(position, dataset.lengths))[order]
    examples = dataset._subset(np.isin(np.arange(dataset.n_episodes), firsts))._whole()
    rows = Decisions.of(examples, spaces).take(examples.offsets[:-1])
    arms = np.column_stack([np.ones(len(means)), spaces.action.as_targets(rows.actions, None)])
    left = means - arms @ np.linalg.lstsq(arms, means)[0]
    if not left.std():
        return dataset
    luck = left.std() * unexplained_by_state(spaces, rows, left[:, None] / left.std())[:, 0]
    return dataset._mapped(spaces, partial(_less, groups, luck[np.argsort(order)]))


def _less(groups: Array, luck: Array, chunk: Episodes) -> Episodes:
    return replace(chunk, rewards=chunk.rewards - luck[np.searchsorted(groups, chunk.own_groups)][chunk.episode()])
