"""Pessimism as the paper has it: Q = clip(φᵀw − Γ), for a penalty Γ that users may replace.

The paper's rewards lie in [0, 1]. Here rewards keep their units: the radius is multiplied by the problem's
scale and variances are divided by its square, which is the same as dividing the rewards by it.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np

from offline_linrl._engine.backups.backward import Backup
from offline_linrl._engine.backups.choice import ActionValues
from offline_linrl._engine.backups.regression import Fit
from offline_linrl._util import Array
from offline_linrl.features._states import States


class Penalty(ABC):
    """Γ(x, a): how much a lower pass subtracts from φᵀw, and an upper pass adds. Write one as a frozen dataclass."""

    @abstractmethod
    def size(self, fit: "PenalisedQ", states: States, width: Array) -> Array:
        """Γ at n states, as (n, A) in the rewards' units. `width` is the (n, A) sqrt(φᵀΣ⁻¹φ)."""

    def __call__(self, backup: Backup, fit: Fit) -> "PenalisedQ":
        objective = backup.rows.objective
        low, high = objective.bounds(backup.step)
        return PenalisedQ(
            weights=fit.weights,
            factor=fit.gram.factor,
            low=low,
            high=high,
            penalty=self,
            side=backup.side,
            step=backup.step,
            scale=objective.scale,
            unsupported=_unsupported_value(backup, low, high),
        )


def _unsupported_value(backup: Backup, low: float, high: float) -> float:
    """The value of a pair without data: the return that is worst for the pass's side, or NaN to keep the formula."""
    # With rewards of one sign, a game keeps the paper's formula, and swapping the players mirrors it.
    is_game = backup.rows.features._require_fitted().game
    needs_guard = low < 0 < high if is_game else low < 0
    if not needs_guard:
        return np.nan
    return low if backup.side < 0 else high


@dataclass(frozen=True)
class Elliptical(Penalty):
    """Γ = β·sqrt(φᵀΣ⁻¹φ), where β is `radius`, for rewards scaled to at most 1 in size."""

    radius: float

    def size(self, fit: "PenalisedQ", states: States, width: Array) -> Array:
        return self.radius * fit.scale * width


@dataclass(frozen=True, eq=False)
class PenalisedQ(ActionValues):
    """One step's regression under a penalty. `scale` is the largest absolute reward.

    `unsupported` is the value of a pair about which the data says nothing at all, or NaN to leave it to the
    formula. The ridge gives such a pair 0, which is the worst value only if no reward is negative.
    """

    penalty: Penalty
    side: int
    step: int
    scale: float
    unsupported: float

    def _evaluate(self, states: States) -> tuple[Array, Array, Array]:
        """Q, its unclipped value and the width."""
        mean, width = states.design.predict_with_width(self.weights, self.factor)
        size = self.penalty.size(self, states, width)
        unclipped = mean - size if self.side < 0 else mean + size
        q = np.minimum(np.maximum(unclipped, self.low), self.high)
        if not math.isnan(self.unsupported):
            q = np.where(states.unsupported(self.factor, width), self.unsupported, q)
        return q, unclipped, width

    def q(self, states: States) -> Array:
        needs_no_width = math.isnan(self.unsupported) and self.penalty == Elliptical(radius=0.0)
        if needs_no_width:
            return np.clip(states.design.predict(self.weights), self.low, self.high)
        q, _, _ = self._evaluate(states)
        return q

    def with_unclipped(self, states: States) -> tuple[Array, Array]:
        q, unclipped, _ = self._evaluate(states)
        return q, unclipped

    def preferences(self, states: States) -> tuple[Array | None, *tuple[Array, ...]]:
        """Ties go to an action with any support, then to the larger unclipped value."""
        q, unclipped, width = self._evaluate(states)
        is_supported = ~states.unsupported(self.factor, width)[None]
        return states.allowed, q, is_supported.astype(np.float64), unclipped
