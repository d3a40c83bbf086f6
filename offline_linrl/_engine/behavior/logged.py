"""Whether logged probabilities are those of the logged actions, and whether they say more than the states do."""

import numpy as np

from offline_linrl._engine import limits, tuning
from offline_linrl._engine.rows.folds import units_of
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._util import Array
from offline_linrl._util.arrays import row_keys
from offline_linrl._util.checks import show
from offline_linrl._util.weighting import centred
from offline_linrl.data._dataset import Dataset


def has_probabilities(dataset: Dataset) -> bool:
    return all(next(part.chunks(1)).probabilities is not None for part in dataset._parts)


def fault_in_probabilities(dataset: Dataset) -> str | None:
    """What is wrong with them, if anything. If they are right, 1/p summed over an action's rows is at most about the
    number of all rows; and with two actions, each occurs as often as they say, among likely and unlikely rows alike."""
    spaces = dataset._header.spaces
    if spaces.amounts:
        return None
    sample = bounded(dataset, limits.VERDICT_ROWS)
    rows = sample._whole()
    chances = np.asarray(rows.probabilities)
    units = units_of(sample)[rows.episode()]
    weights = rows.weights[rows.episode()]

    def is_positive(terms: Array) -> bool:
        """Whether their weighted sum is above 0, both surely and by enough to matter."""
        error = np.linalg.norm(np.bincount(units, weights * centred(terms, weights)))
        return bool(weights @ terms > max(tuning.CERTAIN * error, limits.PROBABILITY_SLACK * weights.sum()))

    cause = (
        "The logged probabilities do not fit the logged actions: {}. The column must hold the probability of the "
        "action that was taken on that row, not that of one fixed action such as treatment."
    )
    implied = np.bincount(rows.actions, weights / chances) / weights.sum()
    for action in np.argsort(-implied)[:5]:
        if is_positive((rows.actions == action) / chances - 1):
            label = show(spaces.label(action))
            return cause.format(f"action {label} occurs {implied[action]:.3g} times as often as they imply")
    if spaces.n_actions == 2 and rows.n_episodes >= tuning.ENOUGH_SAMPLES:
        propensities = np.where(rows.actions, chances, 1 - chances)  # Of action 1.
        residuals = rows.actions - propensities
        likely_less_unlikely = residuals * np.sign(propensities - propensities.mean())
        for terms in (residuals, likely_less_unlikely):
            if is_positive(terms) or is_positive(-terms):
                return cause.format("the actions do not occur as often as they imply")
    return None


def probabilities_see_more(dataset: Dataset) -> bool:
    """Whether they differ between rows with the same state, step and action. Then the log saw more than the state."""
    rows = bounded(dataset, limits.VERDICT_ROWS)._whole()
    origins = rows.origins()
    columns = [rows.states[origins], rows.steps(), rows.actions]
    if rows.masks is not None:
        columns.append(rows.masks[origins])
    _, examples, group = np.unique(row_keys(np.column_stack(columns)), return_index=True, return_inverse=True)
    chances = np.asarray(rows.probabilities)
    return bool(np.abs(chances / chances[examples][group] - 1).mean() > 1e-3)
