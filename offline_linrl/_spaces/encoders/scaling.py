"""Numbers and categories as inputs of comparable size, whatever outliers and ids they hold."""

from typing import NamedTuple

import numpy as np

from offline_linrl._util import Array

MAX_CATEGORIES = 100  # Of one column. Rarer ones share the input that is all zeros.
LEAST_ROWS, LEAST_SHARE = 5, 0.002  # Of a category or a word. Ids have fewer, and could only be memorised.
FARTHEST = 8.0  # Standard deviations.
TAIL = 0.5  # The percent at each end that has no say in a column's scale.
_QUANTILES = 2000  # So many stand for a column in measuring its shape.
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
        scales = np.array(
            [_scale(values, compress) for values in np.ascontiguousarray(states[:, varying].T, np.float64)]
        )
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

    def in_single_precision(self, values: Array) -> Array:
        """The same inputs, in a fifth of the time: NumPy has vector code for the logarithm, but none for arcsinh."""
        median, knee, spread = self.scales
        with np.errstate(over="ignore"):
            offsets = np.empty((len(values), len(self.columns)), np.float32)
            np.divide(values.take(self.columns, axis=1) - median, knee, out=offsets, casting="same_kind")
            sizes = np.log(np.abs(offsets) + np.sqrt(offsets * offsets + 1))
        sizes /= spread.astype(np.float32)
        return np.asarray(np.copysign(np.minimum(sizes, FARTHEST, out=sizes), offsets, out=sizes))


def _scale(values: Array, compress: bool) -> tuple[float, float, float]:
    """One column's median, knee and spread."""
    ordered = np.sort(values)
    ranks = np.rint(np.array([TAIL, 25, 50, 75, 100 - TAIL]) / 100 * (len(values) - 1))
    low, lower, median, upper, high = ordered[ranks.astype(int)]
    unit = (upper - lower) / 1.35 or np.median(np.abs(values[values != median] - median))
    stride = len(values) // _QUANTILES + 1
    quantiles = ordered[stride // 2 :: stride]
    bulk = ((quantiles.clip(low, high) - median) / unit).clip(-1e50, 1e50)
    deviations = bulk - bulk.mean()
    spread = np.sqrt(deviations @ deviations / len(bulk))
    is_skewed = not spread or (compress and abs(np.square(deviations) @ deviations / len(bulk)) > _SKEWED * spread**3)
    knee = 0.7 if is_skewed else FARTHEST * spread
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
