"""Bounded samples of a dataset, for what is not a sum over its rows."""

from typing import NamedTuple

import numpy as np

from offline_linrl._engine import limits, tuning
from offline_linrl._runtime.cache import cached_property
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
        n_fitting = int(np.searchsorted(np.cumsum(dataset.lengths[order]), rows, "right"))
        chosen = order[: max(episodes, n_fitting)]
        dataset = dataset._subset(np.isin(np.arange(dataset.n_episodes), chosen))
    return dataset._in_memory()


class _Drawn(NamedTuple):
    acted_in: Array  # States from all over the data.
    final: Array  # The last states of the episodes that end after one of those.


class DatasetSample:
    """What a feature map may ask about a dataset's states while it is fitted."""

    def __init__(self, dataset: Dataset) -> None:
        self.dataset = dataset
        self.size = dataset.n_steps
        self.sequential = dataset.horizon > 1

    @cached_property
    def _drawn(self) -> _Drawn:
        n_wanted = min(limits.SAMPLE_ROWS, max(100, limits.SAMPLE_VALUES // self.dataset._header.spaces.codec.width))
        dataset = _scanned(self.dataset)
        if dataset.n_steps <= n_wanted:
            rows = np.arange(dataset.n_steps)
        else:
            rows = np.unique(np.random.default_rng(0).integers(dataset.n_steps, size=n_wanted))
        acted_in = []
        final = []
        for chunk in dataset._chunks():
            in_chunk = rows[(rows >= 0) & (rows < chunk.n_steps)]
            last_rows = in_chunk[np.isin(in_chunk + 1, chunk.offsets)]
            origins = chunk.origins()
            acted_in.append(chunk.states[origins[in_chunk]])
            final.append(chunk.states[origins[last_rows] + 1])
            rows -= chunk.n_steps  # They now count from the next chunk's first row.
        return _Drawn(np.concatenate(acted_in), np.concatenate(final))

    def states(self) -> Array:
        return np.concatenate(self._drawn)

    def novelty(self) -> float:
        """The share of the drawn rows whose state occurs only once."""
        _, counts = np.unique(row_keys(self._drawn.acted_in), return_counts=True)
        return float(np.count_nonzero(counts == 1) / counts.sum())

    def distinct(self) -> Array:
        """Each state of the whole dataset, once."""
        known = self.states()[:0]
        for chunk in self.dataset._chunks():
            known = np.concatenate([known, chunk.states])
            _, first_copies = np.unique(row_keys(known), return_index=True)
            known = known[first_copies]
        return known
