"""One player's actions, to and from indices."""

import math
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces.codec import Codec
from offline_linrl._spaces.labels import Labels
from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import MAX_ACTIONS, show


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

    def indices(self, actions: Any) -> Array:
        return self._codec.index(self._codec.encode_each(actions, "actions"))


def count_actions(space: Space[Any]) -> int:
    """Exact up to far beyond the limit."""
    if not isinstance(space, spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary | Labels):
        raise InputError(
            f"Actions must be discrete, but the action space is {space}. For continuous actions, wrap "
            "the environment in gymnasium.wrappers.DiscretizeAction."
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
