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
    if dataset._header.spaces.amounts:
        return None
    sample = bounded(dataset, limits.VERDICT_ROWS)
    rows, spaces = sample._whole(), dataset._header.spaces
    chances, units = np.asarray(rows.probabilities), units_of(sample)[rows.episode()]
    weights = rows.weights[rows.episode()]

    def excess(terms: Array) -> bool:
        error = np.linalg.norm(np.bincount(units, weights * centred(terms, weights)))
        return bool(weights @ terms > max(tuning.CERTAIN * error, tuning.PROBABILITY_SLACK * weights.sum()))

    cause = (
        "The logged probabilities do not fit the logged actions: {}. The column must hold the probability of the "
        "action that was taken on that row, not that of one fixed action such as treatment."
    )
    implied = np.bincount(rows.actions, weights / chances) / weights.sum()
    for action in np.argsort(-implied)[:5]:
        if excess((rows.actions == action) / chances - 1):
            return cause.format(
                f"action {show(spaces.label(action))} occurs {implied[action]:.3g} times as often as they imply"
            )
    if spaces.n_actions == 2 and rows.n_episodes >= tuning.ENOUGH_SAMPLES:
        second = np.where(rows.actions, chances, 1 - chances)
        for terms in (rows.actions - second, (rows.actions - second) * np.sign(second - second.mean())):
            if excess(terms) or excess(-terms):
                return cause.format("the actions do not occur as often as they imply")
    return None


def probabilities_see_more(dataset: Dataset) -> bool:
    """Whether they differ between rows with the same state, step and action. Then the log saw more than the state."""
    rows = bounded(dataset, limits.VERDICT_ROWS)._whole()
    origins = rows.origins()
    columns = [rows.states[origins], rows.steps(), rows.actions, *([] if rows.masks is None else [rows.masks[origins]])]
    _, first, position = np.unique(row_keys(np.column_stack(columns)), return_index=True, return_inverse=True)
    chances = np.asarray(rows.probabilities)
    return bool(np.abs(chances / chances[first][position] - 1).mean() > 1e-3)
