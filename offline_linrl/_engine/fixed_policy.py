"""Following a given policy, as one more way of choosing an action; and a best reply to it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.choice import ActionValues, Choice
from offline_linrl._engine.counts import Counts
from offline_linrl._engine.overlap import Overlap
from offline_linrl._engine.problem import Problem
from offline_linrl._engine.regression import RowWeights
from offline_linrl._runtime.cache import Identified, cached
from offline_linrl._util import Array
from offline_linrl.features._designs import Factor
from offline_linrl.features._states import States


@dataclass(frozen=True, eq=False)
class FittedQ(ActionValues):
    """Q = φᵀw + centre, with no penalty. `factor` is the unweighted Gram matrix."""

    centre: Array
    step: int
    weighted: Factor
    row_weights: RowWeights | None = None
    behavior: Overlap | None = None
    steady: bool = False  # The policy is the same at this step and all before it.

    def q(self, states: States) -> Array:
        q = states.design.predict(self.weights)
        q += self.centre[:, None, None]
        return q

    def counts(self, states: States) -> Counts:
        """Of very many actions, each has too few rows for its own Gram matrix to say more than the log's model."""
        many = self.behavior is not None and states.spaces.n_actions > tuning.MANY_ACTIONS
        return self.behavior.counts(states) if self.behavior and many else super().counts(states)

    def repeats(self) -> bool:
        return self.steady

    def earlier(self, steps: int, drift: Any, low: float, high: float) -> "FittedQ":
        return replace(self, centre=self.centre + drift, step=self.step - steps, low=low, high=high)


class Mixture(NamedTuple):
    """V = Σ_a weights·Q + filled·fill."""

    weights: Array  # (C, n, A)
    filled: Array  # (C, n): 1 − Σ_a weights
    outside: Array  # (C, n): the policy's probability outside the data


@dataclass(frozen=True, eq=False)
class FixedPolicy(Identified, Choice):
    """C policies to evaluate, and what to assume where they leave the data.

    Attributes
    ----------
    probabilities
        From states and a step to (C or 1, n, A) probabilities; with `player`, to that player's own.
    outside : (C,) array
        What an action outside the data is worth: the lowest return (-1), the highest (+1), or the same as the
        state's logged actions (0). A prediction worth n < 1 rows is outside with probability 1 − n.
    doubt
        Imaginary rows outside the data, added to every state and action.
    player
        In a game, the side that plays the policies. The other side replies as best it can.
    steady
        The number of first steps at which the probabilities are the same.
    behavior
        A model of the logged policy that owes nothing to the features, if those are approximate.
    plausible
        A narrower range for the lowest and highest return of `outside`.
    pooled_rows
        The least rows' worth of data that any state has, where the policy cannot stray far from the logged states.
    estimated
        The policy is the log's own, estimated from these rows, so that which actions they hold is noise too.
    """

    probabilities: Callable[[States, int], Array]
    outside: Array
    doubt: float = 0.0
    player: int | None = None
    steady: int = 0
    behavior: Behavior | None = None
    plausible: tuple[float, float] = (-np.inf, np.inf)
    pooled_rows: float = 0.0
    estimated: bool = False

    def fill(self, q: FittedQ) -> Array:
        """The (C, 1) values of what lies outside the data, or 0 where the logged actions stand in."""
        ends = np.where(self.outside < 0, max(q.low, self.plausible[0]), min(q.high, self.plausible[1]))
        return np.asarray(ends * (self.outside != 0))[:, None]

    def mixture(self, q: FittedQ, states: States) -> Mixture:
        return _mixture(
            states,
            self,
            q.behavior or Overlap(q.factor, token=q.factor.token),
            None if q.steady else q,
        )

    def policy(self, action_values: FittedQ, states: States) -> Array:
        return self.mixture(action_values, states).weights

    def values(self, action_values: FittedQ, states: States) -> Array:
        mixture = self.mixture(action_values, states)
        values: Array = np.einsum("cna,cna->cn", mixture.weights, action_values.q(states))
        values += mixture.filled * self.fill(action_values)
        # Clipping to the possible returns would keep the noise on one side only. This only stops a divergence.
        span = action_values.high - action_values.low
        return np.clip(values, action_values.low - span, action_values.high + span, out=values)


@cached()
def _mixture(states: States, target: FixedPolicy, logged: Overlap, q: FittedQ | None) -> Mixture:
    (counts, shares, unsupported), neutral = logged.counts(states), (target.outside == 0)[:, None, None]
    known = np.minimum(counts, 1) * (counts / (counts + target.doubt) if target.doubt else 1)
    known[unsupported] = 0
    policy = target.probabilities(states, q.step if q else 0)
    if target.player is not None and q is not None:
        values = q.q(states)
        fill = np.where(neutral, np.vecdot(values, shares)[..., None], target.fill(q)[..., None])
        policy = best_reply(policy, known * values + (1 - known) * fill, states, target.player)
    inside = policy * known
    outside = np.broadcast_to(1 - inside.sum(axis=-1), (len(neutral), len(states)))
    weights = np.broadcast_to(inside, (len(neutral), *inside.shape[1:]))
    if neutral.any() and len(rows := np.flatnonzero((outside > 1e-12).any(axis=0))):
        weights = weights.copy()
        weights[:, rows] += neutral * outside[:, rows, None] * shares[rows]
    return Mixture(weights, ~neutral[..., 0] * outside, outside)


def best_reply(own: Array, q: Array, states: States, player: int) -> Array:
    """The (C, n, A·B) joint probabilities when the other player replies to (C, n, own actions) strategies."""
    spaces = states.spaces
    own = np.broadcast_to(own, (len(q), *own.shape[1:]))
    losses = spaces.joint.replies(q, own, player) * (1 if player == spaces.players.maximizer else -1)
    legal = True if states.masks is None else spaces.sides(states.masks)[1 - player]
    reply = legal & (np.where(legal, losses, np.inf).argmin(axis=-1)[..., None] == np.arange(losses.shape[-1]))
    return spaces.joint.combine(*((reply, own) if player else (own, reply)))


def pooled_rows(problem: Problem) -> float:
    """In a few steps a policy stays among the logged states, so that only its actions can leave the data."""
    return problem.dataset.n_steps * tuning.POOLED_SHARE * (problem.horizon <= tuning.SHORT_HORIZON)
