"""Whether an episode's history tells what its present row does not. docs/history.md gives the method."""

from statistics import NormalDist
from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Tuple

from offline_linrl._display import progress
from offline_linrl._engine import limits, tuning
from offline_linrl._engine.behavior.learning import fit_behavior
from offline_linrl._engine.landmarks.learning import Regression, learn_landmarks
from offline_linrl._engine.landmarks.returns import look_ahead
from offline_linrl._engine.landmarks.screening import without_means
from offline_linrl._engine.rows.decisions import Decisions
from offline_linrl._engine.rows.folds import split_episodes
from offline_linrl._engine.rows.sample import DatasetSample, bounded
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.arrays import row_keys, standardised
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.features._catalog import default_features
from offline_linrl.features._learned import FULL_SIZE


class _Sample(NamedTuple):
    """Episodes with their history, some of which are held out."""

    episodes: Episodes
    held_out: Array  # (E,) flags

    @classmethod
    def of(cls, dataset: Dataset) -> "_Sample":
        episodes = bounded(dataset, limits.SAMPLE_ROWS, tuning.HELD_OUT_FOLDS)._whole()
        fold_of_episode = split_episodes(episodes.n_episodes, tuning.HELD_OUT_FOLDS, seed=0)
        return cls(episodes, held_out=fold_of_episode == 0)

    @property
    def train(self) -> Array:
        """Flags of the rows that are not held out."""
        return ~self.held_out[self.episodes.episode()]

    def rows(self, spaces: Spaces) -> Decisions:
        """With the columns of these spaces, which may lack the history."""
        rows = Decisions.of(self.episodes, spaces)
        return rows._replace(states=rows.states[:, : spaces.codec.width])

    def is_clear(self, gains: Array) -> Array:
        """Whether each column of the rows' gains is clearly above 0, on the held-out episodes."""
        totals = np.add.reduceat(gains, self.episodes.offsets[:-1])[self.held_out]
        standard_errors = totals.std(axis=0) / np.sqrt(len(totals))
        critical_value = NormalDist().inv_cdf(1 - tuning.FALSE_ALARM / standard_errors.size)
        return np.asarray(totals.mean(axis=0) > critical_value * standard_errors)


def unexplained_by_state(spaces: Spaces, rows: Decisions, targets: Array, train: Array | slice = slice(None)) -> Array:
    """The residuals of a regression of (n, C) targets on the state, the action and the step."""
    steps = rows.steps
    pairs = np.hstack([rows.states, spaces.action.flattened(rows.actions)])
    pair_spaces = Spaces(Tuple([spaces.codec.space, spaces.action.space]), [spaces.action.space])
    features = learn_landmarks(pair_spaces, pairs[train], steps[train], targets[train], FULL_SIZE, steps.max() + 1)
    matrix = features.matrix(pairs[train], steps[train])
    fits = Regression.of(matrix, features.kernel, rows.counts[train]).fit_each(targets[train])
    weights = np.hstack([fit.weights for fit in fits])
    return np.asarray(targets - features.predict(pairs, steps, weights))


def _kernel_residuals(spaces: Spaces, sample: _Sample, targets: Array) -> Array:
    return unexplained_by_state(spaces, sample.rows(spaces), targets, sample.train)


def _tabular_residuals(spaces: Spaces, sample: _Sample, targets: Array) -> Array:
    """The targets less their mean at each state and action."""
    rows = sample.rows(spaces)
    _, cells = np.unique(row_keys(np.column_stack([rows.states, rows.actions])), return_inverse=True)
    return np.column_stack([without_means(cells, column) for column in targets.T])


def _unexplained_by_present(dataset: Dataset, sample: _Sample) -> Array:
    """What a fit without the history leaves of the reward, and of the return of the next few steps: (n, 2)."""
    present = dataset._header.spaces.present
    goes_on = ~sample.episodes.last_rows()
    discounts = [np.where(goes_on, discount, 0.0) for discount in (0.0, tuning.SCREENING_DISCOUNT)]
    returns = np.column_stack([look_ahead(sample.episodes.rewards, of_rows) for of_rows in discounts])
    states_recur = not default_features(present, DatasetSample(dataset._without_history()))._approximate
    residuals = _tabular_residuals if states_recur else _kernel_residuals
    return residuals(present, sample, standardised(returns))


@progress.stage("Testing the history", 0.2)
def history_predicts_rewards(dataset: Dataset) -> bool:
    """Whether it clearly predicts what the present leaves of the reward, or of the next few, in held-out episodes.

    What is left is fitted twice, with the history and without, so that a poor first fit is not taken for a hidden past.
    With too few episodes to tell, it is taken to.
    """
    if dataset.n_episodes < tuning.HELD_OUT_FOLDS:
        return True
    spaces = dataset._header.spaces
    sample = _Sample.of(dataset)
    unexplained = _unexplained_by_present(dataset, sample)
    without_history = _kernel_residuals(spaces.present, sample, standardised(unexplained))
    with_history = _kernel_residuals(spaces, sample, standardised(unexplained))
    gains = (without_history**2 - with_history**2) * unexplained.var(axis=0)
    is_large = gains[~sample.train].mean(axis=0) > tuning.LEAST_EFFECT
    return bool((sample.is_clear(gains) & is_large).any())


@progress.stage("Testing the history", 0.2)
def history_predicts_actions(dataset: Dataset) -> bool:
    """Whether a behavior model that sees it gives the actions of held-out episodes a clearly higher likelihood."""
    spaces = dataset._header.spaces
    sample = _Sample.of(dataset)

    def log_likelihoods(seen: Spaces) -> Array:
        rows = sample.rows(seen)
        behavior = fit_behavior(seen, rows.take(sample.train), rows.steps.max() + 1, FULL_SIZE)
        return np.asarray(rows.under(behavior).log_density(rows.actions))

    return bool(sample.is_clear(log_likelihoods(spaces) - log_likelihoods(spaces.present)))
