"""Columns of numbers and categories as inputs of comparable size, whatever outliers and ids they hold."""

from typing import NamedTuple

import numpy as np

from offline_linrl._spaces import Codec, Labels
from offline_linrl._util import Array

MAX_LEVELS = 12  # A discrete column counts as a number if it has more values than this.
_MAX_CATEGORIES = 100  # Of one column. Rarer ones share the input that is all zeros.
_LEAST_ROWS, _LEAST_SHARE = 5, 0.002  # Of a category. Ids and dates have fewer, and could only be memorised.
_TAIL = 0.5  # The percent at each end that has no say in a column's scale.
_SKEWED = 1.5  # Beyond this skewness a column is compressed about as by a logarithm.
_FARTHEST = 8.0  # Standard deviations.
_LEAST_SPREAD = 0.25  # Of a flag, so that a rare one does not dwarf all other inputs.


def named_columns(codec: Codec) -> Array:
    """Flags of the columns that hold categories."""
    named: Array = (codec.levels > 0) & (codec.levels <= MAX_LEVELS)
    for leaf in codec.leaves:
        named[leaf.columns] |= isinstance(leaf.space, Labels)
    return named


class Inputs(NamedTuple):
    """A number x becomes arcsinh((x − median)/knee)/spread, and a category its indicator over its spread."""

    numbers: Array  # The columns that are numbers and vary.
    scales: Array  # (3, numbers): median, knee and spread.
    categories: Array  # Rows of (column, value).
    spreads: Array

    @classmethod
    def fitted(cls, codec: Codec, states: Array, compress: bool = True) -> "Inputs":
        """Without `compress`, a skewed column stays about linear, and only its outliers are drawn in."""
        named, least = named_columns(codec), max(_LEAST_ROWS, _LEAST_SHARE * len(states))
        numbers = np.flatnonzero(~named & (states.min(axis=0) < states.max(axis=0)))
        scales = np.array([_scale(states[:, column].astype(np.float64), compress) for column in numbers])
        scales = scales.reshape(-1, 3).T
        categories, shares = [], []
        for column in np.flatnonzero(named):
            values, counts = np.unique(states[:, column], return_counts=True)
            common = np.argsort(-counts, kind="stable")[: len(values) - 1 if len(values) < 3 else _MAX_CATEGORIES]
            for index in common[counts[common] >= least]:
                categories.append((column, values[index]))
                shares.append(counts[index] / len(states))
        spreads = np.maximum(np.sqrt(np.multiply(shares, np.subtract(1, shares))), _LEAST_SPREAD)
        return cls(numbers, scales, np.array(categories, np.int64).reshape(-1, 2), spreads)

    @property
    def columns(self) -> Array:
        """The column that each input comes from."""
        return np.concatenate([self.numbers, self.categories[:, 0]])

    def ids(self, codec: Codec) -> Array:
        """The columns of categories that are nearly all too rare to be inputs."""
        common = np.bincount(self.columns, minlength=codec.width)
        return np.flatnonzero(named_columns(codec) & (codec.levels > MAX_LEVELS) & (10 * common < codec.levels))

    def __call__(self, states: Array) -> Array:
        median, knee, spread = self.scales
        with np.errstate(over="ignore"):
            numbers: Array = np.arcsinh((states.take(self.numbers, axis=1) - median) / knee) / spread
        np.minimum(np.maximum(numbers, -_FARTHEST, out=numbers), _FARTHEST, out=numbers)
        if not len(self.categories):
            return numbers
        return np.hstack([numbers, (states[:, self.categories[:, 0]] == self.categories[:, 1]) / self.spreads])


def _scale(values: Array, compress: bool) -> tuple[float, float, float]:
    low, lower, median, upper, high = np.percentile(values, [_TAIL, 25, 50, 75, 100 - _TAIL], method="nearest")
    unit = (upper - lower) / 1.35 or np.median(np.abs(values[values != median] - median))
    bulk = np.clip((np.clip(values, low, high) - median) / unit, -1e50, 1e50)
    spread = bulk.std()
    skewed = not spread or (compress and abs(np.mean((bulk - bulk.mean()) ** 3)) > _SKEWED * spread**3)
    knee = 0.7 if skewed else _FARTHEST * spread
    return median, knee * unit, max(np.arcsinh(bulk / knee).std(), _LEAST_SPREAD * np.arcsinh(1 / knee))
