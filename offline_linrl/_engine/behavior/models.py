"""Models of the behavior policy: from states and steps to a distribution over the actions."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine.behavior.distributions import Categorical, Histograms
from offline_linrl._runtime.cache import Identified, cached, cached_property
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.arrays import prefixed, row_keys, scramble
from offline_linrl.features._landmarks import Landmarks
from offline_linrl.features._states import States
from offline_linrl.solvers._logistic import softmax

LEVELS = "all", "state", "step"


class Behavior(Identified, ABC):
    format_version = 3  # The lowest of an agent file that can hold it.

    @abstractmethod
    def at(self, states: Array, steps: Any, allowed: Array | None = None) -> Any:
        """The `Distribution` at (n, width) states. `steps` is one step or n, and `allowed` flags the legal actions."""

    @abstractmethod
    def arrays(self) -> dict[str, Array]:
        """As files hold it."""

    @property
    @abstractmethod
    def timed(self) -> bool:
        """Whether it depends on the step."""


@cached(keep=2)
def behavior_at(states: States, behavior: Behavior, step: int = 0) -> Any:
    return behavior.at(states.rows, step, states.allowed)


@dataclass(frozen=True, eq=False)
class _OnLandmarks(Behavior):
    """Weights have a row for each feature, or a single row if the log shows no sign of looking at the state."""

    features: Landmarks
    weights: Array

    @property
    def timed(self) -> bool:
        return bool(self.features.inputs.horizon) and len(self.weights) > 1

    def arrays(self) -> dict[str, Array]:
        return self.features._arrays() | {"weights": self.weights}


class Softmax(_OnLandmarks):
    """For finite actions. The weights give each one's logit."""

    def at(self, states: Array, steps: Any, allowed: Array | None = None) -> Categorical:
        return Categorical(softmax(self.features.predict(states, steps, self.weights), allowed))


@dataclass(frozen=True, eq=False)
class LocationScale(_OnLandmarks):
    """For k continuous actions. The weights give k centres, and then k scales.

    A histogram's shape changes with its centre, as when noise is clipped at a bound. So there is one at each of a few
    evenly spaced `knots`, and straight lines between them.
    """

    least_scales: Array  # (k,)
    mixing: Array  # (k, k)
    knots: Array  # (k, knots)
    shares: Array  # (k, knots, BINS)

    @cached_property
    def unmixing(self) -> Array:
        return np.asarray(np.linalg.inv(self.mixing))

    def at(self, states: Array, steps: Any, allowed: Array | None = None) -> Histograms:
        k = len(self.mixing)
        predicted = self.features.predict(states, steps, self.weights)
        centre = predicted[:, :k]
        scale = np.maximum(predicted[:, k:], self.least_scales)
        shares = nearness(centre, self.knots).astype(self.shares.dtype) @ self.shares
        return Histograms(centre, scale, self.mixing, self.unmixing, np.ascontiguousarray(shares.swapaxes(0, 1)))

    def arrays(self) -> dict[str, Array]:
        stored = {"least_scales": self.least_scales, "mixing": self.mixing, "knots": self.knots, "shares": self.shares}
        return super().arrays() | stored


def nearness(centre: Array, knots: Array) -> Array:
    """The (k, n, knots) weights of straight lines between evenly spaced knots, at (n, k) centres."""
    clipped = np.minimum(np.maximum(centre.T, knots[:, :1]), knots[:, -1:])
    spacing = knots[:, 1:2] - knots[:, :1]
    return np.asarray(np.maximum(1 - np.abs(clipped[..., None] - knots[:, None]) / spacing[..., None], 0))


class Tally(NamedTuple):
    """How often each action was taken in each group of decisions, and the `pull`, in rows, to a coarser estimate."""

    keys: Array
    counts: Array
    pull: Array

    def refine(self, coarse: Array, keys: Array, legal: Array) -> Array:
        """(counts + pull·coarse) / (total + pull), as (n, A). A group that was never seen keeps the coarse ones."""
        place = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        is_known = self.keys[place] == keys
        counts = self.counts[place] * legal * is_known[:, None]
        return np.asarray((counts + self.pull * coarse) / (counts.sum(axis=1, keepdims=True) + self.pull))


def group_keys(states: Array, steps: Any) -> dict[str, Array]:
    """Groups of decisions, each finer than the last: all of them, those in one state, and those at one step too."""
    keys = row_keys(states)
    return {"all": np.zeros_like(keys), "state": keys, "step": scramble(keys ^ np.asarray(steps, np.uint64))}


@dataclass(frozen=True, eq=False)
class Frequencies(Behavior):
    """For states that recur."""

    tallies: dict[str, Tally]
    n_actions: int
    format_version = 2

    @property
    def timed(self) -> bool:
        return "step" in self.tallies

    def at(self, states: Array, steps: Any, allowed: Array | None = None) -> Categorical:
        legal = np.ones((len(states), self.n_actions), bool) if allowed is None else allowed
        chances = legal / legal.sum(axis=1, keepdims=True)
        keys = group_keys(states, steps)
        for level, tally in self.tallies.items():
            chances = tally.refine(chances, keys[level], legal)
        return Categorical(chances)

    def arrays(self) -> dict[str, Array]:
        arrays: dict[str, Array] = {}
        for level, tally in self.tallies.items():
            arrays |= prefixed(level, tally._asdict())
        return arrays


def restore_behavior(arrays: dict[str, Array], spaces: Spaces) -> Behavior:
    if "weights" not in arrays:
        levels = (level for level in LEVELS if f"{level}_keys" in arrays)
        tallies = {level: Tally(*(arrays[f"{level}_{name}"] for name in Tally._fields)) for level in levels}
        return Frequencies(tallies, spaces.n_actions)
    features = Landmarks()._fit(spaces, arrays, checked=False)
    if "mixing" in arrays:
        return LocationScale(
            features,
            weights=arrays["weights"],
            least_scales=arrays["least_scales"],
            mixing=arrays["mixing"],
            knots=arrays["knots"],
            shares=arrays["shares"],
        )
    return Softmax(features, arrays["weights"])
