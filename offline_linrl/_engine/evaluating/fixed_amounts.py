"""Following a given policy of continuous actions.

No logged amount is exactly the policy's. So a row counts if its amount lies in a window around the policy's, and its
importance ratio is 1 over the chance of that: a kernel estimate with a flat kernel.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.backups.counts import Counts
from offline_linrl._engine.behavior.distributions import Histograms
from offline_linrl._engine.behavior.models import Behavior, behavior_at
from offline_linrl._engine.behavior.propensity import least_chance
from offline_linrl._engine.evaluating.fixed_policy import CandidateActions, Case, FittedQ, FixedPolicy, Ratios, Support
from offline_linrl._engine.rows.blocks import Block, Transitions
from offline_linrl._spaces import Amounts
from offline_linrl._util import Array
from offline_linrl.features._states import States


class Windows(NamedTuple):
    """The windows around the (n, k) amounts that a policy has `chosen` at n states. `logged` models the log there."""

    logged: Histograms
    chosen: Array
    box: Amounts

    @property
    def reach(self) -> float:
        """Half a window's width, in standard deviations of the log."""
        from scipy.special import ndtri

        return float(ndtri((1 + tuning.WINDOW_SHARE ** (1 / self.box.k)) / 2))

    def chances(self) -> Array:
        """For each window, the chance that the behavior policy's amounts lie in it, by its model."""
        middles = self.logged.offsets(self.chosen[:, None])[:, 0]
        inside = self.logged.share_below(middles + self.reach) - self.logged.share_below(middles - self.reach)
        return np.asarray(inside.prod(axis=1))

    def ratios(self, states: Array, amounts: Array, densities: Array | None) -> Array:
        """The importance ratios of logged rows, from their states' numbers, amounts and any logged densities."""
        chosen = self.chosen[states]
        scale = self.logged.scale[states]
        is_near = np.abs((amounts - chosen) / scale @ self.logged.mixing).max(axis=1) <= self.reach
        if densities is None:
            return np.asarray(is_near / np.maximum(self.chances()[states], least_chance(2)))
        sides = self.box.clip(chosen + self.reach * scale) - self.box.clip(chosen - self.reach * scale)
        volumes = sides[:, self.box.high > self.box.low].prod(axis=1) / np.linalg.det(self.logged.mixing)
        return np.asarray(is_near / (densities * volumes))

    def linear_excess(self, states: Array, amounts: Array) -> Array:
        """The ratio less 1, to first order: how far each row's amounts lie from the log's centre toward the policy's.

        Few rows lie in a window, but every row has this. So it shows a misplaced centre long before the ratios do.
        """
        taken = self.logged.offsets(amounts[:, None], states)[:, 0]
        chosen = self.logged.offsets(self.chosen[:, None])[states, 0]
        return np.asarray(np.vecdot(taken, chosen))


@dataclass(frozen=True, eq=False)
class FixedAmounts(FixedPolicy):
    """A policy of continuous actions to evaluate. `decide` gives (n, k) amounts, and there must be a `behavior` model.

    The first candidate is the policy's amount. The others stand in for the log: one deviation on each side of its
    centre.
    """

    def candidates(self, states: States, step: int, support: Support) -> CandidateActions:
        logged = behavior_at(states, cast(Behavior, self.behavior), support.step)
        box = cast(Amounts, states.spaces.amounts)
        stand_ins = [box.clip(logged.amounts(np.full_like(logged.centre, offset))) for offset in (-1, 1)]
        chosen = stand_ins[0] if self.decide is None else self.decide(states, step)
        amounts = np.stack([chosen, *stand_ins], axis=1)

        is_chosen = np.broadcast_to(np.arange(amounts.shape[1]) == 0, amounts.shape[:2])
        behavior = ~is_chosen / len(stand_ins)
        policy = behavior if self.decide is None else is_chosen.astype(float)
        chances = np.where(is_chosen, Windows(logged, chosen, box).chances()[:, None], np.ones(behavior.shape))
        counts = Counts(support.rows * chances, behavior, chances < least_chance(2))
        return CandidateActions(states.at(amounts), policy, counts)

    def ratio_values(self, q: FittedQ, block: Block, rows: Transitions) -> Array:
        return self.ratios(q, block, rows).values

    def ratios(self, q: FittedQ, block: Block, rows: Transitions) -> Ratios:
        supported = self.supported(q, block.here)
        states = block.states[rows.here]
        logged = behavior_at(block.here, cast(Behavior, self.behavior), cast(Support, q.support).step)
        chosen = supported.at_candidates(block.here).amounts[:, 0]
        windows = Windows(logged, chosen, cast(Amounts, block.here.spaces.amounts))

        on_chosen = supported.weights[:, states, 0]
        on_stand_ins = supported.weights[:, states, 1:].sum(axis=-1)  # That part acts as the log does: its ratio is 1.
        densities = rows.chances if len(rows.chances) else None
        ratios = on_chosen * windows.ratios(states, rows.amounts, densities) + on_stand_ins
        propensities = on_chosen * windows.chances()[states] + on_stand_ins
        linear_excess = on_chosen[Case.CENTRAL] * windows.linear_excess(states, rows.amounts)
        return Ratios(
            values=ratios,
            propensities=propensities[Case.CENTRAL],
            excesses=np.column_stack([ratios[Case.CENTRAL] - 1, linear_excess]),
            rarest=np.full(len(states), np.nan),
        )
