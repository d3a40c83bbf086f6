"""The compiled loops of a boosted tree. Import this only where one is about to be grown."""

import numpy as np

from offline_linrl._runtime.compiled import kernel
from offline_linrl._util import Array


@kernel()
def add_rows(bins: Array, rows: Array, groups: Array, residuals: Array, totals: Array, counts: Array) -> None:
    """Add these rows' residuals to the (groups, inputs, bins) `totals`, and count them. `bins` is (n, inputs)."""
    for row in rows:
        group_totals, group_counts = totals[groups[row]], counts[groups[row]]
        for column in range(bins.shape[1]):
            group_totals[column, bins[row, column]] += residuals[row]
            group_counts[column, bins[row, column]] += 1


@kernel(inline="always")
def _explained(totals: Array, counts: Array, prior_rows: float) -> float:
    """The sum of squares that one leaf explains: of its one group, or of the contrasts between its groups."""
    total = count = explained = 0.0
    for group in range(len(totals)):
        total += totals[group]
        count += counts[group]
    shared = total / max(count, 1.0) if len(totals) > 1 else 0.0
    for group in range(len(totals)):
        explained += (totals[group] - counts[group] * shared) ** 2 / (counts[group] + prior_rows)
    return explained


@kernel()
def best_split(totals: Array, counts: Array, prior_rows: float) -> tuple[int, int]:
    """The input, and the last bin on the low side. The input is −1 if no split explains more than the whole."""
    n_groups, n_inputs, n_bins = totals.shape
    all_totals, all_counts = np.zeros(n_groups), np.zeros(n_groups)
    for group in range(n_groups):
        for last in range(n_bins):
            all_totals[group] += totals[group, 0, last]
            all_counts[group] += counts[group, 0, last]
    best = -1, -1
    most = _explained(all_totals, all_counts, prior_rows) * (1 + 1e-9) + 1e-12  # More than rounding.
    low_totals, low_counts = np.empty(n_groups), np.empty(n_groups)
    high_totals, high_counts = np.empty(n_groups), np.empty(n_groups)
    for column in range(n_inputs):
        low_totals[:] = 0
        low_counts[:] = 0
        for last in range(n_bins):
            for group in range(n_groups):
                low_totals[group] += totals[group, column, last]
                low_counts[group] += counts[group, column, last]
                high_totals[group] = all_totals[group] - low_totals[group]
                high_counts[group] = all_counts[group] - low_counts[group]
            explained = _explained(low_totals, low_counts, prior_rows) + _explained(
                high_totals, high_counts, prior_rows
            )
            if explained > most:
                best, most = (column, last), explained
    return best
