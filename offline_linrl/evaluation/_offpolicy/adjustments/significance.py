"""The test that the checks share: whether a statistic lies further from 0 than chance would put it."""

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._util import Array


def error_of_sum(terms: Array, units: Array) -> float:
    """The standard error of the terms' sum, if their mean is 0 and the units are independent."""
    return float(np.linalg.norm(np.bincount(units, terms)))


def significant_part(statistic: float, error: float, tests: int = 1) -> float:
    """How far a normal statistic exceeds its one-sided critical value, with Bonferroni's correction for the tests."""
    from scipy.special import ndtri

    return max(float(statistic + ndtri(tuning.FALSE_ALARM / tests) * error), 0.0)


def is_significant(statistic: float, error: float, tests: int = 1) -> bool:
    return significant_part(statistic, error, tests) > 0
