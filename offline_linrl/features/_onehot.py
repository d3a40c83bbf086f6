"""One feature for each state and action."""

import numpy as np

from offline_linrl._arrays import Array
from offline_linrl._errors import InputError
from offline_linrl._spaces import Spaces
from offline_linrl.features._base import FeatureMap, Sample
from offline_linrl.features._designs import Design, Diagonal


class OneHot(FeatureMap):
    """One feature for each state-action pair, which makes every agent tabular."""

    def _learn(self, spaces: Spaces, sample: Sample) -> None:
        pass

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        if spaces.codec.n_states is None:
            raise InputError(
                f"OneHot needs discrete states, but they lie in {spaces.codec.space}. Pass other `features=`."
            )
        return (spaces.codec.n_states * spaces.n_actions,)

    def _design(self, states: Array, keep: bool = False) -> Design:
        spaces = self._require_fitted()
        return Diagonal(
            np.asarray(spaces.codec.index(states)), self._gram_shape[0] // spaces.n_actions, spaces.n_actions
        )
