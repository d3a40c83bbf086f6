"""One player's actions, finite or continuous, behind one interface."""

import math
from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any, ClassVar

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces.codec import Codec
from offline_linrl._spaces.labels import Labels
from offline_linrl._spaces.spellings import Spellings
from offline_linrl._util import Array, InputError
from offline_linrl._util.arrays import standardised
from offline_linrl._util.checks import MAX_ACTIONS, numeric, show
from offline_linrl._util.text import parse_value

_MOST_FLAGS = 16


class ActionSpace(ABC):
    """An action has two forms. Users see a member of `space`. Datasets and agents hold its index: a number from 0 if
    the space is finite, and else its k amounts.

    Attributes
    ----------
    n, labels
        The number of actions and each one as the user knows it. Amounts count as one action, with no labels.
    shape, dtype
        Of an index.
    highest_chance
        Of a logged action: 1 for a probability, and no bound for a density.
    format_version
        The lowest of a file that can hold such actions.
    """

    space: Any
    n: int
    labels: list[Any]
    shape: tuple[int, ...]
    dtype: ClassVar[type]
    highest_chance: ClassVar[float]
    format_version: ClassVar[int]

    def empty(self, count: int) -> Array:
        """Room for so many indices."""
        return np.empty((count, *self.shape), self.dtype)

    def is_like(self, other: "ActionSpace") -> bool:
        """Whether both are finite, or both have as many amounts."""
        return self.shape == other.shape

    @abstractmethod
    def index(self, action: Any) -> Any:
        """The index of one member of the space."""

    @abstractmethod
    def named(self, action: Any) -> Any:
        """The index of an action that may be written as text."""

    @abstractmethod
    def indices(self, actions: Any) -> Array:
        """The indices of a sequence of members."""

    @abstractmethod
    def member(self, index: Any) -> Any:
        """The member of the space that has this index."""

    @abstractmethod
    def members(self, indices: Array) -> Array:
        """The members that have these indices."""

    @abstractmethod
    def clip(self, indices: Array) -> Array:
        """The nearest indices that belong to the space."""

    @abstractmethod
    def some(self, count: int) -> Array:
        """Indices from all over the space."""

    @abstractmethod
    def flattened(self, indices: Array) -> Array:
        """The actions as the rows of the space's `Codec`."""

    @abstractmethod
    def as_targets(self, indices: Array, allowed: Array | None) -> Array:
        """(n, C) columns of about one size that tell the actions apart, for a regression."""

    @abstractmethod
    def numbers_and_amounts(self, indices: Array) -> tuple[Array, Array]:
        """Each action's number among the `n`, and its amounts, which are empty if it has none."""

    @abstractmethod
    def unit_of_change(self, logged: Array) -> Any:
        """Divides the differences between two decisions, so that their sum is 1 for another action, or for amounts
        that each move by a logged standard deviation."""

    @abstractmethod
    def require_list(self, need: str, remedy: str) -> None:
        """Raise an error with these two sentences unless the actions are finite."""

    @abstractmethod
    def also_called(self, names: Any) -> None:
        """Accept these names for the actions, in their order."""

    @abstractmethod
    def check_maskable(self, masks: Any) -> None:
        """Raise an error unless such actions can have masks."""


class Actions(ActionSpace):
    """A finite space."""

    shape = ()
    dtype = np.intp
    highest_chance = 1 + 1e-9
    format_version = 1

    def __init__(self, space: Space[Any]) -> None:
        self.space = space
        self.n = count_actions(space)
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

    def find_spelled(self, action: Any) -> int:
        """The index of an action that may be written in another way, or -1."""
        index = self.find(action)
        if index >= 0 or not (self.array.ndim == 1 and np.isscalar(action)):
            return index
        return self.find(self._spellings.find(action))

    @cached_property
    def _spellings(self) -> Spellings:
        return Spellings(self.labels)

    def named(self, action: Any) -> int:
        index = self.find_spelled(action)
        if index < 0 and self.array.ndim > 1:  # An action of several parts, as NumPy prints it.
            index = next((i for i, label in enumerate(self.labels) if str(label) == str(action).strip()), -1)
        return index if index >= 0 else self.index(action)

    def also_called(self, names: Any) -> None:
        self._position = {name: index for index, name in enumerate(list(names)[: self.n])} | self._position

    def indices(self, actions: Any) -> Array:
        return self._codec.index(self._codec.encode_each(actions, "actions"))

    def member(self, index: Any) -> Any:
        return self.labels[index]

    def members(self, indices: Array) -> Array:
        return np.asarray(self.array[indices])

    def clip(self, indices: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(indices, 0), self.n - 1))

    def some(self, count: int) -> Array:
        return np.linspace(0, self.n - 1, count).astype(np.intp)

    def flattened(self, indices: Array) -> Array:
        return np.asarray(self._codec.listed()[indices])

    def numbers_and_amounts(self, indices: Array) -> tuple[Array, Array]:
        return indices, indices[:0]

    def unit_of_change(self, logged: Array) -> Any:
        return 2

    def require_list(self, need: str, remedy: str) -> None:
        pass

    def check_maskable(self, masks: Any) -> None:
        pass

    def as_targets(self, indices: Array, allowed: Array | None) -> Array:
        """A flag for each of the commonest, less its chance under a uniform choice."""
        common = np.argsort(-np.bincount(indices, minlength=self.n), kind="stable")[:_MOST_FLAGS]
        flags: Array = (indices[:, None] == common).astype(np.float64)
        return flags if allowed is None else flags - allowed[:, common] / allowed.sum(axis=1, keepdims=True)


class Amounts(ActionSpace):
    """A Box of k numbers. If they are `whole`, any others stand for the nearest."""

    dtype = np.float64
    highest_chance = np.inf
    format_version = 2

    def __init__(self, space: Any) -> None:
        self.space = space
        self.n = 1
        self.k = math.prod(space.shape)
        if not self.k:
            raise InputError(f"An action needs at least one amount, but {space} has none. Give the space a shape.")
        self.labels = []
        self.shape = (self.k,)
        self.whole = space.dtype.kind in "iub"
        self.low, self.high = (end.astype(np.float64).ravel() for end in (space.low, space.high))

    def member(self, index: Any) -> Any:
        return self.members(index[None])[0, ...]

    def members(self, indices: Array) -> Array:
        amounts = np.round(indices) if self.whole else indices
        return np.asarray(self.clip(amounts), self.space.dtype).reshape(len(indices), *self.space.shape)

    def clip(self, indices: Array) -> Array:
        return np.asarray(np.minimum(np.maximum(indices, self.low), self.high))

    def read(self, actions: Any, name: str = "actions") -> Array:
        """Any number of actions as (n, k) amounts."""
        amounts = numeric(name, actions)
        has_other_rows = amounts.ndim > 1 and amounts.size not in (self.k, self.k * len(amounts))
        if amounts.size % self.k or not amounts.size or has_other_rows:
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
        beyond = ~np.isclose(amounts, self.clip(amounts), rtol=1e-6, atol=0).all(axis=1)
        if beyond.any():
            raise InputError(
                f"actions must lie in {self.space}, but row {beyond.argmax()} is {show(amounts[beyond][0])}. Widen "
                "the space."
            )
        return self.clip(amounts)

    def some(self, count: int) -> Array:
        ends = np.array([self.low, self.high])
        low, high = self.clip(np.where(np.isinf(ends), np.sign(ends), ends))
        return np.linspace(low, high, count)

    def flattened(self, indices: Array) -> Array:
        return indices

    def named(self, action: Any) -> Any:
        return self.index(parse_value(action) if isinstance(action, str) else action)

    def numbers_and_amounts(self, indices: Array) -> tuple[Array, Array]:
        return np.zeros(len(indices), np.intp), indices

    def unit_of_change(self, logged: Array) -> Any:
        return (logged.std(axis=0) + 1e-30) * self.k

    def require_list(self, need: str, remedy: str) -> None:
        raise InputError(f"{need}, but these are amounts: {self.space}. {remedy}")

    def also_called(self, names: Any) -> None:
        pass

    def check_maskable(self, masks: Any) -> None:
        raise InputError(f"Amounts have no action masks, but found {show(masks)}. Leave them out.")

    def as_targets(self, indices: Array, allowed: Array | None) -> Array:
        return standardised(indices)

    def require_bounds(self, purpose: str) -> None:
        if not np.isfinite(self.high - self.low).all():
            raise InputError(
                f"{purpose} needs bounded amounts, but the action space is {self.space}. Declare bounds, or take off "
                "a wrapper such as ClipAction that removes them."
            )


def count_actions(space: Space[Any]) -> int:
    """The number of actions in a space, with 1 for a Box. It is exact up to far beyond the limit."""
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
        count = f"{n:,}" if n < 2**64 else "over 10^19"
        raise InputError(f"The limit is {MAX_ACTIONS:,} actions, but there are {count}. Use a coarser set.")


def _key(action: Any) -> Any:
    """An action in a form that can be hashed."""
    if isinstance(action, np.ndarray | list | tuple):
        values = np.ravel(action).tolist()
        return values[0] if len(values) == 1 else tuple(values)
    return action
