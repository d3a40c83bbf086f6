"""Whether an episode's history tells what its present row does not. docs/history.md gives the method."""

import numpy as np
from gymnasium.spaces import Tuple

from offline_linrl._display import progress
from offline_linrl._engine import tuning
from offline_linrl._engine.folds import split_episodes
from offline_linrl._engine.landmarks import Regression, learn_landmarks
from offline_linrl._engine.sample import DatasetSample, bounded
from offline_linrl._engine.screening import without_means
from offline_linrl._engine.trajectories import look_ahead
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.arrays import row_keys, standardised
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.features._catalog import default_features


def _residuals(spaces: Spaces, episodes: Episodes, targets: Array, train: Array) -> Array:
    """Of a regression of (n, C) targets on the state's columns in these spaces, the action and the step."""
    states = episodes.states[episodes.origins(), : spaces.codec.width]
    pairs, steps = np.hstack([states, spaces.action.flattened(episodes.actions)]), episodes.steps()
    both = Spaces(Tuple([spaces.codec.space, spaces.action.space]), [spaces.action.space])
    horizon = int(episodes.lengths.max())
    features = learn_landmarks(both, pairs[train], steps[train], targets[train], tuning.FEW_LANDMARKS, horizon)
    fits = Regression.of(features.matrix(pairs[train], steps[train]), features.kernel).fit_each(targets[train])
    return np.asarray(targets - features.predict(pairs, steps, np.hstack([fit.weights for fit in fits])))


def _tabular_residuals(spaces: Spaces, episodes: Episodes, targets: Array) -> Array:
    states = episodes.states[episodes.origins(), : spaces.codec.width]
    cells = np.unique(row_keys(np.column_stack([states, episodes.actions])), return_inverse=True)[1]
    return np.column_stack([without_means(cells, column) for column in targets.T])


@progress.stage("Testing the history", 0.2)
def history_helps(dataset: Dataset) -> bool:
    """Whether it clearly predicts what the present leaves of the reward, or of the next few, in held-out episodes.

    What is left is fitted twice, with the history and without, so that a poor first fit is not taken for a hidden past.
    """
    spaces, sample = dataset._header.spaces, bounded(dataset, tuning.LEAF_ROWS, tuning.LEAF_FOLDS)
    episodes = sample._whole()
    if episodes.n_episodes < tuning.LEAF_FOLDS:
        return True
    held_out = split_episodes(episodes.n_episodes, tuning.LEAF_FOLDS, 0) == 0
    train, goes_on = ~held_out[episodes.episode()], ~episodes.last_rows()
    returns = [look_ahead(episodes.rewards, decay * goes_on) for decay in (0.0, tuning.SCREENING_DISCOUNT)]
    targets, present = standardised(np.column_stack(returns)), spaces.present
    tabular = not default_features(present, DatasetSample(sample._without_history()))._approximate
    left = _tabular_residuals(present, episodes, targets) if tabular else _residuals(present, episodes, targets, train)
    without, with_history = (_residuals(own, episodes, standardised(left), train) for own in (present, spaces))
    by_row = (without**2 - with_history**2) * left.var(axis=0)
    gains = np.add.reduceat(by_row, episodes.offsets[:-1])[held_out]
    clear = gains.mean(axis=0) > tuning.DISAGREEMENT * gains.std(axis=0) / np.sqrt(len(gains))
    return bool((clear & (by_row[~train].mean(axis=0) > tuning.HISTORY_EFFECT)).any())
