"""The states of a dataset, as feature maps learn from them."""

from functools import cached_property

import numpy as np

from offline_linrl._arrays import Array, row_keys
from offline_linrl.data._dataset import Dataset

_SAMPLE_VALUES = 2**22
_SAMPLE_STATES = 50_000


class DatasetSample:
    def __init__(self, dataset: Dataset) -> None:
        self.dataset, self.size = dataset, dataset.n_steps

    @cached_property
    def _states(self) -> Array:
        total = self.dataset.n_steps + self.dataset.n_episodes
        wanted = min(_SAMPLE_STATES, max(100, _SAMPLE_VALUES // self.dataset._header.spaces.codec.width))
        if total <= wanted:
            return np.concatenate([chunk.states for chunk in self.dataset._chunks()])
        places = np.unique(np.random.default_rng(0).integers(total, size=wanted))
        parts = []
        for chunk in self.dataset._chunks():
            parts.append(chunk.states[places[(places >= 0) & (places < len(chunk.states))]])
            places -= len(chunk.states)
        return np.concatenate(parts)

    def states(self) -> Array:
        return self._states

    def novelty(self) -> float:
        counts = np.unique(row_keys(self._states), return_counts=True)[1]
        return float(np.count_nonzero(counts == 1) / counts.sum())

    def distinct(self) -> Array:
        known = self._states[:0]
        for chunk in self.dataset._chunks():
            known = np.concatenate([known, chunk.states])
            known = known[np.unique(row_keys(known), return_index=True)[1]]
        return known
