"""A model of the logged policy that owes nothing to the features.

Approximate features misfit. Where the log chose its actions by the state, each action's regression then carries
its misfit into states where that action was rare, and held-out episodes repeat the error instead of revealing it.
The probabilities here let fitted Q evaluation correct for that, and see where an action was never tried.
"""

import math

import numpy as np

from offline_linrl._arrays import Array
from offline_linrl.agents._sample import DatasetSample
from offline_linrl.data._dataset import Dataset
from offline_linrl.features import Linear
from offline_linrl.features._states import States

_MAX_INPUTS = 200
_ENOUGH = 3  # An action logged this often in a leaf counts as wholly inside the data there.


class Propensity:
    """A classification tree on the state's inputs, and on linear scores of the actions so that it can cut obliquely."""

    def __init__(self, dataset: Dataset) -> None:
        from sklearn.tree import DecisionTreeClassifier

        sample, spaces = DatasetSample(dataset), dataset._header.spaces
        self._scaling = Linear()._fit(spaces, sample, checked=False)
        states, actions = sample.decisions()
        n, shares = len(actions), np.bincount(actions, minlength=spaces.n_actions) / len(actions)
        inputs = self._scaling._inputs(states)[:, :_MAX_INPUTS]
        indicators = actions[:, None] == np.argsort(-shares)[:_MAX_INPUTS]
        self._scores = np.linalg.solve(
            inputs.T @ inputs + np.eye(inputs.shape[1]), inputs.T @ (indicators - indicators.mean(axis=0))
        )
        # A cut must gain more than the best of many cuts would by chance.
        chance = (1 - shares @ shares) * (1 + 12 / math.sqrt(max(int(np.count_nonzero(shares)) - 1, 1))) / n
        self._tree = DecisionTreeClassifier(
            min_samples_leaf=max(20, 4 * np.count_nonzero(shares)), min_impurity_decrease=chance, random_state=0
        )
        leaves = self._tree.fit(self._columns(states), actions).apply(self._columns(states))
        self._counts = np.zeros((self._tree.tree_.node_count, spaces.n_actions))
        np.add.at(self._counts, (leaves, actions), 1)

    def _columns(self, states: Array) -> Array:
        inputs = self._scaling._inputs(states)[:, :_MAX_INPUTS]
        return np.asarray(np.clip(np.column_stack([inputs, inputs @ self._scores]), -1e30, 1e30), np.float32)

    def at(self, states: States) -> tuple[Array, Array]:
        """The (n, A) probabilities of the logged policy, and how far each action counts as tried, from 0 to 1."""

        def compute() -> tuple[Array, Array]:
            counts = self._counts[self._tree.apply(self._columns(states.rows))]
            return counts / counts.sum(axis=1, keepdims=True), np.minimum(counts / _ENOUGH, 1)

        return states.memo.recall("propensity", self._scaling._token, compute)
