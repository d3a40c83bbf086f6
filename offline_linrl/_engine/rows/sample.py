"""Bounded samples of a dataset, for what is not a sum over its rows."""

from functools import cached_property

import numpy as np

from offline_linrl._engine import limits, tuning
from offline_linrl._util import Array
from offline_linrl._util.arrays import row_keys, scramble
from offline_linrl.data._dataset import Dataset


def _scanned(dataset: Dataset) -> Dataset:
    """Of a very large dataset, only a run of episodes from each period is read."""
    if dataset.n_steps <= limits.SAMPLE_VALUES or dataset.n_episodes <= tuning.PERIODS:
        return dataset
    period = dataset.n_episodes // tuning.PERIODS
    is_in_run = np.arange(period) <= period * limits.SAMPLE_VALUES // dataset.n_steps
    return dataset._subset(np.resize(is_in_run, dataset.n_episodes))


def bounded(dataset: Dataset, rows: int, episodes: int = 1) -> Dataset:
    """Whole episodes from all over the data, in memory: about so many rows, but at least so many episodes."""
    rows = min(rows, max(100, 2 * limits.SAMPLE_VALUES // dataset._header.spaces.codec.width))
    if dataset.n_steps > rows:
        dataset = _scanned(dataset)
        order = np.argsort(scramble(np.arange(dataset.n_episodes)))
        count = max(episodes, int(np.searchsorted(np.cumsum(dataset.lengths[order]), rows, "right")))
        dataset = dataset._subset(np.isin(np.arange(dataset.n_episodes), order[:count]))
    return dataset._in_memory()


class DatasetSample:
    def __init__(self, dataset: Dataset) -> None:
        self.dataset, self.size, self.sequential = dataset, dataset.n_steps, dataset.horizon > 1

    @cached_property
    def _drawn(self) -> tuple[Array, Array]:
        """States that were acted in, from all over the data, and the last states of the episodes that they end."""
        dataset = self.dataset
        wanted = min(limits.SAMPLE_ROWS, max(100, limits.SAMPLE_VALUES // dataset._header.spaces.codec.width))
        dataset = _scanned(dataset)
        total = dataset.n_steps
        rows = np.arange(total) if total <= wanted else np.unique(np.random.default_rng(0).integers(total, size=wanted))
        states, last = [], []
        for chunk in dataset._chunks():
            own = rows[(rows >= 0) & (rows < chunk.n_steps)]
            states.append(chunk.states[chunk.origins()[own]])
            last.append(chunk.states[chunk.origins()[own[np.isin(own + 1, chunk.offsets)]] + 1])
            rows -= chunk.n_steps
        return np.concatenate(states), np.concatenate(last)

    def states(self) -> Array:
        return np.concatenate(self._drawn)

    def novelty(self) -> float:
        counts = np.unique(row_keys(self._drawn[0]), return_counts=True)[1]
        return float(np.count_nonzero(counts == 1) / counts.sum())

    def distinct(self) -> Array:
        known = self.states()[:0]
        for chunk in self.dataset._chunks():
            known = np.concatenate([known, chunk.states])
            known = known[np.unique(row_keys(known), return_index=True)[1]]
        return known
