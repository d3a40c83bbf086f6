"""Sensitivity analysis: how strong unrecorded confounding would have to be to erase a gain."""

import numpy as np

from offline_linrl.evaluation._offpolicy.scores.diagnostics import Diagnostics


def robustness(gain: float, leverage: float) -> float:
    """The share of both variations that a hidden cause must explain to erase a gain (Cinelli and Hazlett, 2020)."""
    if gain <= 0:
        return 0.0
    return float(2 * gain / (gain + np.hypot(gain, 2 * leverage)))  # The usual form cancels where there is no noise.


def hidden_cause(gain: float, diagnostics: Diagnostics) -> float | None:
    """That share, by the omitted variable bound of Chernozhukov et al. (2022), step by step.

    None with logged probabilities, which leave no room for confounding.
    """
    rows = diagnostics.rows
    noise = np.bincount(rows.steps, diagnostics.weights * rows.residuals**2)
    imbalance = np.bincount(rows.steps, diagnostics.weights * (rows.ratios - 1) ** 2)
    if diagnostics.uses_logged_probabilities or not imbalance.any():
        return None
    leverage = float(np.sqrt(noise * imbalance).sum() / diagnostics.n_episodes)
    return robustness(gain, leverage)
