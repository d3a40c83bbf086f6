"""The one model of the logged policy: a regression of each action's indicator on features.

Cloning plays it, the adaptive agents lean toward it, and fitted Q evaluation corrects by it. The last takes the leaves
of a tree as its features, since a model that shared the values' features would share their misfit.
"""

import math
from dataclasses import dataclass

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.blocks import Block
from offline_linrl._engine.counts import counts_at
from offline_linrl._engine.regression import gram_of, slight_ridge
from offline_linrl._engine.rows import Rows
from offline_linrl._engine.sample import DatasetSample
from offline_linrl._engine.shard import Sums
from offline_linrl._runtime.cache import Identified, cached
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl.data._dataset import Dataset
from offline_linrl.features import FeatureMap, Linear
from offline_linrl.features._designs import Design, Diagonal, Factor
from offline_linrl.features._states import States
from offline_linrl.solvers._ridge import factorise

_MAX_INPUTS = 200


@dataclass(frozen=True, eq=False)
class BehaviorPolicy(Identified):
    """`counted` is the Gram matrix of the logged pairs. With no `weights`, the regression is each action's share of
    the counts, as it is for one-hot features. With no `features`, they are those of the states asked about."""

    counted: Factor
    weights: Array | None = None
    features: FeatureMap | None = None

    def probabilities(self, states: States) -> Array:
        """The (n, A) probabilities with which the log takes each action."""
        return _predicted(states, self)[0]

    def tried(self, states: States) -> Array:
        """How far each action counts as tried, from 0 to 1."""
        return np.minimum(_predicted(states, self)[1] / tuning.TRIED_ROWS, 1)


@cached(keep=2)
def _predicted(states: States, model: BehaviorPolicy) -> tuple[Array, Array]:
    states = states if model.features is None else States(states.rows, None, model.features)
    counts = counts_at(states, model.counted)
    if model.weights is None:
        return counts.shares, counts.effective
    predicted = np.maximum(states.design.predict(model.weights)[0], 0) + 1e-3 * counts.shares
    return predicted / predicted.sum(axis=1, keepdims=True), counts.effective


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


def behavior_policy(rows: Rows, step: int) -> tuple[BehaviorPolicy, Factor | None]:
    """The model on the rows' own features; and if those are approximate, the Gram matrix of the states."""
    return _behavior_policy(rows, gram_of(rows, step).factor, rows.layout.first_served(step))


@cached()
def _behavior_policy(rows: Rows, counted: Factor, step: int) -> tuple[BehaviorPolicy, Factor | None]:
    if not rows.features._approximate:  # Broad features need the weights: their counts hardly tell actions apart.
        return BehaviorPolicy(counted), None
    weights, of_states = regress_actions(rows, step, tuning.BEHAVIOR_RIDGE)
    return BehaviorPolicy(counted, weights), of_states


class _Leaves(FeatureMap):
    """One-hot in the leaves of a classification tree, which sees the inputs and, to cut obliquely, linear scores."""

    _form = "diagonal"

    def __init__(self, sample: DatasetSample, spaces: Spaces) -> None:
        from sklearn.tree import DecisionTreeClassifier

        self.scaling = Linear()._fit(spaces, sample, checked=False)
        states, actions = sample.decisions()
        shares, inputs = np.bincount(actions, minlength=spaces.n_actions) / len(actions), self._inputs(states)
        indicators, taken = actions[:, None] == np.argsort(-shares)[:_MAX_INPUTS], int(np.count_nonzero(shares))
        gram = inputs.T @ inputs + np.eye(inputs.shape[1])
        self.scores = np.linalg.solve(gram, inputs.T @ (indicators - indicators.mean(axis=0)))
        chance = (1 - shares @ shares) * (1 + tuning.SPLIT_GAIN / math.sqrt(max(taken - 1, 1))) / len(actions)
        self.tree = DecisionTreeClassifier(
            min_samples_leaf=max(tuning.LEAF_ROWS, 4 * taken), min_impurity_decrease=chance, random_state=0
        ).fit(self._columns(states), actions)

    def _inputs(self, states: Array) -> Array:
        return self.scaling._inputs(states)[:, :_MAX_INPUTS]

    def _columns(self, states: Array) -> Array:
        inputs = self._inputs(states)
        return np.asarray(np.clip(np.column_stack([inputs, inputs @ self.scores]), -1e30, 1e30), np.float32)

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        return (self.tree.tree_.node_count * spaces.n_actions,)

    def _design(self, states: Array, keep: bool = False) -> Design:
        leaves = self.tree.apply(self._columns(states))
        return Diagonal(leaves, self.tree.tree_.node_count, self._require_fitted().n_actions)


def independent_behavior_policy(dataset: Dataset) -> BehaviorPolicy:
    """The model on features of its own, from a bounded sample."""
    sample, spaces = DatasetSample(dataset), dataset._header.spaces
    leaves, (states, actions) = _Leaves(sample, spaces)._fit(spaces, sample, checked=False), sample.decisions()
    counts = leaves._design(states).pairs(np.arange(len(actions)), actions).gram(np.ones(len(actions)))
    return BehaviorPolicy(factorise(counts, 1e-12), None, leaves)
