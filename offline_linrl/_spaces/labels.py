"""A space of named things."""

from collections.abc import Iterable
from functools import cached_property
from itertools import repeat
from typing import Any

import gymnasium as gym
import numpy as np

from offline_linrl._spaces.spellings import Spellings
from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import show


def _numbers_before_words(label: Any) -> tuple[int, float, str]:
    return (0, label, "") if isinstance(label, int | float) else (1, 0, str(label))


class Labels(gym.Space[Any]):
    """A finite set of words or numbers, such as the actions or the categories found in a log."""

    def __init__(self, labels: Iterable[Any]) -> None:
        super().__init__(shape=(), dtype=None)
        self.labels = tuple(label.item() if isinstance(label, np.generic) else label for label in labels)
        if not all(isinstance(label, str | int | float) and label == label for label in self.labels):
            raise InputError(f"Labels must be words or numbers, none missing, but are {show(self.labels)}.")
        self.position = {label: index for index, label in enumerate(self.labels)}
        self.n = len(self.labels)
        if not self.n or len(self.position) < self.n:
            raise InputError(f"Labels must be distinct, and at least one, but are {show(self.labels)}.")

    @classmethod
    def found_in(cls, values: Any) -> "Labels":
        """The distinct values, sorted, numbers before words."""
        distinct = set(np.asarray(values, dtype=object).ravel().tolist())
        return cls(sorted(distinct, key=_numbers_before_words))

    def indices(self, values: Any) -> Array:
        """The position of each value, and -1 for any that is no label."""
        items = np.asarray(values, dtype=object).ravel().tolist()
        return np.fromiter(map(self.position.get, items, repeat(-1)), np.int64, len(items))

    @cached_property
    def spellings(self) -> Spellings:
        return Spellings(self.labels)

    def array(self) -> Array:
        mixed = len({type(label) for label in self.labels}) > 1 or isinstance(self.labels[0], str)
        return np.array(self.labels, dtype=object if mixed else None)

    @property
    def is_np_flattenable(self) -> bool:
        return False

    def sample(self, mask: Any = None, probability: Any = None) -> Any:
        return self.labels[self.np_random.integers(self.n)]

    def contains(self, x: Any) -> bool:
        return np.isscalar(x) and x in self.position

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Labels) and self.labels == other.labels

    def __repr__(self) -> str:
        return f"Labels({show(list(self.labels))})"


class Texts(Labels):
    """The free texts in one of a log's columns. Any other is as good as these, since its words are what counts."""

    def contains(self, x: Any) -> bool:
        return isinstance(x, str)

    def __repr__(self) -> str:
        return "Texts()"
