"""Propensity scores for estimates: the behavior model, helped by boosted trees, which find the rules that it blurs."""

from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.behavior.distributions import Categorical, Histograms
from offline_linrl._engine.behavior.learning import fit_behavior, sample_decisions
from offline_linrl._engine.behavior.models import Behavior, LocationScale, Softmax
from offline_linrl._engine.rows.decisions import Decisions
from offline_linrl._engine.rows.folds import split_episodes
from offline_linrl._runtime.threads import slices, without_openmp
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl.data._dataset import Dataset
from offline_linrl.features._landmarks import Landmarks
from offline_linrl.features._learned import FULL_SIZE
from offline_linrl.features._tuning import MAX_LEVELS
from offline_linrl.solvers._logistic import softmax


def least_chance(n_actions: int) -> float:
    """An action whose estimated probability is lower counts as never tried."""
    return tuning.RAREST_ACTION / n_actions


@dataclass(frozen=True, eq=False)
class _WithTrees(Behavior):
    """`trees` take the inputs and the step."""

    smooth: Any
    trees: Any

    @property
    def timed(self) -> bool:
        return bool(self.smooth.features.inputs.horizon)

    def arrays(self) -> dict[str, Array]:
        raise TypeError("a file cannot hold boosted trees")


@dataclass(frozen=True, eq=False)
class _Blended(_WithTrees):
    """The trees get a `share` of the probabilities."""

    share: float

    def at(self, states: Array, steps: Any, allowed: Array | None = None) -> Categorical:
        smooth = self.smooth.at(states, steps, allowed).probabilities
        logits = np.full(smooth.shape, -30.0)
        with without_openmp():
            by_trees = self.trees.predict_proba(_inputs(self.smooth, states, steps))
        logits[:, self.trees.classes_] = np.log(by_trees + 1e-12)
        return Categorical((1 - self.share) * smooth + self.share * softmax(logits, allowed))


@dataclass(frozen=True, eq=False)
class _Shifted(_WithTrees):
    """For one amount. The smooth model is of what the trees leave."""

    def at(self, states: Array, steps: Any, allowed: Array | None = None) -> Histograms:
        smooth: Histograms = self.smooth.at(states, steps)
        return replace(smooth, centre=smooth.centre + _shift(self.trees, _inputs(self.smooth, states, steps)))


def _shift(trees: Any, inputs: Array) -> Array:
    with without_openmp():
        return np.asarray(trees.predict(inputs))[:, None]


def landmarks_of(behavior: Any) -> Landmarks:
    """The features of a model of the propensities."""
    return cast(Landmarks, (behavior.smooth if isinstance(behavior, _WithTrees) else behavior).features)


def _inputs(smooth: Softmax | LocationScale, states: Array, steps: Any) -> Array:
    return smooth.features.inputs(states, steps)


def chances_of(rows: Decisions, behavior: Behavior, spaces: Spaces) -> Array:
    """The probability of each row's finite action, by the model."""
    rows_at_once = 2**20 // (spaces.n_actions + spaces.codec.width) + 1
    parts = map(rows.take, slices(len(rows.actions), rows_at_once))
    chances = np.concatenate([np.exp(part.under(behavior).log_density(part.actions)) for part in parts])
    return np.asarray(np.maximum(chances, least_chance(spaces.n_actions)))


def learn_propensities(dataset: Dataset, timed: bool) -> Behavior:
    """With `timed`, the step is an input too."""
    horizon = int(dataset.lengths.max()) if timed else 0
    return fit_propensities(dataset._header.spaces, sample_decisions(dataset), horizon)


def fit_propensities(spaces: Spaces, rows: Decisions, horizon: int) -> Behavior:
    """Some rows are held out, to say when the trees should stop and how much to trust them."""
    is_held_out = split_episodes(len(rows.actions), tuning.HELD_OUT_FOLDS, 0) == 0
    if not _suits_trees(spaces, rows.actions) or is_held_out.sum() < tuning.ENOUGH_SAMPLES:
        return fit_behavior(spaces, rows, horizon, FULL_SIZE)
    train, held_out = rows.take(~is_held_out), rows.take(is_held_out)
    smooth = fit_behavior(spaces, train, horizon, FULL_SIZE)
    if not _inputs(smooth, train.states[:1], 0).size:
        return smooth
    add_trees = _fit_shifted if spaces.amounts else _fit_blended
    with_trees = add_trees(smooth, train, held_out)
    gain = _log_likelihood(with_trees, held_out) - _log_likelihood(smooth, held_out)
    return with_trees if gain > 1 else smooth


def _suits_trees(spaces: Spaces, actions: Array) -> bool:
    """They can predict one amount, or one of a few actions."""
    if spaces.amounts:
        return spaces.amounts.k == 1
    return 1 < len(np.unique(actions)) <= MAX_LEVELS


def _log_likelihood(behavior: Behavior, rows: Decisions) -> float:
    return float(rows.counts @ np.maximum(rows.under(behavior).log_density(rows.actions), np.log(1e-12)))


def _boosted(kind: Any, smooth: Any, train: Decisions, held_out: Decisions) -> Any:
    inputs, held_out_inputs = (_inputs(smooth, rows.states, rows.steps) for rows in (train, held_out))
    trees = kind(max_leaf_nodes=tuning.TREE_LEAVES, early_stopping=True, random_state=0)
    checked_on = {"X_val": held_out_inputs, "y_val": held_out.actions.ravel()}
    is_weighted = train.sample_weights is not None
    weights = {"sample_weight": train.counts, "sample_weight_val": held_out.counts} if is_weighted else {}
    with without_openmp():
        return trees.fit(inputs, train.actions.ravel(), **checked_on, **weights)


def _fit_blended(smooth: Any, train: Decisions, held_out: Decisions) -> Behavior:
    """The mixture of the smooth model and of boosted trees that is likeliest on the held-out rows."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    held_out = held_out.take(np.isin(held_out.actions, train.actions))
    if len(np.unique(train.actions)) < 2 or not len(held_out.actions):
        return cast(Behavior, smooth)
    trees = _boosted(HistGradientBoostingClassifier, smooth, train, held_out)
    trees_alone = _Blended(smooth, trees, share=1.0)
    by_smooth = np.exp(held_out.under(smooth).log_density(held_out.actions))
    by_trees = np.exp(held_out.under(trees_alone).log_density(held_out.actions))
    shares = np.linspace(0, 1, 5)[1:]
    likelihoods = np.log(by_smooth + shares[:, None] * (by_trees - by_smooth) + 1e-12) @ held_out.counts
    return _Blended(smooth, trees, float(shares[likelihoods.argmax()]))


def _fit_shifted(smooth: Any, train: Decisions, held_out: Decisions) -> Behavior:
    """Boosted trees for the amount, and a new smooth model for their residuals."""
    from sklearn.ensemble import HistGradientBoostingRegressor

    trees = _boosted(HistGradientBoostingRegressor, smooth, train, held_out)
    residuals = train.actions - _shift(trees, _inputs(smooth, train.states, train.steps))
    spaces = smooth.features._require_fitted()
    of_residuals = fit_behavior(spaces, train._replace(actions=residuals), smooth.features.inputs.horizon, FULL_SIZE)
    return _Shifted(of_residuals, trees)
