"""Splitting episodes, and the independent units among them."""

import numpy as np

from offline_linrl._util import Array
from offline_linrl._util.arrays import scramble
from offline_linrl.data._dataset import Dataset

UNITS = 4096  # Beyond this many episodes or groups, several count as one unit in a standard error.


def split_episodes(n_episodes: int, folds: int, seed: int | None) -> Array:
    """Each episode's fold. The folds are equal, whatever pattern the order of the episodes has."""
    shifts = scramble(np.arange(-(-n_episodes // folds)), seed or 0) % np.uint64(folds)
    fold: Array = (shifts.astype(np.int32)[:, None] + np.arange(folds, dtype=np.int32)).ravel()[:n_episodes] % folds
    return fold


def folds_of(dataset: Dataset, folds: int, seed: int | None) -> list[Dataset]:
    """The episodes of each fold. A group stays whole, unless there are too few groups to fill the folds."""
    groups, position = np.unique(dataset._groups, return_inverse=True)
    if len(groups) < folds:
        fold = split_episodes(dataset.n_episodes, folds, seed)
    else:
        fold = split_episodes(len(groups), folds, seed)[position]
    return [dataset._subset(fold == own) for own in range(folds)]


def units_of(dataset: Dataset) -> Array:
    return unit_numbers(dataset._groups, 0, dataset.n_episodes)


def unit_numbers(groups: Array | None, first: int, count: int) -> Array:
    """The independent unit of each of `count` episodes from number `first` on: its group, or itself, modulo UNITS."""
    own = first + np.arange(count) if groups is None or not len(groups) else groups
    return np.asarray(own % UNITS, np.intp)
