"""A state's columns as the inputs of learned features."""

from typing import Any, NamedTuple

import numpy as np

from offline_linrl._spaces import Codec, Labels
from offline_linrl._spaces.encoders import Categories, Numbers
from offline_linrl._spaces.encoders.picture import Component
from offline_linrl._util import Array
from offline_linrl._util.arrays import prefixed, within
from offline_linrl.features._tuning import MAX_LEVELS


def named_columns(codec: Codec) -> Array:
    """Flags of the columns that hold categories."""
    named: Array = (codec.levels > 0) & (codec.levels <= MAX_LEVELS)
    for leaf in codec.leaves:
        named[leaf.columns] |= isinstance(leaf.space, Labels)
    return named


def category_columns(codec: Codec) -> Array:
    """Those of them that are read as such: a free text's words have columns of their own."""
    return np.setdiff1d(np.flatnonzero(named_columns(codec)), codec.texts)


def _few_valued(states: Array, columns: Array) -> Array:
    """Those of the columns that have more than two values, but few."""
    return np.array([column for column in columns if 2 < len(np.unique(states[:, column])) <= MAX_LEVELS], np.intp)


def _first_weights(codec: Codec) -> Array:
    """Each column's weight before any metric is learned."""
    weights = [Component.weight if isinstance(leaf.space, Component) else 1.0 for leaf in codec.leaves]
    return np.repeat(weights, [leaf.size for leaf in codec.leaves])


class Inputs(NamedTuple):
    """Integers with few values may be counts or codes, so they enter both as numbers and as categories."""

    numbers: Numbers
    categories: Categories

    @classmethod
    def fitted(cls, codec: Codec, states: Array, compress: bool = True) -> "Inputs":
        named = named_columns(codec)
        categories = np.union1d(category_columns(codec), _few_valued(states, np.flatnonzero(codec.integers)))
        numbers = Numbers.fitted(states, np.flatnonzero(~named), compress).weighted(_first_weights(codec))
        return cls(numbers, Categories.fitted(states, categories))

    @classmethod
    def restore(cls, arrays: dict[str, Array]) -> "Inputs":
        stored = within("inputs", arrays)
        return cls(
            Numbers(columns=stored["numbers"], scales=stored["scales"]),
            Categories(pairs=stored["categories"], spreads=stored["spreads"]),
        )

    def arrays(self) -> dict[str, Array]:
        stored = {
            "numbers": self.numbers.columns,
            "scales": self.numbers.scales,
            "categories": self.categories.pairs,
            "spreads": self.categories.spreads,
        }
        return prefixed("inputs", stored)

    @property
    def columns(self) -> Array:
        """The column that each input comes from."""
        return np.concatenate([self.numbers.columns, self.categories.columns])

    def ids(self, codec: Codec) -> Array:
        """The columns of categories that are nearly all too rare to be inputs."""
        n_inputs = np.bincount(self.columns, minlength=codec.width)
        is_mostly_rare = 10 * n_inputs < codec.levels
        return np.flatnonzero(named_columns(codec) & (codec.levels > MAX_LEVELS) & is_mostly_rare)

    def __call__(self, states: Array, precision: Any = np.float64) -> Array:
        numbers = self.numbers(states) if precision == np.float64 else self.numbers.in_single_precision(states)
        if not len(self.categories.pairs):
            return numbers
        return np.hstack([numbers, self.categories(states)], dtype=precision)
