"""Features read from an array."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError, checks
from offline_linrl._util.arrays import frozen
from offline_linrl.features._base import DenseMap


class _ArrayMap(DenseMap):
    def __init__(self, array: ArrayLike) -> None:
        self.array = frozen(checks.numeric("features", array))
        if self.array.ndim not in (3, 4) or not self.array.size:
            raise InputError(f"A feature table must have shape (S, A, d) or (S, A, B, d), but has {self.array.shape}.")
        self._rows = self.array.reshape(len(self.array), -1, self.dimension)

    @property
    def dimension(self) -> int:
        return int(self.array.shape[-1])

    def _settings(self) -> dict[str, Any]:
        return {"array": self.array}

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        if self.array.shape[1:-1] != spaces.joint.shape:
            raise InputError(
                f"The feature table has shape {self.array.shape}, but the task has {spaces.joint.shape} actions. "
                "Give a table with one entry for each state and action, or declare the action space."
            )
        return 1, self.dimension, self.dimension


class Table(_ArrayMap):
    """φ(s, a) = array[s, a].

    Parameters
    ----------
    array : (S, A, d) or, for a game, (S, A, B, d)
        States and actions count from the first of their space. A state with several discrete parts is
        numbered with the last part counting fastest.
    """

    def __call__(self, state: Any, *action: Any) -> Array:
        if self._spaces is not None:
            return super().__call__(state, *action)
        vector: Array = self.array[state["state"] if isinstance(state, dict) else state][action]
        return vector

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        if spaces.codec.n_states != len(self.array):
            raise InputError(
                f"The feature table has {len(self.array)} states, but the states lie in {spaces.codec.space}. "
                "Give a table with one entry for each state, or declare the observation space."
            )
        return super()._shape(spaces)

    def _at(self, states: Array, actions: Array) -> Array:
        features: Array = self._rows[self._require_fitted().codec.index(states), actions]
        return features

    def _across(self, states: Array) -> Array:
        return self._rows.take(self._require_fitted().codec.index(states), axis=0)


class Interpolated(_ArrayMap):
    """For a state in [0, 1]: straight lines between the rows of a table, set at evenly spaced knots."""

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        if spaces.codec.width != 1 or len(self.array) < 2:
            raise InputError(f"These features need one number as the state, but found {spaces.codec.space}.")
        self._slopes = np.diff(self._rows, axis=0)
        return super()._shape(spaces)

    def _locate(self, states: Array) -> tuple[Array, Array]:
        """The knot below each state, and the share of the way from there to the next."""
        position = np.minimum(np.maximum(states[:, 0], 0), 1) * (len(self.array) - 1)
        knot = np.minimum(position.astype(np.intp), len(self.array) - 2)
        return knot, position - knot

    def _at(self, states: Array, actions: Array) -> Array:
        knot, share = self._locate(states)
        features: Array = self._slopes[knot, actions]
        features *= share[:, None]
        features += self._rows[knot, actions]
        return features

    def _across(self, states: Array) -> Array:
        knot, share = self._locate(states)
        features = self._slopes.take(knot, axis=0)
        features *= share[:, None, None]
        features += self._rows.take(knot, axis=0)
        return features


def bernstein(amounts: Array) -> Array:
    """(1 − a)², 2a(1 − a) and a², for (..., 1) amounts in [0, 1]. They are positive, and sum to 1."""
    return np.concatenate([(1 - amounts) ** 2, 2 * amounts * (1 - amounts), amounts**2], axis=-1)


class Curved(_ArrayMap):
    """For one amount in [0, 1]: the quadratic Bézier curve through each state's three rows of an (S, 3, d) table."""

    _takes_amounts = True

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        if not spaces.amounts or (spaces.codec.n_states, 3 * spaces.amounts.k) != self.array.shape[:-1]:
            raise InputError(f"These features need {len(self.array)} states and one amount, but the task has {spaces}.")
        return 1, self.dimension, self.dimension

    def _at(self, states: Array, actions: Array) -> Array:
        control_points = self.array[self._require_fitted().codec.index(states)]
        return np.asarray((bernstein(actions)[:, None] @ control_points)[:, 0])
