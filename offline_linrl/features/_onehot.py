"""One feature for each state and action."""

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError
from offline_linrl._util.arrays import row_keys
from offline_linrl.features._base import FeatureMap, Sample
from offline_linrl.features._designs import Design, Diagonal

_LISTED_PAIRS = 500_000


class OneHot(FeatureMap):
    """One feature for each state-action pair, which makes every agent tabular.

    If the space has too many states to list, or is a Box, there is a feature for each state in the data, and
    all other states share one more, about which nothing is known.
    """

    _form = "diagonal"
    _learned = ("_known",)
    _known: Array  # The states in the data, in the order of their keys; empty if the space is listed.

    def _learn(self, spaces: Spaces, sample: Sample) -> None:
        n_states = spaces.codec.n_states
        if n_states is not None and n_states * spaces.n_actions <= _LISTED_PAIRS:
            self._known = np.zeros((0, spaces.codec.width))
            return
        known = sample.distinct()
        if n_states is None and len(known) > 100 and sample.novelty() > 0.9:
            raise InputError(
                f"OneHot needs states that recur, but nearly all of these, from {spaces.codec.space}, occur only "
                "once. Use RandomFourier() or the default features."
            )
        self._known = known[np.argsort(row_keys(known))]

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        self._keys = row_keys(self._known)
        self._count = len(self._known) + 1 if len(self._known) else spaces.codec.n_states or 0
        return (self._count * spaces.n_actions,)

    def _design(self, states: Array, keep: bool = False) -> Design:
        spaces = self._require_fitted()
        if len(self._keys):
            keys = row_keys(states)
            place = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
            index = np.where(self._keys[place] == keys, place, len(self._keys))
        else:
            index = spaces.codec.index(states)
        return Diagonal(index, self._count, spaces.n_actions)
