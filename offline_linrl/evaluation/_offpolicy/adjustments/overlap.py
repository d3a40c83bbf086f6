"""Adjustments for what a log shows too seldom: rare outcomes, rare actions, and amounts that are only near."""

import numpy as np

from offline_linrl._util import Array
from offline_linrl._util.arrays import scramble
from offline_linrl._util.weighting import centred, effective_sample_size, row_worth
from offline_linrl.evaluation._offpolicy.adjustments.significance import error_of_sum, significant_part
from offline_linrl.evaluation._offpolicy.interval.point_estimate import Adjustment
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Diagnostics

LIMITED_OVERLAP = "Limited overlap"
MISSING_WEIGHT = "Missing weight"


def pseudo_observation(value: float, returns: Array, weights: Array) -> Adjustment:
    """A sample with no failure shows no variance. So allow for one more episode like the most extreme."""
    share = 1 / (effective_sample_size(weights) + 1)
    down = share * max(value - returns.min(), 0)
    up = share * max(returns.max() - value, 0)
    return Adjustment("Pseudo-observation", down, up, "One more episode could be as bad as the worst in the log.")


def limited_overlap(diagnostics: Diagnostics) -> Adjustment:
    """Allow for one more row of a rare action, with the worst residual seen: its few rows may all have been lucky.

    That row stands for as many decisions as any can. Among the rows with the lowest propensities, this is their number,
    over one more than the number in which the log acted as the policy does.
    """
    rows = diagnostics.rows
    thinnest_first = np.lexsort((scramble(np.arange(len(rows.ratios))), rows.propensities))
    weights = diagnostics.weights[thinnest_first]
    matches = np.cumsum(weights * np.minimum(rows.ratios, 1)[thinnest_first]) / row_worth(weights)
    decisions = float(np.max(np.cumsum(weights) / (matches + 1)))

    share = decisions / diagnostics.n_episodes
    residuals = rows.residuals[rows.ratios > 0]
    reason = (
        f"Where the log is thinnest, one of its rows stands for {decisions:,.0f} of the policy's decisions. One more "
        "such row could be as bad as the worst seen."
    )
    return Adjustment(LIMITED_OVERLAP, -share * residuals.min(initial=0), share * residuals.max(initial=0), reason)


def smoothing_bias(diagnostics: Diagnostics) -> Adjustment | None:
    """Allow for all that the model says a policy's exact amounts add to the logged ones near them: no row checks it."""
    if not diagnostics.dataset._header.spaces.amounts:
        return None
    rows = diagnostics.rows
    weights = diagnostics.weights * rows.ratios
    per_decision = float(abs(weights @ rows.advantages) / max(weights.sum(), 1e-300))
    size = per_decision * diagnostics.decisions_per_episode
    reason = "Only a model says what the policy's exact amounts add to the logged ones near them."
    return Adjustment("Smoothing bias", size, size, reason)


def missing_weight(diagnostics: Diagnostics) -> Adjustment | None:
    """Importance ratios average 1. What they clearly lack belongs to decisions that the model alone speaks for.

    Where some of the state is hidden, only their products over whole episodes correct the model.
    """
    if not diagnostics.cross_fitted:  # The counts of the very same rows have already said what is missing.
        return None
    rows = diagnostics.rows
    if diagnostics.markov:
        missing = _missing_share(rows.ratios, diagnostics.weights, diagnostics.units)
        share = min(missing * diagnostics.decisions_per_episode, 1.0)
    else:
        last_rows = np.flatnonzero(np.diff(rows.episodes, append=-1))
        products = diagnostics.products[last_rows] if diagnostics.uses_products else np.zeros(len(last_rows))
        missing = _missing_share(products, diagnostics.weights[last_rows], diagnostics.units[last_rows])
        share = min(missing, 1.0)
    if not missing:
        return None
    lowest, highest = diagnostics.plausible
    down = share * max(diagnostics.value - lowest, 0)
    up = share * max(highest - diagnostics.value, 0)
    reason = f"At least {missing:.1%} of the policy's decisions have no match in the log, and count at their worst."
    return Adjustment(MISSING_WEIGHT, down, up, reason)


def _missing_share(ratios: Array, sample_weights: Array, units: Array) -> float:
    """By how much the ratios' mean is significantly below 1."""
    lack = 1 - ratios
    error = error_of_sum(sample_weights * centred(lack, sample_weights), units)
    return significant_part(sample_weights @ lack, error + 1e-6) / float(sample_weights.sum())
