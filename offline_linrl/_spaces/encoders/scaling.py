"""Numbers and categories as inputs of comparable size, whatever outliers and ids they hold."""

from typing import NamedTuple

import numpy as np

from offline_linrl._util import Array

MAX_CATEGORIES = 100  # Of one column. Rarer ones share the input that is all zeros.
LEAST_ROWS, LEAST_SHARE = 5, 0.002  # Of a category or a word. Ids have fewer, and could only be memorised.
FARTHEST = 8.0  # Standard deviations.
TAIL = 0.5  # The percent at each end that has no say in a column's scale.
_SKEWED = 1.5  # Beyond this skewness a column is compressed about as by a logarithm.
_LEAST_SPREAD = 0.25  # Of a flag, so that a rare one does not dwarf all other inputs.


class Numbers(NamedTuple):
    """x becomes arcsinh((x − median)/knee)/spread."""

    columns: Array  # Those that vary.
    scales: Array  # (3, columns): median, knee and spread.

    @classmethod
    def fitted(cls, states: Array, columns: Array, compress: bool) -> "Numbers":
        """Without `compress`, a skewed column stays about linear, and only its outliers are drawn in."""
        varying = columns[(states.min(axis=0) < states.max(axis=0))[columns]]
        scales = np.array([_scale(states[:, column].astype(np.float64), compress) for column in varying])
        return cls(varying, scales.reshape(-1, 3).T)

    def weighted(self, weights: Array) -> "Numbers":
        """With each input multiplied by its column's weight."""
        median, knee, spread = self.scales
        return self._replace(scales=np.array([median, knee, spread / weights[self.columns]]))

    def __call__(self, values: Array) -> Array:
        median, knee, spread = self.scales
        with np.errstate(over="ignore"):
            numbers: Array = np.arcsinh((values.take(self.columns, axis=1) - median) / knee) / spread
        return np.asarray(np.minimum(np.maximum(numbers, -FARTHEST, out=numbers), FARTHEST, out=numbers))


def _scale(values: Array, compress: bool) -> tuple[float, float, float]:
    """One column's median, knee and spread."""
    low, lower, median, upper, high = np.percentile(values, [TAIL, 25, 50, 75, 100 - TAIL], method="nearest")
    unit = (upper - lower) / 1.35 or np.median(np.abs(values[values != median] - median))
    bulk = np.clip((np.clip(values, low, high) - median) / unit, -1e50, 1e50)
    spread = bulk.std()
    skewed = not spread or (compress and abs(np.mean((bulk - bulk.mean()) ** 3)) > _SKEWED * spread**3)
    knee = 0.7 if skewed else FARTHEST * spread
    return median, knee * unit, max(np.arcsinh(bulk / knee).std(), _LEAST_SPREAD * np.arcsinh(1 / knee))


class Categories(NamedTuple):
    """A category that is not rare becomes its indicator, over its spread."""

    pairs: Array  # Rows of (column, value).
    spreads: Array

    @classmethod
    def fitted(cls, states: Array, columns: Array) -> "Categories":
        least = max(LEAST_ROWS, LEAST_SHARE * len(states))
        pairs, shares = [], []
        for column in columns:
            values, counts = np.unique(states[:, column], return_counts=True)
            most = len(values) - 1 if len(values) < 3 else MAX_CATEGORIES  # One indicator tells two values apart.
            common = np.argsort(-counts, kind="stable")[:most]
            for index in common[counts[common] >= least]:
                pairs.append((column, values[index]))
                shares.append(counts[index] / len(states))
        spreads = np.maximum(np.sqrt(np.multiply(shares, np.subtract(1, shares))), _LEAST_SPREAD)
        return cls(np.array(pairs, np.int64).reshape(-1, 2), spreads)

    @property
    def columns(self) -> Array:
        return self.pairs[:, 0]

    def __call__(self, values: Array) -> Array:
        return np.asarray((values[:, self.columns] == self.pairs[:, 1]) / self.spreads)
