"""Following a given policy, as one more way of choosing an action; and a best reply to it.

Three cases are evaluated at once. They differ in what an action outside the data is taken to be worth.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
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
from offline_linrl.features._designs import Factor
from offline_linrl.features._states import States

CENTRAL, WORST, BEST = CASES = range(3)  # Worth as much as the state's logged actions, the lowest return, the highest.


@dataclass(frozen=True, eq=False)
class Support(Identified):
    """The data of one step: its number of rows, and their Gram matrix."""

    rows: float
    factor: Factor
    step: int


@dataclass(frozen=True, eq=False)
class FittedQ(ActionValues):
    """Q = φᵀw + centre, with no penalty. `factor` is the unweighted Gram matrix."""

    centre: Array
    step: int
    weighted: Factor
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


class Offer(NamedTuple):
    """G options at each of n states: the policy's (n, G) probabilities of them, and the data behind them."""

    options: States | None  # The states with amounts as their options, or None for all the finite actions.
    policy: Array
    counts: Counts


class Mixture(NamedTuple):
    """V = Σ_options weights·Q, plus in the worst and best cases outside·(the lowest or highest return)."""

    offer: Offer
    weights: Array  # (cases, n, G)
    outside: Array  # (cases, n): the policy's probability outside the data.

    def options(self, states: States) -> States:
        return states if self.offer.options is None else self.offer.options


class Ratios(NamedTuple):
    """For some logged rows."""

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
    doubt
        Imaginary rows outside the data, added to every state and action.
    """

    decide: Callable[[States, int], Array] | None
    steady: int = 0
    behavior: Behavior | None = None
    plausible: tuple[float, float] = (-np.inf, np.inf)
    player: int | None = None
    doubt: float = 0.0

    @property
    def cases(self) -> Array:
        """For each value function, which of the `CASES` it is."""
        return np.array(CASES)

    @property
    def is_central(self) -> Array:
        """For each value function, whether the logged actions stand in for what lies outside the data."""
        return np.asarray(self.cases == CENTRAL)

    def offer(self, states: States, step: int, support: Support) -> Offer:
        if self.behavior is None:
            counts = counts_at(states, support.factor)
        else:
            chances = behavior_at(states, self.behavior, support.step).probabilities
            counts = Counts(support.rows * chances, chances, chances < least_chance(chances.shape[1]))
        return Offer(None, counts.shares if self.decide is None else self.decide(states, step), counts)

    def ratios(self, q: FittedQ, block: Block, rows: Transitions) -> Ratios:
        mixture, states = self.mixture(q, block.here), block.states[rows.here]
        shares = mixture.offer.counts.shares
        chances = rows.chances if len(rows.chances) else shares[states, rows.actions]
        if self.decide is None:  # Its own model stands on both sides, whatever was logged.
            chances = np.maximum(shares[states, rows.actions], 1e-300)
        overlap = np.minimum(mixture.weights[CENTRAL], shares).sum(axis=1)
        ratios = mixture.weights[:, states, rows.actions] / chances
        rarest = (shares if block.here.masks is None else np.where(block.here.masks, shares, 1)).min(axis=1)
        return Ratios(ratios, overlap[states], ratios[CENTRAL, :, None] - 1, rarest[states])

    def fills(self, q: FittedQ) -> Array:
        """The (cases, 1) values of what lies outside the data. In the central case the logged actions stand in."""
        return np.array([[0.0], [max(q.low, self.plausible[0])], [min(q.high, self.plausible[1])]])

    def mixture(self, q: FittedQ, states: States) -> Mixture:
        return _mixture(states, self, cast(Support, q.support), None if q.steady else q)

    def policy(self, action_values: FittedQ, states: States) -> Array:
        return self.mixture(action_values, states).weights

    def values(self, action_values: FittedQ, states: States) -> Array:
        mixture = self.mixture(action_values, states)
        values: Array = np.einsum("cna,cna->cn", mixture.weights, action_values.q(mixture.options(states)))
        values += mixture.outside * self.fills(action_values)
        # Clipping to the possible returns would keep the noise on one side only. This only stops a divergence.
        span = action_values.high - action_values.low
        return np.clip(values, action_values.low - span, action_values.high + span, out=values)


@dataclass(frozen=True, eq=False)
class FixedPolicies(FixedPolicy):
    """`decide` gives (count, n, A) probabilities. In place of the three cases, each policy has its central one.

    `known` gives a part of the (n, A) rewards that is known for every action. The rows hold only the rest.
    """

    count: int = 1
    known: Callable[[States, int], Array] | None = None

    @property
    def cases(self) -> Array:
        return np.full(self.count, CENTRAL)

    def fills(self, q: FittedQ) -> Array:
        return np.zeros((self.count, 1))

    def values(self, action_values: FittedQ, states: States) -> Array:
        values = super().values(action_values, states)
        if self.known is not None:
            policies = self.mixture(action_values, states).offer.policy
            values += np.vecdot(policies, self.known(states, action_values.step))
        return values


@cached(keep=2)
def _mixture(states: States, target: FixedPolicy, support: Support, q: FittedQ | None) -> Mixture:
    """A prediction that is worth n < 1 rows is outside the data with probability 1 − n."""
    offer = target.offer(states, q.step if q else 0, support)
    (counts, shares, unsupported), policy = offer.counts, offer.policy.reshape(-1, *offer.policy.shape[-2:])
    is_central = target.is_central
    known = np.minimum(counts, 1) * (counts / (counts + target.doubt) if target.doubt else 1)
    known[unsupported] = 0
    if target.player is not None and q is not None:
        values = q.q(states)
        fills = np.where(is_central[:, None], np.vecdot(values, shares), target.fills(q))[..., None]
        policy = best_reply(policy, known * values + (1 - known) * fills, states, target.player)
    inside = policy * known
    outside = np.broadcast_to(1 - inside.sum(axis=-1), (len(is_central), len(states)))
    weights = np.broadcast_to(inside, (len(is_central), *inside.shape[1:]))
    functions, leaving = np.nonzero((outside > 1e-12) & is_central[:, None])
    if len(leaving):
        weights = weights.copy()
        weights[functions, leaving] += outside[functions, leaving, None] * shares[leaving]
    return Mixture(offer, weights, outside)


def best_reply(own: Array, q: Array, states: States, player: int) -> Array:
    """The (C, n, A·B) joint probabilities when the other player replies to (C, n, own actions) strategies."""
    spaces = states.spaces
    own = np.broadcast_to(own, (len(q), *own.shape[1:]))
    losses = spaces.joint.replies(q, own, player) * (1 if player == spaces.players.maximizer else -1)
    legal = True if states.masks is None else spaces.sides(states.masks)[1 - player]
    reply = legal & (np.where(legal, losses, np.inf).argmin(axis=-1)[..., None] == np.arange(losses.shape[-1]))
    return spaces.joint.combine(*((reply, own) if player else (own, reply)))
