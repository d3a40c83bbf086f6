"""Means over episodes that may come in groups, and may have sample weights."""

from typing import NamedTuple

import numpy as np

from offline_linrl._engine.rows.folds import units_of
from offline_linrl._util import Array
from offline_linrl._util.weighting import effective_sample_size
from offline_linrl.data._dataset import Dataset


class Units(NamedTuple):
    """For each episode: the number of its independent unit, which is its group or itself, and its sample weight."""

    numbers: Array
    weights: Array

    @classmethod
    def of(cls, dataset: Dataset) -> "Units":
        return cls(units_of(dataset), dataset.weights)

    def take(self, chosen: Array) -> "Units":
        return Units(self.numbers[chosen], self.weights[chosen])

    def _totals(self, values: Array) -> Array:
        return np.asarray(np.bincount(self.numbers, values)[np.bincount(self.numbers) > 0])

    @property
    def size(self) -> int:
        """How many units there are; or if their weights differ, how many equal ones they are worth."""
        mean_weights = self._totals(self.weights) / self._totals(np.ones(len(self.weights)))
        return round(effective_sample_size(mean_weights))

    def mean(self, scores: Array) -> float:
        return float(np.average(scores, weights=self.weights))

    def influences(self, scores: Array) -> Array:
        """Each unit's part in the error of the mean score."""
        return np.asarray(self._totals(self.weights * (scores - self.mean(scores))) / self.weights.sum())

    def standard_error(self, scores: Array) -> float:
        """The cluster-robust standard error of the mean score."""
        influences = self.influences(scores)
        size = self.size
        return float(np.sqrt(influences @ influences * size / max(size - 1, 1)))
