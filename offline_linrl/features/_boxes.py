"""The leaves of trees as features: each is a box of the inputs, and its feature says whether they lie in it."""

from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from offline_linrl._util import Array
from offline_linrl.features._tuning import LEAF_DEPTH


class Condition(NamedTuple):
    """Holds for inputs z if sign·z[input] > threshold."""

    input: int
    sign: float
    threshold: float


Leaf: TypeAlias = tuple[Condition, ...]


class Boxes(NamedTuple):
    """The leaves' conditions as (leaves, LEAF_DEPTH) arrays, and the value that each one's feature has inside it."""

    inputs: Array
    signs: Array
    thresholds: Array
    heights: Array

    @classmethod
    def of(cls, leaves: Sequence[Leaf], heights: Sequence[float]) -> "Boxes":
        always = Condition(input=0, sign=0.0, threshold=-1.0)
        padded = np.array([[*leaf] + [always] * (LEAF_DEPTH - len(leaf)) for leaf in leaves])
        by_field = padded.reshape(-1, LEAF_DEPTH, len(Condition._fields)).transpose(2, 0, 1)
        inputs, signs, thresholds = by_field.copy()
        return cls(inputs.astype(np.int64), signs, thresholds, np.asarray(heights, np.float64))

    @property
    def size(self) -> int:
        return len(self.heights)

    def times(self, factor: float) -> "Boxes":
        """With each feature multiplied. A factor of 0 leaves none."""
        return self._replace(heights=factor * self.heights) if factor else NO_BOXES

    def as_flags(self) -> "Boxes":
        return self._replace(heights=np.ones(self.size))

    def __call__(self, inputs: Array) -> Array:
        inside = (inputs[:, self.inputs] * self.signs > self.thresholds).all(axis=-1)
        return np.asarray(inside * self.heights)


NO_BOXES = Boxes.of([], [])


class Weights(NamedTuple):
    kernel: float
    leaves: float


def weights_for(share: float) -> Weights:
    """Of a kernel and of the leaves that have this share beside it. The larger is 1."""
    larger = max(share, 1 - share)
    return Weights(kernel=(1 - share) / larger, leaves=share / larger)
