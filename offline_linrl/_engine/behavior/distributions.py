"""What a policy does at n states: a distribution over finite actions or over continuous ones, behind one interface."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._runtime.cache import cached_property
from offline_linrl._util import Array
from offline_linrl._util.arrays import draw

BINS, BIN_WIDTH = 29, 0.25  # Of a histogram, in standard deviations.
MIDDLES = (np.arange(BINS) - BINS // 2) * BIN_WIDTH
REACH = 3.0  # Standard deviations. No search goes beyond.


class Distribution(ABC):
    """`actions` are one for each state: (n,) indices, or (n, k) amounts. `options` are G for each state: (n, G, k)
    amounts, or None for all the finite actions.

    The scores are C functions z of the action, with mean 0 and variance about 1. A function f(a) = z(a)·c is given by
    its (n, C) coefficients c.
    """

    @property
    @abstractmethod
    def nbytes(self) -> int: ...

    @abstractmethod
    def log_density(self, actions: Array) -> Array:
        """The logarithm of each action's probability, or of its density."""

    @abstractmethod
    def log_densities(self, options: Any) -> Array:
        """The same, as (n, G)."""

    @abstractmethod
    def nearby(self, options: Any) -> Array:
        """The (n, G) shares of a state's rows that speak for each option."""

    @abstractmethod
    def mode(self) -> Array:
        """The usual actions."""

    @abstractmethod
    def closeness(self, options: Any) -> Array:
        """How well each option would stand in for the mode, as (n, G)."""

    @abstractmethod
    def draw(self, rng: np.random.Generator) -> Array: ...

    @abstractmethod
    def scores(self, actions: Array) -> Array:
        """z, as (n, C)."""

    @abstractmethod
    def function(self, coefficients: Array, options: Any) -> Array:
        """f, as (n, G)."""

    @abstractmethod
    def tilted(self, coefficients: Array, least_share: Array | float = 0.0) -> Self:
        """The distribution ∝ this one · exp(f), which has the highest mean of f for its divergence from this one.

        It leaves out what has under the (n, 1) least share, unless that is the commonest.
        """

    @abstractmethod
    def information(self) -> float:
        """The mutual information of the n states and the action, in nats."""


def _tilt(shares: Array, exponents: Array, least_share: Array | float) -> Array:
    """shares·exp(exponents), normalised along the last axis. Shares under the least become 0, but for the largest."""
    kept = shares >= np.minimum(least_share, shares.max(axis=-1, keepdims=True))
    exponents = np.where(kept, exponents, -np.inf)
    exponents -= exponents.max(axis=-1, keepdims=True)
    tilted: Array = shares * np.exp(exponents, out=exponents)
    tilted /= tilted.sum(axis=-1, keepdims=True)
    return tilted


@dataclass(frozen=True)
class Categorical(Distribution):
    probabilities: Array  # (n, A)

    @property
    def nbytes(self) -> int:
        return 2 * self.probabilities.nbytes

    def log_density(self, actions: Array) -> Array:
        return np.asarray(np.log(self.probabilities[np.arange(len(actions)), actions] + 1e-300))

    def log_densities(self, options: None) -> Array:
        return np.asarray(np.log(self.probabilities + 1e-300))

    def nearby(self, options: None) -> Array:
        return self.probabilities

    def closeness(self, options: None) -> Array:
        return self.probabilities

    def mode(self) -> Array:
        return np.asarray(self.probabilities.argmax(axis=1))

    def draw(self, rng: np.random.Generator) -> Array:
        return draw(self.probabilities, np.arange(len(self.probabilities)), rng)

    @cached_property
    def _score_scales(self) -> Array:
        """1/√p, but fading to 0 for the rarest actions, whose coefficients are those of other states."""
        rare = tuning.RARE_SHARE / self._n_actions
        return np.asarray(np.sqrt(self.probabilities) / (self.probabilities + rare))

    @property
    def _n_actions(self) -> int:
        return int(self.probabilities.shape[1])

    def scores(self, actions: Array) -> Array:
        one_hot = actions[:, None] == np.arange(self._n_actions)
        return np.asarray((one_hot - self.probabilities) * self._score_scales)

    def function(self, coefficients: Array, options: None) -> Array:
        values = coefficients * self._score_scales
        return np.asarray(values - np.vecdot(values, self.probabilities)[:, None])

    def tilted(self, coefficients: Array, least_share: Array | float = 0.0) -> Self:
        return type(self)(_tilt(self.probabilities, self.function(coefficients, None), least_share + 1e-300))

    def information(self) -> float:
        is_possible = self.probabilities > 0  # Masks are no choice of the policy's.
        marginal = self.probabilities.mean(axis=0) * is_possible
        marginal /= marginal.sum(axis=1, keepdims=True)
        log_ratios = np.log((self.probabilities + 1e-300) / (marginal + 1e-300))
        return float(np.vecdot(self.probabilities, log_ratios).mean())


def bins_of(offsets: Array) -> Array:
    return np.asarray(np.clip(np.round(offsets / BIN_WIDTH) + BINS // 2, 0, BINS - 1), np.intp)


def polynomials(offsets: Array) -> Array:
    """The first two Hermite polynomials, on a new last axis: a slope and a curvature."""
    offsets = np.clip(offsets, MIDDLES[0], MIDDLES[-1])
    return np.stack([offsets, (offsets**2 - 1) / np.sqrt(2)], axis=-1)


AT_MIDDLES = polynomials(MIDDLES).T.astype(np.float32)


@dataclass(frozen=True)
class Histograms(Distribution):
    """An action's k offsets are its distances from the `centre`, over the `scale`, with correlations undone. They are
    independent, and each has a histogram."""

    centre: Array  # (n, k)
    scale: Array  # (n, k)
    mixing: Array  # (k, k), and its inverse.
    unmixing: Array
    shares: Array  # (n, k, BINS)

    @property
    def nbytes(self) -> int:
        return self.shares.nbytes + 2 * self.centre.nbytes

    def offsets(self, amounts: Array, states: Array | slice = slice(None)) -> Array:
        """Of (n, G, k) amounts."""
        return np.asarray((amounts - self.centre[states, None]) / self.scale[states, None] @ self.mixing)

    @cached_property
    def log_shares(self) -> Array:
        return np.log(self.shares + 1e-30, order="C")

    def amounts(self, offsets: Array) -> Array:
        """Of (n, k) offsets."""
        return np.asarray(self.centre + self.scale * (offsets @ self.unmixing))

    def share_below(self, offsets: Array) -> Array:
        """The distribution function of each of the (n, k) offsets."""
        filled = np.clip((offsets[..., None] - MIDDLES) / BIN_WIDTH + 0.5, 0, 1)
        return np.asarray(np.vecdot(filled, self.shares))

    def _shares_of(self, options: Array) -> Array:
        """Of the (n, k, G) bins in which the options lie."""
        return np.take_along_axis(self.shares, bins_of(self.offsets(options)).swapaxes(1, 2), axis=-1)

    def log_density(self, actions: Array) -> Array:
        return self.log_densities(actions[:, None])[:, 0]

    def log_densities(self, options: Array) -> Array:
        by_offset = np.log(self._shares_of(options) / (BIN_WIDTH * self.scale[..., None]) + 1e-300)
        return np.asarray(by_offset.sum(axis=1) + np.linalg.slogdet(self.mixing).logabsdet)

    def nearby(self, options: Array) -> Array:
        return np.asarray((self._shares_of(options) / self.shares.max(axis=-1, keepdims=True)).min(axis=1))

    def closeness(self, options: Array) -> Array:
        return np.asarray(-np.square((options - self.mode()[:, None]) / self.scale[:, None]).sum(axis=-1))

    def mode(self) -> Array:
        """The median of the common offsets. It is steadier than the highest bin, and never in a gap between habits."""
        common = self.shares >= tuning.RARE_SHARE * self.shares.max(axis=-1, keepdims=True)
        return self.amounts(_quantiles(self.shares * common, 0.5))

    def draw(self, rng: np.random.Generator) -> Array:
        return self.amounts(_quantiles(self.shares, rng.random((*self.centre.shape, 1))))

    def scores(self, actions: Array) -> Array:
        return polynomials(self.offsets(actions[:, None])[:, 0]).reshape(len(actions), -1)

    def function(self, coefficients: Array, options: Array) -> Array:
        scores = polynomials(self.offsets(options)).reshape(*options.shape[:2], -1)
        return np.asarray(np.vecdot(scores, coefficients[:, None]))

    def tilted(self, coefficients: Array, least_share: Array | float = 0.0) -> Self:
        """Bins that the log hardly has are always left out."""
        exponents = (coefficients.reshape(-1, 2).astype(np.float32) @ AT_MIDDLES).reshape(self.shares.shape)
        least = np.maximum(least_share, tuning.SUPPORTED_SHARE, dtype=np.float32)[..., None]
        return replace(self, shares=_tilt(self.shares, exponents, least))

    def information(self) -> float:
        """As if all were normal."""
        overall = np.sqrt(self.centre.var(axis=0) + np.square(self.scale).mean(axis=0))
        return float(np.log(overall / self.scale).sum(axis=1).mean())


def _quantiles(shares: Array, level: Array | float) -> Array:
    """Of histograms along the last axis, which are even within a bin."""
    reached = shares.cumsum(axis=-1)
    missing = level * reached[..., -1:] - (reached - shares)
    filled = np.minimum(np.maximum(missing / (shares + 1e-30), 0), 1)
    return np.asarray((filled.sum(axis=-1) - BINS / 2) * BIN_WIDTH)
