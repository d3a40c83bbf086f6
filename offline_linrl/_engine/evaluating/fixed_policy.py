"""Following a given policy, as one more way of choosing an action; and a best reply to it.

Three cases are evaluated at once. They differ in what an action outside the data is taken to be worth.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from enum import IntEnum
from typing import Any, NamedTuple, cast

import numpy as np

from offline_linrl._engine.backups.choice import ActionValues, Choice
from offline_linrl._engine.backups.counts import Counts, counts_at
from offline_linrl._engine.backups.regression import RowWeights
from offline_linrl._engine.behavior.models import Behavior, behavior_at
from offline_linrl._engine.behavior.propensity import least_chance
from offline_linrl._engine.rows.blocks import Block, Transitions
from offline_linrl._runtime.cache import Identified, cached
from offline_linrl._util import Array
from offline_linrl.features._designs import Factor, at_pairs, by_action
from offline_linrl.features._states import States


class Case(IntEnum):
    """What an action outside the data is taken to be worth. Arrays of values have one row for each case."""

    CENTRAL = 0  # As much as the state's logged actions. This gives the estimate.
    WORST = 1  # The lowest return. This and the next give Manski's bounds.
    BEST = 2  # The highest return.


@dataclass(frozen=True, eq=False)
class Support(Identified):
    """The data of one step: its number of rows, and their Gram matrix."""

    rows: float
    factor: Factor
    step: int


@dataclass(frozen=True, eq=False)
class FittedQ(ActionValues):
    """One step's fitted action values, Q = φᵀw + centre, with no penalty. `factor` is the unweighted Gram matrix."""

    centre: Array
    step: int
    weighted: Factor  # The Gram matrix under the `row_weights`.
    row_weights: RowWeights | None = None
    support: Support | None = None
    steady: bool = False  # The policy is the same at this step and all before it.

    def q(self, states: States) -> Array:
        q = states.design.predict(self.weights)
        q += self.centre[:, None, None]
        return q

    def repeats(self) -> bool:
        return self.steady

    def earlier(self, steps: int, drift: Any, low: float, high: float) -> "FittedQ":
        return replace(self, centre=self.centre + drift, step=self.step - steps, low=low, high=high)


class CandidateActions(NamedTuple):
    """The G actions that are weighed at each of n states: all the finite actions, or a few amounts."""

    amounts: States | None  # The states with those amounts as their actions, or None for finite actions.
    policy: Array  # (n, G): the policy's probabilities.
    counts: Counts  # The data behind each.


class SupportedPolicy(NamedTuple):
    """A policy, split into the part that the data supports and the part outside it.

    V = Σ weights·Q over the candidates, plus in the worst and best cases outside·(the lowest or highest return).
    """

    candidates: CandidateActions
    weights: Array  # (cases, n, G)
    outside: Array  # (cases, n): the policy's probability outside the data.

    def at_candidates(self, states: States) -> States:
        """The same states, with the candidates as their actions."""
        return states if self.candidates.amounts is None else self.candidates.amounts


class Ratios(NamedTuple):
    """The importance ratios of some logged rows, and what the checks of overlap need beside them."""

    values: Array  # (cases, rows): π/μ of the logged action.
    propensities: Array  # (rows,): the chance that the log would act as the policy does, Σ min(π, μ).
    # (rows, measures): how much more like the policy the log acted than its model expects. The first is π/μ − 1.
    excesses: Array
    rarest: Array  # (rows,): the log's lowest chance of any allowed action, or NaN for amounts.


@dataclass(frozen=True, eq=False)
class FixedPolicy(Identified, Choice):
    """A policy of finite actions to evaluate.

    Attributes
    ----------
    decide
        From states and a step to (n, A) probabilities; with `player`, to that player's own. None stands for the
        behavior policy.
    steady
        The number of first steps at which the policy is the same.
    behavior
        A model of the behavior policy, if the features are approximate. Else their Gram matrix counts the actions.
    plausible
        A narrower range for the lowest and highest return outside the data.
    player
        In a game, the side that plays the policy. The other side replies as best it can.
    """

    decide: Callable[[States, int], Array] | None
    steady: int = 0
    behavior: Behavior | None = None
    plausible: tuple[float, float] = (-np.inf, np.inf)
    player: int | None = None

    @property
    def cases(self) -> Array:
        """For each value function, its `Case`."""
        return np.array(list(Case))

    @property
    def is_central(self) -> Array:
        """For each value function, whether the logged actions stand in for what lies outside the data."""
        return np.asarray(self.cases == Case.CENTRAL)

    def candidates(self, states: States, step: int, support: Support) -> CandidateActions:
        if self.behavior is None:
            counts = counts_at(states, support.factor)
        else:
            counts = _modelled_counts(states, self.behavior, support)
        policy = counts.shares if self.decide is None else self.decide(states, step)
        return CandidateActions(None, policy, counts)

    def ratio_values(self, q: FittedQ, block: Block, rows: Transitions) -> Array:
        """The (cases, rows) importance ratios π/μ of the logged actions."""
        supported = self.supported(q, block.here)
        states = block.states[rows.here]
        if self.decide is not None and len(rows.chances):
            chances = rows.chances
        else:  # Also for the behavior policy, which has its model on both sides of the ratio, whatever was logged.
            chances = np.maximum(at_pairs(supported.candidates.counts.shares, states, rows.actions), 1e-300)
        return np.asarray(at_pairs(supported.weights, states, rows.actions) / chances)

    def ratios(self, q: FittedQ, block: Block, rows: Transitions) -> Ratios:
        supported = self.supported(q, block.here)
        states = block.states[rows.here]
        behavior = supported.candidates.counts.shares[states]
        ratios = self.ratio_values(q, block, rows)
        overlap = np.minimum(supported.weights[Case.CENTRAL, states], behavior).sum(axis=1)
        of_allowed = behavior if block.here.masks is None else np.where(block.here.masks[states], behavior, 1)
        return Ratios(
            values=ratios,
            propensities=overlap,
            excesses=ratios[Case.CENTRAL, :, None] - 1,
            rarest=of_allowed.min(axis=1),
        )

    def outside_values(self, q: FittedQ) -> Array:
        """The (cases, 1) values of what lies outside the data. In the central case the logged actions stand in."""
        lowest, highest = self.plausible
        return np.array([[0.0], [max(q.low, lowest)], [min(q.high, highest)]])

    def supported(self, q: FittedQ, states: States) -> SupportedPolicy:
        return _supported_policy(states, self, cast(Support, q.support), None if q.steady else q)

    def policy(self, action_values: FittedQ, states: States) -> Array:
        return self.supported(action_values, states).weights

    def values(self, action_values: FittedQ, states: States) -> Array:
        return _state_values(states, self, action_values, action_values.step)


@dataclass(frozen=True, eq=False)
class FixedPolicies(FixedPolicy):
    """Several policies to evaluate in one pass. In place of the three cases, each has its central one.

    `decide` gives (count, n, A) probabilities. `known` gives a part of the (n, A) rewards that is known for every
    action. The rows hold only the rest.
    """

    count: int = 1
    known: Callable[[States, int], Array] | None = None

    @property
    def cases(self) -> Array:
        return np.full(self.count, Case.CENTRAL)

    def outside_values(self, q: FittedQ) -> Array:
        return np.zeros((self.count, 1))

    def values(self, action_values: FittedQ, states: States) -> Array:
        values = super().values(action_values, states)
        if self.known is not None:
            policies = self.supported(action_values, states).candidates.policy
            values = values + np.vecdot(policies, self.known(states, action_values.step))
        return values


@cached(keep=2)
def _modelled_counts(states: States, behavior: Behavior, support: Support) -> Counts:
    """The step's rows, shared out by the model of the behavior policy."""
    chances = behavior_at(states, behavior, support.step).probabilities
    return Counts(support.rows * chances, chances, chances < least_chance(chances.shape[1]))


@cached(keep=2)
def _state_values(states: States, target: FixedPolicy, q: FittedQ, step: int) -> Array:
    """V, as (cases, n). The `step` tells apart the settled steps of a pooled pass, which share their weights."""
    supported = target.supported(q, states)
    values = supported.at_candidates(states).design.average(q.weights, supported.weights)
    total_weight = np.where(target.is_central[:, None], 1, 1 - supported.outside)
    values += total_weight * q.centre[:, None]
    values += supported.outside * target.outside_values(q)
    # Clipping to the possible returns would keep the noise on one side only. This only stops a divergence.
    span = q.high - q.low
    return np.clip(values, q.low - span, q.high + span, out=values)


@cached(keep=2)
def _supported_policy(states: States, target: FixedPolicy, support: Support, q: FittedQ | None) -> SupportedPolicy:
    """A prediction that is worth n < 1 rows is outside the data with probability 1 − n."""
    candidates = target.candidates(states, q.step if q else 0, support)
    counts, is_central = candidates.counts, target.is_central
    policy = candidates.policy.reshape(-1, *candidates.policy.shape[-2:])

    known = np.minimum(counts.effective, 1)
    if target.player is not None:  # A rare reply may have been lucky, so each gets one more row outside the data.
        known *= counts.effective / (counts.effective + 1)
    known *= ~counts.unsupported

    if target.player is not None and q is not None:
        values = q.q(states)
        if_unknown = np.where(is_central[:, None], np.vecdot(values, counts.shares), target.outside_values(q))
        policy = _with_best_reply(policy, known * values + (1 - known) * if_unknown[..., None], states, target.player)

    inside = by_action(policy) * known
    outside = np.broadcast_to(1 - inside.sum(axis=-1), (len(is_central), len(states)))
    weights = np.broadcast_to(inside, (len(is_central), *inside.shape[1:]))
    stood_in_for = outside * ((outside > 1e-12) & is_central[:, None])
    if stood_in_for.any():  # By the logged actions.
        weights = np.multiply(stood_in_for[:, None], counts.shares.T, order="C").mT
        weights += inside
    return SupportedPolicy(candidates, weights, outside)


def _with_best_reply(strategies: Array, q: Array, states: States, player: int) -> Array:
    """The (cases, n, A·B) joint probabilities when the other side replies to a player's (cases, n, A) strategies."""
    spaces = states.spaces
    strategies = np.broadcast_to(strategies, (len(q), *strategies.shape[1:]))
    payoffs = spaces.joint.replies(q, strategies, player)
    losses = payoffs if player == spaces.players.maximizer else -payoffs
    legal = True if states.masks is None else spaces.sides(states.masks)[1 - player]
    best = np.where(legal, losses, np.inf).argmin(axis=-1)
    reply = legal & (best[..., None] == np.arange(losses.shape[-1]))
    return spaces.joint.combine(strategies, reply) if player == 0 else spaces.joint.combine(reply, strategies)
