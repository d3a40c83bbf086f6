"""The one model of the logged policy. Cloning plays it, the adaptive agents lean toward it or fall back on it, and
estimates correct by it.

On given features it is a regression of each action's indicator. Where it may choose, it learns features of its own,
since a model that shared the values' features would share their blind spots.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from offline_linrl._display import progress
from offline_linrl._engine import tuning
from offline_linrl._engine.blocks import Block
from offline_linrl._engine.classifier import Decisions, Trees, fit_kernel_softmax, fit_trees
from offline_linrl._engine.counts import Counts, counts_at
from offline_linrl._engine.folds import split_episodes
from offline_linrl._engine.regression import gram_of, slight_ridge
from offline_linrl._engine.rows import Rows
from offline_linrl._engine.sample import DatasetSample, bounded
from offline_linrl._engine.shard import Sums
from offline_linrl._runtime.cache import Identified, cached
from offline_linrl._runtime.threads import slices
from offline_linrl._util import Array
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.features import Learned
from offline_linrl.features._designs import Factor
from offline_linrl.features._states import States
from offline_linrl.solvers._logistic import softmax
from offline_linrl.solvers._ridge import factorise


@dataclass(frozen=True, eq=False)
class LearnedBehavior(Identified):
    """A softmax on `Learned` features, with (groups, A, m) weights: one set for each stretch of the horizon."""

    features: Any
    weights: Array
    horizon: int
    trees: Trees | None = None
    logged: bool = False  # Whether logged probabilities take precedence.

    def without_trees(self, logged: bool = False) -> "LearnedBehavior":
        return LearnedBehavior(self.features, self.weights, self.horizon, None, logged)

    def probabilities(self, states: States, step: int = 0) -> Array:
        return _predicted(states, self, step)

    def group(self, steps: Any) -> Any:
        return np.minimum(steps * len(self.weights) // self.horizon, len(self.weights) - 1)

    def predict(self, states: Array, steps: Array, allowed: Array | None) -> Array:
        """The (n, A) probabilities at n states and steps."""
        logits, groups = np.empty((len(states), self.weights.shape[1])), self.group(steps)
        matrix = self.features._expand(states) if self.weights[..., 1:].any() else np.ones((len(states), 1))
        for group, weights in enumerate(self.weights):
            logits[groups == group] = matrix[groups == group] @ weights[:, : matrix.shape[1]].T
        smooth = softmax(logits, allowed)
        return self.trees.blend(smooth, self.features._inputs(states), steps, allowed) if self.trees else smooth

    def of_logged(self, chunk: Episodes) -> Array:
        """The probability of each logged action."""
        if self.logged and chunk.probabilities is not None:
            return chunk.probabilities
        rows, result = _decisions(chunk, self.features._require_fitted()), np.empty(chunk.n_steps)
        for part in slices(chunk.n_steps, 2**21 // sum(self.weights.shape[1:])):
            own = rows.take(part)
            result[part] = self.predict(own.states, own.steps, own.allowed)[np.arange(len(own.steps)), own.actions]
        return np.asarray(np.maximum(result, tuning.RAREST_ACTION / self.weights.shape[1]))


def _decisions(chunk: Episodes, spaces: Any) -> Decisions:
    origins = chunk.origins()
    allowed = None if chunk.masks is None else spaces.allowed(chunk.masks[origins])
    return Decisions(chunk.states[origins], chunk.steps(), chunk.actions, allowed)


@progress.stage("Modelling the logged policy", 0.2)
def learn_behavior(
    dataset: Dataset, pooled: bool, trees: bool = False, logged: bool = False, features: Any = None
) -> LearnedBehavior:
    """Fitted on a bounded sample. `trees` adds boosted trees, for estimates; an agent's file cannot hold those."""
    spaces = dataset._header.spaces
    sample = bounded(dataset, min(tuning.BEHAVIOR_ROWS, tuning.BEHAVIOR_CELLS // spaces.n_actions))
    features, episodes = (features or Learned())._fit(spaces, DatasetSample(sample)), sample._whole()
    rows, horizon = _decisions(episodes, spaces), int(dataset.lengths.max())
    folds = split_episodes(episodes.n_steps, tuning.TREE_CHECK_FOLDS, 0)
    check = (folds == 0) & trees & (episodes.n_steps >= tuning.TREE_CHECK_FOLDS * tuning.TREE_CHECK_ROWS)
    groups = rows.steps * (1 if pooled else min(horizon, tuning.BEHAVIOR_GROUPS)) // horizon
    model = LearnedBehavior(
        *fit_kernel_softmax(features, rows.take(~check), groups[~check], trees), horizon, None, logged
    )
    if not check.any():
        return model
    own = rows.take(check)
    smooth = model.predict(own.states, own.steps, own.allowed)
    found = fit_trees(features._inputs(rows.states), rows, smooth, check)
    return LearnedBehavior(model.features, model.weights, horizon, found, logged)


@dataclass(frozen=True, eq=False)
class BehaviorPolicy(Identified):
    """The logged policy at one step.

    `counted` is the Gram matrix of the logged pairs. With no `weights`, the regression is each action's share of the
    counts, as it is for one-hot features. With a `learned` model, `counted` is the Gram matrix of the states instead.
    """

    counted: Factor
    weights: Array | None = None
    learned: LearnedBehavior | None = None
    step: int = 0
    least_rows: float = 0.0  # That any state counts as having.

    def probabilities(self, states: States) -> Array:
        """The (n, A) probabilities with which the log takes each action."""
        return self.counts(states).shares if self.weights is None else _regressed(states, self)

    def counts(self, states: States) -> Counts:
        return counts_at(states, self.counted) if self.learned is None else _expected_counts(states, self)


@cached()
def _regressed(states: States, model: BehaviorPolicy) -> Array:
    predicted: Array = np.maximum(states.design.predict(np.asarray(model.weights))[0], 0)
    predicted += 1e-3 * model.counts(states).shares
    return np.asarray(predicted / predicted.sum(axis=1, keepdims=True))


@cached(keep=2)
def _predicted(states: States, model: LearnedBehavior, step: int) -> Array:
    return model.predict(states.rows, np.full(len(states), step), states.allowed)


@cached(keep=2)
def _expected_counts(states: States, model: BehaviorPolicy) -> Counts:
    """The state's rows, shared out by the logged policy. A rare action with under one row was never tried there."""
    assert model.learned is not None
    chances = model.learned.probabilities(states, model.step)
    counts = chances * np.maximum(counts_at(states, model.counted).effective, model.least_rows) + 1e-100
    return Counts(counts, chances, (counts < 1) & (chances < tuning.RARE_ACTION * chances.max(axis=1, keepdims=True)))


def regress_actions(rows: Rows, step: int, ridge: float | None = None) -> tuple[Array, Factor]:
    """The (1, d) weights, and the Gram matrix of every action at the logged states. The ridge is slight by default."""
    gram, features = gram_of(rows, step), rows.features
    n_actions = features._require_fitted().n_actions

    def sums(block: Block) -> Sums:
        visits = np.bincount(block.states, block.counts, len(block.here))
        states, actions = np.divmod(np.arange(len(visits) * n_actions), n_actions)
        return (block.here.design.pairs(states, actions).gram(visits[states]),)

    shared = features._form == "block"  # Then all actions have one Gram matrix.
    matrix = gram.matrix.sum(axis=0, keepdims=True) if shared else (rows.total(step, sums) or ())[0]
    factor = factorise(matrix, ridge or slight_ridge(matrix, gram.rows * n_actions, features._approximate))
    return factor.solve(gram.ones.reshape(n_actions if shared else 1, -1)).reshape(1, -1), factor


def state_factor(rows: Rows, step: int) -> Factor:
    """The Gram matrix of the logged states, whatever the action."""
    return _state_factor(rows, gram_of(rows, step).factor, rows.layout.first_served(step))


@cached(keep=2)
def _state_factor(rows: Rows, counted: Factor, step: int) -> Factor:
    return regress_actions(rows, step)[1]


def behavior_policy(
    rows: Rows, step: int, learned: LearnedBehavior | None = None, least: float = 0.0
) -> BehaviorPolicy:
    """The model for a step's rows: the `learned` one, or else a regression on the rows' own features."""
    return _behavior_policy(rows, gram_of(rows, step).factor, rows.layout.first_served(step), learned, least)


@cached(keep=2)
def _behavior_policy(
    rows: Rows, counted: Factor, step: int, learned: LearnedBehavior | None, least: float
) -> BehaviorPolicy:
    if learned is not None:
        return BehaviorPolicy(state_factor(rows, step), None, learned, step, least)
    if not rows.features._approximate:  # Broad features need the weights: their counts hardly tell actions apart.
        return BehaviorPolicy(counted)
    return BehaviorPolicy(counted, regress_actions(rows, step, tuning.BEHAVIOR_RIDGE)[0])
