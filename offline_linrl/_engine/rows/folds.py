"""Splitting episodes, and the independent units among them."""

import math

import numpy as np

from offline_linrl._util import Array
from offline_linrl._util.arrays import scramble
from offline_linrl.data._dataset import Dataset


def split_episodes(n_episodes: int, folds: int, seed: int | None) -> Array:
    """Each episode's fold. The folds are equal, whatever pattern the order of the episodes has."""
    # Each run of `folds` episodes gives one to every fold, beginning with a fold drawn at random.
    n_runs = math.ceil(n_episodes / folds)
    first_folds = (scramble(np.arange(n_runs), seed or 0) % np.uint64(folds)).astype(np.int32)
    runs = first_folds[:, None] + np.arange(folds, dtype=np.int32)
    return np.asarray(runs.ravel()[:n_episodes] % folds)


def fold_numbers(dataset: Dataset, folds: int, seed: int | None) -> Array:
    """Each episode's fold. A group stays whole, unless there are too few groups to fill the folds."""
    groups, group_of_episode = np.unique(dataset._groups, return_inverse=True)
    if len(groups) < folds:
        return split_episodes(dataset.n_episodes, folds, seed)
    return np.asarray(split_episodes(len(groups), folds, seed)[group_of_episode])


def folds_of(dataset: Dataset, folds: int, seed: int | None) -> list[Dataset]:
    numbers = fold_numbers(dataset, folds, seed)
    return [dataset._subset(numbers == fold) for fold in range(folds)]


def units_of(dataset: Dataset) -> Array:
    """The independent unit of each episode, counted from 0: its group, or itself."""
    if not len(dataset._groups):
        return np.arange(dataset.n_episodes)
    return np.unique(dataset._groups, return_inverse=True)[1]
