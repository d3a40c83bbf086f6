"""Sample weights: how many members of a population each row of a sample stands for."""

import numpy as np

from offline_linrl._util.arrays import Array


def effective_sample_size(weights: Array) -> float:
    """(Σw)² / Σw²: the number of equally weighted rows that would be as precise (Kish, 1965)."""
    return float(weights.sum() ** 2 / max(weights @ weights, 1e-300))


def row_worth(weights: Array) -> float:
    """Σw² / Σw: the weight that is as precise as one row. Over it, the weights add up to the effective sample size."""
    return float(weights @ weights / weights.sum())


def row_worth_for(outcomes: Array, weights: Array) -> float:
    """`row_worth` for a mean of these outcomes: Σw²e² / Σwe², where e is an outcome less the mean of the others.

    It is far lower if the rare outcomes were oversampled, since the heavy rows are then those that vary least.
    """
    if not np.ptp(outcomes):
        return row_worth(weights)
    weight_of_others = np.maximum(weights.sum() - weights, weights.min())
    errors = centred(outcomes, weights) / weight_of_others  # e / Σw, and that factor cancels.
    squares = weights * np.square(errors)
    return float(weights @ squares / squares.sum())


def centred(values: Array, weights: Array | None) -> Array:
    """Each column less its weighted mean."""
    return np.asarray(values - np.average(values, axis=0, weights=weights))
