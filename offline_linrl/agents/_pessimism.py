"""Pessimistic value iteration as the paper has it, and its two estimates of the variance.

The paper's rewards lie in [0, 1]. Here rewards keep their units: the radius is multiplied by the problem's
scale and variances are divided by its square, which is the same as dividing the rewards by it.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TypeAlias
from uuid import UUID, uuid4

import numpy as np

from offline_linrl._arrays import Array
from offline_linrl.agents._backward import (
    Stage,
    backward_pass,
    bellman_targets,
    next_values,
    pack_factors,
    regress,
    unpack_factors,
)
from offline_linrl.agents._blocks import Block
from offline_linrl.agents._decisions import greedy, served, state_values, strategy
from offline_linrl.agents._problem import Problem
from offline_linrl.agents._source import Source
from offline_linrl.features._designs import Factor
from offline_linrl.features._states import States

# From a step and the estimate of the step after it, to a function that gives a block's σ².
Variance: TypeAlias = Callable[[int, Stage | None], Callable[[Block], Array]]


@dataclass(frozen=True, eq=False)
class BoundedQ:
    """Q = clip(φᵀw + bonus·sqrt(φᵀΣ⁻¹φ), low, high), where the bonus is −β for a lower bound.

    Attributes
    ----------
    unsupported : float
        The value of a pair about which the data says nothing at all, or NaN to leave it to the formula. The
        ridge gives such a pair 0, which is the worst value only if no reward is negative.
    """

    side: int
    weights: Array
    factor: Factor
    bonus: float
    low: float
    high: float
    unsupported: float
    token: UUID = field(default_factory=uuid4)

    def _evaluate(self, states: States) -> tuple[Array, Array, Array]:
        """Q, its unclipped value and the width."""
        mean, width = states.design.predict_with_width(self.weights, self.factor)
        raw = mean + self.bonus * width
        q = np.minimum(np.maximum(raw, self.low), self.high)
        if self.unsupported == self.unsupported:
            q = np.where(states.unsupported(self.factor, width), self.unsupported, q)
        return q, raw, width

    def q(self, states: States) -> Array:
        """Q, of shape (1, n, A)."""
        if not self.bonus and self.unsupported != self.unsupported:
            return np.clip(states.design.predict(self.weights), self.low, self.high)
        return self._evaluate(states)[0]

    def unclipped(self, states: States) -> Array:
        return self._evaluate(states)[1]

    def values(self, states: States) -> Array:
        return state_values(self.q(states), states)

    def policy(self, states: States) -> Array:
        """The (1, n, own actions) equilibrium strategies of the player that this pass serves."""
        q, raw, _ = self._evaluate(states)
        return strategy(q[0], raw[0], states, served(states.spaces, self.side))[None]

    def choices(self, states: States) -> Array:
        """The greedy actions, (1, n). Ties go to an action with any support, then to the larger unclipped value."""
        q, raw, width = self._evaluate(states)
        supported = ~states.unsupported(self.factor, width)[None]
        return greedy(states.allowed, q, supported.astype(np.float64), raw)


def pessimistic_pass(
    problem: Problem, source: Source, side: int, radius: float, ridge: float, variance: Variance | None = None
) -> list[BoundedQ]:
    """Regress, subtract the bonus (side -1) or add it (side +1), and clip. σ² is 1 unless `variance` is given."""

    def backup(step: int, following: BoundedQ | None) -> BoundedQ:
        variances = None if variance is None else variance(step, following)
        weights, factor = regress(source, step, ridge, bellman_targets(following, problem.discount), variances)
        low, high = problem.bounds(step)
        # With rewards of one sign, a game keeps the paper's formula, and swapping the players mirrors it.
        guarded = low < 0 < high if problem.spaces.game else low < 0
        unsupported = (low if side < 0 else high) if guarded else np.nan
        return BoundedQ(side, weights, factor, side * radius * problem.scale, low, high, unsupported)

    return backward_pass(problem.horizon, backup)


def variance_of(problem: Problem, source: Source, ridge: float, offset: float) -> Variance:
    """σ² = max(1, clip(φᵀb₂, 0, H²) − clip(φᵀb₁, 0, H)² − offset), from regressions of V(x′) and its square."""
    scale, discount, horizon = problem.scale, problem.discount, problem.horizon
    low, high = -horizon * (problem.reward_range[0] < 0), horizon * (problem.reward_range[1] > 0)

    def at(step: int, following: Stage | None) -> Callable[[Block], Array]:
        def moments(block: Block) -> Array:
            values = next_values(block, following, discount)[:1] / scale
            return np.concatenate([block.sum_next(values), block.sum_next(values**2)])

        weights = regress(source, step, ridge, moments, count=2)[0]

        def variances(block: Block) -> Array:
            first, second = block.pairs.predict(weights)
            spread: Array = np.clip(second, 0, horizon**2) - np.clip(first, low, high) ** 2
            return np.maximum(spread - offset, 1)

        return variances

    return at


def independent_variance(
    problem: Problem, source: Source, pilot: list[BoundedQ], ridge: float, offset: float
) -> Variance:
    """The variance of a pilot's values V′, which ignores the values of the pass that uses it."""
    estimate, following = variance_of(problem, source, ridge, offset), [*pilot[1:], None]
    return lambda step, _: estimate(step, following[step])


def pack(stages: Sequence[BoundedQ]) -> dict[str, Array]:
    """The arrays of an agent file."""
    return {
        "weights": np.concatenate([stage.weights for stage in stages]),
        "scalars": np.array([(stage.bonus, stage.low, stage.high, stage.unsupported) for stage in stages]),
        **pack_factors([stage.factor for stage in stages]),
    }


def unpack(arrays: dict[str, Array], side: int) -> list[BoundedQ]:
    columns = zip(arrays["weights"], unpack_factors(arrays), arrays["scalars"].tolist(), strict=True)
    return [BoundedQ(side, weights[None], factor, *scalars) for weights, factor, scalars in columns]
