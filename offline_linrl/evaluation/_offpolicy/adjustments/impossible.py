"""An estimate that lies beyond what the rewards and the horizon allow."""

from dataclasses import replace

import numpy as np

from offline_linrl._util import Array
from offline_linrl.evaluation._offpolicy.adjustments.significance import is_significant
from offline_linrl.evaluation._offpolicy.interval.bounds import FAILURE
from offline_linrl.evaluation._offpolicy.interval.point_estimate import PointEstimate


def within_range(value: PointEstimate, returns: Array) -> PointEstimate:
    """Move an impossible estimate to the edge of the range, and mark it as failed unless noise explains it.

    It may be noise if the logged returns come near that edge too, or if the estimate is sharper than their mean, as a
    faultless policy's is.
    """
    edge = float(np.clip(value.mean, *value.possible))
    excess = abs(value.mean - edge)
    if excess <= 1e-6 * np.ptp(value.possible):
        return value
    error = value.standard_error
    allowed = sum(adjustment.down if value.mean > edge else adjustment.up for adjustment in value.adjustments)
    is_reachable = np.abs(returns - edge).min() <= returns.std() and not is_significant(excess - allowed, error)
    is_sharp = excess + error <= value.units.standard_error(returns)

    at_edge = replace(value, scores=value.scores + (edge - value.mean))
    if is_reachable or is_sharp:
        return at_edge
    return replace(at_edge, notes=(FAILURE, *value.notes), failed=True)
