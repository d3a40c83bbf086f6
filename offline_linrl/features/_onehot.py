"""One feature for each state and action."""

import numpy as np
from gymnasium.spaces import Dict, Discrete

from offline_linrl._spaces import Codec, Spaces
from offline_linrl._util import Array, InputError
from offline_linrl._util.arrays import row_keys
from offline_linrl.features._base import FeatureMap, Sample
from offline_linrl.features._designs import Design, Diagonal, OverAmounts

_LISTED_PAIRS = 500_000


def observed_part(codec: Codec) -> int | None:
    """The column of a Discrete state inside {"observation", "action_mask"}. The mask is no part of that state."""
    space = codec.space
    if (
        isinstance(space, Dict)
        and set(space) == {"observation", "action_mask"}
        and isinstance(space["observation"], Discrete)
    ):
        return codec.names.index("observation")
    return None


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
        column = observed_part(spaces.codec)
        if column is not None:
            known = np.unique(sample.distinct()[:, [column]], axis=0)
            self._known = known[np.argsort(row_keys(known))]
            return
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
        self._index_known_states()
        self._columns = slice(None)  # Those that tell states apart.
        if self._known.shape[1] < spaces.codec.width:
            column = observed_part(spaces.codec) or 0
            self._columns = slice(column, column + 1)
            self._format_version = 2
        if len(self._known):
            self._count = len(self._known) + 1  # The last stands for all other states.
        else:
            self._count = spaces.codec.n_states or 0
        return (self._count * spaces.n_actions,)

    def _index_known_states(self) -> None:
        """Sort their keys, for a binary search."""
        self._fractional = np.flatnonzero((self._known % 1 > 0).any(axis=0))
        rounding_merges_states = len(np.unique(row_keys(self._rounded(self._known)))) < len(self._known)
        if rounding_merges_states:
            self._fractional = self._fractional[:0]
        keys = row_keys(self._rounded(self._known))
        self._order = np.argsort(keys)
        self._keys = keys[self._order]

    def _rounded(self, states: Array) -> Array:
        """Fractions are compared in single precision, if that merges no states: 0.1 as a float32 is still 0.1."""
        if not len(self._fractional):
            return states
        rounded = states.astype(np.float64)
        with np.errstate(over="ignore"):
            rounded[:, self._fractional] = states[:, self._fractional].astype(np.float32)
        return rounded

    def _design(self, states: Array, keep: bool = False) -> Design:
        spaces = self._require_fitted()
        if len(self._keys):
            keys = row_keys(self._rounded(states[:, self._columns]))
            place = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
            index = np.where(self._keys[place] == keys, self._order[place], len(self._keys))
        else:
            index = spaces.codec.index(states)
        return Diagonal(index, self._count, spaces.n_actions)


class Constant(FeatureMap):
    """For an agent that reads the columns themselves. Those that it leaves `_unread` may hold any category."""

    _form = "diagonal"
    _format_version = 2
    _takes_amounts = True
    _reads_encoded = True
    _learned = ("_unread",)
    _unread: Array

    def _ids(self) -> Array:
        return self._unread

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        return (spaces.n_actions,)

    def _design(self, states: Array, keep: bool = False) -> Design:
        if self._require_fitted().amounts:
            return OverAmounts(states, lambda rows, amounts: np.ones((len(rows), 1)), dimension=1)
        return Diagonal(np.zeros(len(states), np.intp), n_states=1, n_actions=self._gram_shape[0])
