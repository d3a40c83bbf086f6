"""One step's values of continuous actions, and the search among those that the log supports in each state."""

import os
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, cast

import numpy as np

from offline_linrl._engine.backups.choice import ActionValues, Stage
from offline_linrl._engine.backups.search import Search, grid_at
from offline_linrl._engine.behavior.amounts import log_shares_at, rarities
from offline_linrl._engine.behavior.distributions import BIN_WIDTH, REACH, Histograms
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._runtime.cache import cached
from offline_linrl._util import Array
from offline_linrl._util.arrays import prefixed
from offline_linrl.agents._saving import distinct, pack_factors, unpack_factors
from offline_linrl.features._states import States


@dataclass(frozen=True, eq=False)
class AmountValues(ActionValues):
    """Q = φᵀw + centre. `noise` is the residuals' standard deviation."""

    centre: float
    noise: float

    @property
    def barrier(self) -> float:
        """A cost that no gain makes up for."""
        return 1e3 * (self.noise + self.high - self.low) + 1e-100

    def q(self, states: States) -> Array:
        return np.clip(states.predict(self.weights) + self.centre, self.low, self.high)

    def repeats(self) -> bool:
        return True

    def earlier(self, steps: int, drift: Any, low: float, high: float) -> "AmountValues":
        return replace(self, centre=self.centre + drift, low=self.low + drift, high=self.high + drift)


@dataclass(frozen=True, kw_only=True)
class Supported(Search):
    """Searches where at least `least_share` of the `logged` amounts lie. The other settings are a `Caution`'s."""

    logged: Behavior
    least_share: float
    radius: float = 0.0
    lean: float = 0.0
    softness: float = 0.0

    def region(self, states: States) -> tuple[Array, Array]:
        usual = usual_at(states, self.logged)
        return usual.centre, REACH * usual.scale

    def admits(self, states: States, options: States) -> Any:
        _, excess = rarities_at(options, self.logged, self.least_share, states)
        return excess == 0

    def scores(self, action_values: AmountValues, states: States, options: States) -> Array:
        """Q − radius·(standard error) − lean·σ·rarity, with a barrier against amounts that are too rare."""
        rarity, excess = rarities_at(options, self.logged, self.least_share, states)
        q = options.predict(action_values.weights)[0]
        noise = action_values.noise
        if self.radius:
            q -= self.radius * noise * options.design.width(action_values.factor)
        return np.asarray(q - self.lean * noise * rarity - action_values.barrier * excess)

    def values(self, action_values: AmountValues, states: States) -> Array:
        """The estimate for the amounts chosen, mixed with the logged ones' by `softness`."""
        options = grid_at(states, self)
        q = action_values.q(options)[0]
        if self.rounds:
            best = super().values(action_values, states)[0]
        else:
            chosen = self.scores(action_values, states, options).argmax(axis=1)
            best = q[np.arange(len(q)), chosen]
        if self.softness:
            as_logged = np.vecdot(q, _logged_weights(options, self.logged, self.least_share, states))
            best = best + self.softness * (as_logged - best)
        return np.asarray(best)[None]

    def densities(self, options: States) -> Array:
        """The behavior policy's density at each of the options."""
        usual = self.logged.at(options.rows, 0)
        shares = np.exp(log_shares_at(usual, usual.offsets(options.amounts)).sum(axis=-1))
        bin_volume = (BIN_WIDTH * usual.scale).prod(axis=1, keepdims=True)
        return np.asarray(shares * np.linalg.det(usual.mixing) / bin_volume)

    def arrays(self) -> dict[str, Array]:
        settings = np.array([self.least_share, self.radius, self.lean, self.softness])
        return prefixed("usual", self.logged.arrays()) | {"search": settings}


@cached()
def usual_at(states: States, logged: Behavior) -> Histograms:
    """The distribution of the logged amounts. Learned features have found it already."""
    return cast(Histograms, getattr(states.design, "usual", None) or logged.at(states.rows, 0))


@cached()
def rarities_at(options: States, logged: Behavior, least_share: float, states: States) -> tuple[Array, Array]:
    """By what power of e each option is rarer than the commonest amount, and rarer than is supported."""
    usual = usual_at(states, logged)
    offsets = getattr(options.design, "offsets", None)
    if offsets is None:
        offsets = usual.offsets(options.amounts)
    return rarities(usual, offsets, least_share)


@cached()
def _logged_weights(options: States, logged: Behavior, least_share: float, states: States) -> Array:
    """The behavior policy, as probabilities of the options."""
    rarity, _ = rarities_at(options, logged, least_share, states)
    weights = np.exp(-rarity) + 1e-30
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def pack(stages: Sequence[Stage]) -> dict[str, Array]:
    """A pass as the arrays of an agent file. Steps that share their weights are stored once."""
    values: list[AmountValues] = [stage.action_values for stage in stages]
    kept, index = distinct(values)
    scalars = np.array([(q.low, q.high, q.centre, q.noise) for q in values])
    arrays = {"weights": np.concatenate([q.weights for q in kept]), "weight_index": index, "scalars": scalars}
    return arrays | pack_factors([q.factor for q in values]) | cast(Supported, stages[0].choice).arrays()


def unpack(arrays: dict[str, Array], search: Supported) -> list[Stage]:
    tokens = [os.urandom(16) for _ in arrays["weights"]]  # Steps that share their weights share a token.
    stages = []
    for index, factor, scalars in zip(arrays["weight_index"], unpack_factors(arrays), arrays["scalars"], strict=True):
        low, high, centre, noise = scalars.tolist()
        weights = arrays["weights"][index][None]
        values = AmountValues(weights, factor, low=low, high=high, centre=centre, noise=noise, token=tokens[index])
        stages.append(Stage(values, search))
    return stages
