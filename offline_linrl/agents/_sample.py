"""The states of a dataset, as feature maps learn from them."""

from functools import cached_property

import numpy as np

from offline_linrl._arrays import Array, row_keys
from offline_linrl.data._dataset import Dataset

_SAMPLE_VALUES = 2**22
_SAMPLE_STATES = 50_000
_SCANNED_STEPS, _RUNS = 2_000_000, 16


class DatasetSample:
    def __init__(self, dataset: Dataset) -> None:
        self.dataset, self.size = dataset, dataset.n_steps

    @cached_property
    def _states(self) -> Array:
        dataset, wanted = (
            self.dataset,
            min(_SAMPLE_STATES, max(100, _SAMPLE_VALUES // self.dataset._header.spaces.codec.width)),
        )
        if (
            dataset.n_steps > _SCANNED_STEPS and dataset.n_episodes > _RUNS
        ):  # Read only evenly spread runs of episodes.
            period = dataset.n_episodes // _RUNS
            dataset = dataset._subset(
                np.resize(np.arange(period) <= period * _SCANNED_STEPS // dataset.n_steps, dataset.n_episodes)
            )
        total = dataset.n_steps + dataset.n_episodes
        places = (
            np.arange(total)
            if total <= wanted
            else np.unique(np.random.default_rng(0).integers(total, size=wanted))
        )
        parts = []
        for chunk in dataset._chunks():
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
