"""What every form of design offers, and how its values are laid out."""

from abc import ABC, abstractmethod

import numpy as np

from offline_linrl._util import Array
from offline_linrl.features._designs.factor import Factor

CACHE_FLOATS = 2**16  # Features are made in pieces of about this size, which stay in the processor's cache.
LARGE_GRAM = 2**20  # Numbers in the Gram matrices, from which it pays to keep them small or to do without.


def by_action(values: Array) -> Array:
    """The same (..., n, A) values, with each action's in one piece of memory, as designs give them.

    Arithmetic on arrays that are all laid out so runs along the n states, and not along a few actions.
    """
    return np.ascontiguousarray(values.mT).mT


def at_pairs(values: Array, states: Array, actions: Array) -> Array:
    """values[..., states, actions], which is fast for (..., n, A) values that are laid out `by_action`."""
    if not values.mT.flags.c_contiguous:
        return np.asarray(values[..., states, actions])
    in_one_row = values.mT.reshape(*values.shape[:-2], -1)
    return np.asarray(in_one_row.take(actions * values.shape[-2] + states, axis=-1))


def over_actions(values: Array, probabilities: Array) -> Array:
    """The mean of (..., n, A) values under the probabilities, as (..., n)."""
    return np.asarray(np.einsum("...a,...a->...", values, probabilities))


class Pairs(ABC):
    """The features φ of p state-action pairs."""

    nbytes = 0

    @abstractmethod
    def gram(self, weights: Array) -> Array:
        """Σ weight·φφᵀ, from (p,) weights."""

    @abstractmethod
    def moments(self, targets: Array) -> Array:
        """Σ target·φ: (C, p) to (C, d)."""

    @abstractmethod
    def predict(self, weights: Array) -> Array:
        """φᵀw: (C, d) to (C, p)."""


class Design(ABC):
    """The features φ of all A actions at n states."""

    nbytes = 0

    @abstractmethod
    def pairs(self, states: Array, actions: Array) -> Pairs:
        """Chosen distinct pairs, by the index of the state and of the action."""

    @abstractmethod
    def predict(self, weights: Array) -> Array:
        """φᵀw: (C, d) to (C, n, A)."""

    @abstractmethod
    def moments(self, targets: Array) -> Array:
        """Σ target·φ: (C, n, A) to (C, d)."""

    @abstractmethod
    def width(self, factor: Factor) -> Array:
        """sqrt(φᵀΣ⁻¹φ), of shape (n, A)."""

    @abstractmethod
    def norms(self) -> Array:
        """φᵀφ, of a shape that broadcasts to (n, A)."""

    def predict_with_width(self, weights: Array, factor: Factor) -> tuple[Array, Array]:
        return self.predict(weights), self.width(factor)

    def average(self, weights: Array, probabilities: Array) -> Array:
        """Σ probability·φᵀw over the actions: (C, d) and (C, n, A) to (C, n)."""
        return over_actions(self.predict(weights), probabilities)
