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
from offline_linrl._engine.evaluating.fixed_policy import CENTRAL, FittedQ, FixedPolicy, Offer, Ratios, Support
from offline_linrl._engine.rows.blocks import Block, Transitions
from offline_linrl._spaces import Amounts
from offline_linrl._util import Array
from offline_linrl.features._states import States

# The options are the policy's amount, and one deviation below and above the log's centre, which stand in for the log.
_POLICY, _LOG = np.array([1.0, 0, 0]), np.array([0, 0.5, 0.5])


class Windows(NamedTuple):
    """Around the (n, k) amounts that a policy has `chosen` at n states."""

    logged: Histograms
    chosen: Array
    box: Amounts

    @property
    def reach(self) -> float:
        """Half a window's width, in standard deviations of the log."""
        from scipy.special import ndtri

        return float(ndtri((1 + tuning.WINDOW_SHARE ** (1 / self.box.k)) / 2))

    def chances(self) -> Array:
        """That the behavior policy's amounts lie in each, by its model."""
        middles = self.logged.offsets(self.chosen[:, None])[:, 0]
        inside = self.logged.share_below(middles + self.reach) - self.logged.share_below(middles - self.reach)
        return np.asarray(inside.prod(axis=1))

    def ratios(self, states: Array, amounts: Array, densities: Array | None) -> Array:
        """Of logged rows: their states' numbers, their amounts, and their densities if those were logged."""
        chosen, scale = self.chosen[states], self.logged.scale[states]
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
    """`decide` gives (n, k) amounts, and there must be a `behavior` model."""

    def offer(self, states: States, step: int, support: Support) -> Offer:
        logged = behavior_at(states, cast(Behavior, self.behavior), support.step)
        box = cast(Amounts, states.spaces.amounts)
        stand_ins = [box.clip(logged.amounts(np.full_like(logged.centre, offset))) for offset in (-1, 1)]
        chosen = stand_ins[0] if self.decide is None else self.decide(states, step)
        chances = np.ones((len(states), len(_POLICY)))
        chances[:, 0] = Windows(logged, chosen, box).chances()
        shares, policy = (np.tile(row, (len(states), 1)) for row in (_LOG, _LOG if self.decide is None else _POLICY))
        counts = Counts(support.rows * chances, shares, chances < least_chance(2))
        return Offer(states.at(np.stack([chosen, *stand_ins], axis=1)), policy, counts)

    def ratios(self, q: FittedQ, block: Block, rows: Transitions) -> Ratios:
        mixture, states = self.mixture(q, block.here), block.states[rows.here]
        logged = behavior_at(block.here, cast(Behavior, self.behavior), cast(Support, q.support).step)
        chosen = mixture.options(block.here).amounts[:, 0]
        windows = Windows(logged, chosen, cast(Amounts, block.here.spaces.amounts))
        near = windows.ratios(states, rows.amounts, rows.chances if len(rows.chances) else None)
        own, as_logged = mixture.weights[:, states, 0], mixture.weights[:, states, 1:].sum(axis=-1)
        ratios, propensities = own * near + as_logged, own * windows.chances()[states] + as_logged
        excesses = ratios[CENTRAL] - 1, own[CENTRAL] * windows.linear_excess(states, rows.amounts)
        return Ratios(ratios, propensities[CENTRAL], np.column_stack(excesses), np.full(len(states), np.nan))
