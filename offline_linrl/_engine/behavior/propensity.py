"""Propensity scores for estimates: the behavior model, blended with boosted trees, or else the logged probabilities."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.behavior.distributions import Categorical
from offline_linrl._engine.behavior.learning import Decisions, fit_behavior, sample_decisions
from offline_linrl._engine.behavior.models import Behavior, Softmax
from offline_linrl._engine.folds import split_episodes
from offline_linrl._runtime.threads import slices
from offline_linrl._util import Array
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.solvers._logistic import softmax


@dataclass(frozen=True, eq=False)
class Propensities(Behavior):
    """`trees` take the inputs and the step, and get a `share` of the probabilities."""

    smooth: Softmax
    logged: bool  # Whether logged probabilities take precedence.
    trees: Any = None
    share: float = 0.0

    @property
    def timed(self) -> bool:
        return self.smooth.timed or self.trees is not None

    def at(self, states: Array, steps: Any, allowed: Array | None = None) -> Categorical:
        smooth = self.smooth.at(states, steps, allowed)
        if self.trees is None:
            return smooth
        logits = np.full(smooth.probabilities.shape, -30.0)
        logits[:, self.trees.classes_] = np.log(self.trees.predict_proba(_columns(self.smooth, states, steps)) + 1e-12)
        return Categorical((1 - self.share) * smooth.probabilities + self.share * softmax(logits, allowed))

    def arrays(self) -> dict[str, Array]:
        raise TypeError("a file cannot hold boosted trees")

    def of_logged(self, chunk: Episodes) -> Array:
        """The probability of each logged action."""
        if self.logged and chunk.probabilities is not None:
            return chunk.probabilities
        spaces = self.smooth.features._require_fitted()
        rows = Decisions.of(chunk, spaces)
        parts = map(rows.take, slices(chunk.n_steps, 2**20 // (spaces.n_actions + spaces.codec.width)))
        chances = np.concatenate([np.exp(part.under(self).log_density(part.actions)) for part in parts])
        return np.asarray(np.maximum(chances, tuning.RAREST_ACTION / spaces.n_actions))


def _columns(smooth: Softmax, states: Array, steps: Any) -> Array:
    return np.column_stack([smooth.features.inputs.of_state(states), np.broadcast_to(steps, len(states))])


def learn_propensities(dataset: Dataset, timed: bool, logged: bool = False, rough: bool = False) -> Propensities:
    """A `rough` model has few features and no trees."""
    rows, horizon = sample_decisions(dataset), int(dataset.lengths.max()) if timed else 0
    check = split_episodes(len(rows.actions), tuning.TREE_CHECK_FOLDS, 0) == 0
    check &= not rough and len(check) >= tuning.TREE_CHECK_FOLDS * tuning.TREE_CHECK_ROWS
    landmarks = tuning.ROUGH_FEATURES if rough else tuning.FEW_LANDMARKS
    smooth = fit_behavior(dataset._header.spaces, rows.take(~check), horizon, landmarks)
    return _with_trees(Propensities(cast(Softmax, smooth), logged), rows.take(~check), rows.take(check))


def _with_trees(model: Propensities, train: Decisions, check: Decisions) -> Propensities:
    """Trees find the sharp rules that a smooth model blurs. The rows to `check` by, which that model has not seen, say
    when to stop and how much to trust them."""
    taken = np.unique(train.actions)
    known = check.take(np.isin(check.actions, taken))
    if not 1 < len(taken) <= tuning.TREE_ACTIONS or len(known.actions) < tuning.TREE_CHECK_ROWS:
        return model
    from sklearn.ensemble import HistGradientBoostingClassifier

    trees = HistGradientBoostingClassifier(**tuning.TREES, early_stopping=True, random_state=0)
    columns, check_columns = (_columns(model.smooth, rows.states, rows.steps) for rows in (train, known))
    trees.fit(columns, train.actions, X_val=check_columns, y_val=known.actions)
    by_kernel = np.exp(check.under(model).log_density(check.actions))
    by_trees = np.exp(check.under(Propensities(model.smooth, model.logged, trees, 1.0)).log_density(check.actions))
    shares = np.linspace(0, 1, 11)
    likelihoods = np.log(np.outer(1 - shares, by_kernel) + np.outer(shares, by_trees) + 1e-12).sum(axis=1)
    if likelihoods.max() <= likelihoods[0] + 1:
        return model
    return Propensities(model.smooth, model.logged, trees, shares[likelihoods.argmax()])
