"""Splitting episodes."""

import numpy as np

from offline_linrl._util import Array
from offline_linrl._util.arrays import scramble


def split_episodes(n_episodes: int, folds: int, seed: int | None) -> Array:
    """Each episode's fold. The folds are equal, whatever pattern the order of the episodes has."""
    shifts = scramble(np.arange(-(-n_episodes // folds)), seed or 0) % np.uint64(folds)
    fold: Array = (shifts.astype(np.int32)[:, None] + np.arange(folds, dtype=np.int32)).ravel()[:n_episodes] % folds
    return fold
