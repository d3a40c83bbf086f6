"""One player's actions, to and from indices or amounts."""

import math
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces.allowed import spelled
from offline_linrl._spaces.codec import Codec
from offline_linrl._spaces.labels import Labels
from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import MAX_ACTIONS, numeric, show


class Actions:
    """Numbers the actions of a finite space from 0. `labels[i]` is action i as the user knows it."""

    def __init__(self, space: Space[Any]) -> None:
        self.space, self.n = space, count_actions(space)
        check_count(self.n)
        self._codec = Codec(space)
        self.array: Array = self._codec.decode_batch(self._codec.listed())
        self.labels: list[Any] = list(self.array) if self.array.ndim > 1 else self.array.tolist()
        self._position = {_key(label): index for index, label in enumerate(self.labels)}

    def find(self, action: Any) -> int:
        """The index of an action, or -1."""
        try:
            return self._position.get(_key(action), -1)
        except TypeError:
            return -1

    def index(self, action: Any) -> int:
        index = self.find(action)
        if index < 0:
            raise InputError(f"An action must lie in {self.space}, but found {show(action)}.")
        return index

    def named(self, action: Any) -> int:
        """The index of an action that may be written as text."""
        alike = [index for index, label in enumerate(self.labels) if spelled(label) == spelled(action)]
        return alike[0] if alike and self.find(action) < 0 else self.index(action)

    def also_called(self, names: Any) -> None:
        self._position = {name: index for index, name in enumerate(list(names)[: self.n])} | self._position

    def indices(self, actions: Any) -> Array:
        return self._codec.index(self._codec.encode_each(actions, "actions"))


class Amounts(Actions):
    """The actions of a Box. One is held as its k numbers, wherever a finite action is held as its index."""

    def __init__(self, space: Any) -> None:
        self.space, self.n, self.k = space, 1, math.prod(space.shape)
        if not self.k:
            raise InputError(f"An action needs at least one amount, but {space} has none. Give the space a shape.")
        self.labels = []
        self.low, self.high = (end.astype(np.float64).ravel() for end in (space.low, space.high))

    def members(self, amounts: Array) -> Array:
        """(n, k) amounts as n members of the space."""
        own = np.round(amounts) if self.space.dtype.kind in "iub" else amounts  # type: ignore[union-attr]
        return np.asarray(self.clip(own), self.space.dtype).reshape(len(amounts), *self.space.shape)  # type: ignore[misc]

    def clip(self, amounts: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(amounts, self.low), self.high))

    def read(self, actions: Any, name: str = "actions") -> Array:
        """Any number of actions as (n, k) amounts."""
        amounts = numeric(name, actions)
        if (
            amounts.size % self.k
            or not amounts.size
            or (amounts.ndim > 1 and amounts.size not in (self.k, self.k * len(amounts)))
        ):
            raise InputError(
                f"{name} must have {self.k} numbers each, as in {self.space}, but have shape {amounts.shape}."
            )
        return amounts.reshape(-1, self.k)

    def index(self, action: Any) -> Any:
        """One action's amounts, brought within the bounds."""
        amounts = self.read(action, "Actions")
        if len(amounts) > 1:
            raise InputError(f"An action must lie in {self.space}, but found {show(action)}.")
        return self.members(amounts).astype(np.float64).ravel()

    def indices(self, actions: Any) -> Array:
        amounts = self.read(actions)
        if (beyond := ~np.isclose(amounts, self.clip(amounts), rtol=1e-6, atol=0).all(axis=1)).any():
            raise InputError(
                f"actions must lie in {self.space}, but row {beyond.argmax()} is {show(amounts[beyond][0])}. Widen "
                "the space."
            )
        return self.clip(amounts)

    def require_bounds(self, purpose: str) -> None:
        if not np.isfinite(self.high - self.low).all():
            raise InputError(
                f"{purpose} needs bounded amounts, but the action space is {self.space}. Declare bounds, or take off "
                "a wrapper such as ClipAction that removes them."
            )


def count_actions(space: Space[Any]) -> int:
    """Exact up to far beyond the limit."""
    if isinstance(space, spaces.Box):
        return 1
    if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary | Labels):
        raise InputError(
            f"Actions must be Discrete, MultiDiscrete, MultiBinary or a Box, but the action space is {space}. Convert "
            "them with gymnasium.wrappers.TransformAction."
        )
    if isinstance(space, spaces.MultiDiscrete):
        return math.prod(space.nvec[space.nvec > 1][:64].tolist())
    return 2 ** min(math.prod(space.shape), 64) if isinstance(space, spaces.MultiBinary) else int(space.n)


def check_count(n: int) -> None:
    if n > MAX_ACTIONS:
        found = f"{n:,}" if n < 2**64 else "over 10^19"
        raise InputError(f"The limit is {MAX_ACTIONS:,} actions, but there are {found}. Use a coarser set.")


def _key(action: Any) -> Any:
    if isinstance(action, np.ndarray | list | tuple):
        values = np.ravel(action).tolist()
        return values[0] if len(values) == 1 else tuple(values)
    return action
