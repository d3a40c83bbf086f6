"""One step's action values under the adaptive agents' pessimism, and how they choose."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.behavior import BehaviorPolicy
from offline_linrl._engine.choice import ActionValues, Choice, Greedy, MatrixGame, greedy, served
from offline_linrl._engine.counts import Counts, effective_count
from offline_linrl._runtime.cache import cached
from offline_linrl._util import Array
from offline_linrl._util.arrays import frozen
from offline_linrl.features._designs import Factor
from offline_linrl.features._states import States
from offline_linrl.solvers._planning import best

LOGGED = "logged"  # The candidate that plays the logged policy.


class Caution(NamedTuple):
    """One way to be pessimistic.

    Attributes
    ----------
    radius
        Standard errors to subtract.
    doubt
        Imaginary rows at the worst value, added to every state and action.
    lean
        Residual standard deviations to subtract for each factor e by which an action is rarer than the commonest.
    softness
        The weight of the logged behavior, against the best action, in the backup.
    min_count
        Actions with fewer rows' worth of data are chosen only if they are the state's commonest.
    """

    radius: float = 0.0
    doubt: float = 0.0
    lean: float = 0.0
    softness: float = 0.0
    min_count: float = 0.0


@dataclass(frozen=True, eq=False)
class CautiousQ(ActionValues):
    """One step's action values under C cautions. Each array has C rows; `side` is -1 for lower values, +1 for upper.

    Attributes
    ----------
    factor, weighted : Factor
        The Gram matrices of the counts and of the standard errors. The second is weighted by pooled over local
        variance, or for learned features is that of the advantages.
    worst : (C,) array
        The value of what the data does not support.
    noise : (C,) array
        The pooled standard deviation of the residuals.
    shrinkage : (C,) array
        Imaginary rows added to every action, at the state's mean value plus the action's effect.
    effects : (C, A) array
        How much better than its state's mean each action is, over all states.
    """

    cautions: tuple[Caution, ...]
    side: int
    weighted: Factor
    behavior: BehaviorPolicy
    action_counts: Array
    centre: Array
    worst: Array
    noise: Array
    shrinkage: Array
    effects: Array

    def counts(self, states: States) -> Counts:
        return self.behavior.counts(states)

    def means(self, states: States) -> Array:
        """The (C, n, A) estimates, pulled toward the state's mean and toward the worst value."""
        (counts, shares, _), worst = self.counts(states), self.worst[:, None, None]
        excess = states.predict(self.weights)
        excess += self.centre[:, None, None] - worst
        if np.count_nonzero(self.shrinkage):
            pull = np.vecdot(excess, shares)[..., None] + self.effects[:, None]
            excess += self.shrinkage[:, None, None] / counts * pull
        excess *= _trust(states, self.behavior, self.side, self.cautions, self.shrinkage)
        excess += worst
        return excess

    def penalised(self, states: States, means: Array) -> Array:
        if not any(caution.radius or caution.lean for caution in self.cautions):
            return means
        penalty = _unit_penalty(states, self.weighted, self.behavior, self.cautions, self.shrinkage)
        scores: Array = means + self.side * self.noise[:, None, None] * penalty
        return scores

    def q(self, states: States) -> Array:
        return self.with_unclipped(states)[0]

    def with_unclipped(self, states: States) -> tuple[Array, Array]:
        """An unsupported action is never above a supported one."""
        scores, unsupported = self.penalised(states, self.means(states)), _unsupported(states, self.behavior, self.side)
        q = np.clip(scores, self.low, self.high)
        if unsupported.any():
            q = np.where(unsupported, -self.side * (-self.side * q).min(axis=-1, keepdims=True), q)
        return q, scores

    def preferences(self, states: States, scores: Array | None = None) -> tuple[Array | None, *tuple[Array, ...]]:
        """On a tie, the action with more data."""
        scores = self.penalised(states, self.means(states)) if scores is None else scores
        eligible = _eligible(states, self.behavior, self.cautions[0].min_count)
        return eligible, scores, self.counts(states).effective[None], self.action_counts

    def repeats(self) -> bool:
        return True

    def earlier(self, steps: int, drift: Any, low: float, high: float) -> "CautiousQ":
        return replace(self, centre=self.centre + drift, worst=self.worst + drift, low=low, high=high)


@lru_cache(maxsize=64)
def _settings(cautions: tuple[Caution, ...]) -> Array:
    """The settings of C cautions, in their order, each as a (C, 1, 1) array."""
    return frozen(np.array(cautions, float).T[..., None, None])


def _unsupported(states: States, behavior: BehaviorPolicy, side: int) -> Array:
    """Games come here from files of format version 1. In them, only a row with no reply at all counts as unseen."""
    flags, spaces = behavior.counts(states).unsupported, states.spaces
    if not spaces.game:
        return flags
    grid = flags.reshape(-1, *spaces.shape)
    return np.broadcast_to(grid.all(axis=2 - served(spaces, side), keepdims=True), grid.shape).reshape(flags.shape)


@cached()
def _trust(
    states: States, behavior: BehaviorPolicy, side: int, cautions: tuple[Caution, ...], shrinkage: Array
) -> Array:
    """The share of an estimate that rests on real rows."""
    imaginary = shrinkage[:, None, None] + _settings(cautions)[1]
    share: Array = ~_unsupported(states, behavior, side) / (1 + imaginary / behavior.counts(states).effective)
    return share


@cached()
def _unit_penalty(
    states: States, weighted: Factor, behavior: BehaviorPolicy, cautions: tuple[Caution, ...], shrinkage: Array
) -> Array:
    """The penalty for noise of 1."""
    counts, (radius, _, lean, *_) = behavior.counts(states).effective, _settings(cautions)
    precise = (
        counts if weighted is behavior.counted or not radius.any() else effective_count(states.design.width(weighted))
    )
    penalty: Array = radius / np.sqrt(precise + shrinkage[:, None, None])
    if lean.any():
        often = behavior.probabilities(states) * np.minimum(counts.sum(axis=1, keepdims=True), tuning.LEAN_ROWS) + 0.5
        penalty += lean * np.log(often.max(axis=1, keepdims=True) / often)
    return penalty


@cached()
def _eligible(states: States, behavior: BehaviorPolicy, min_count: float) -> Array | None:
    """The legal actions with enough data; or if there are none, all legal actions."""
    counts, _, unsupported = behavior.counts(states)
    if not min_count and not np.count_nonzero(unsupported):
        return states.allowed
    legal = np.ones_like(unsupported) if states.allowed is None else states.allowed
    known = legal & ~unsupported
    if min_count:
        usual = greedy(legal, behavior.probabilities(states))[:, None] == np.arange(legal.shape[1])
        known &= usual | (counts >= min_count)
    return np.where(known.any(axis=1, keepdims=True), known, legal)


class _SoftGreedy(Greedy):
    """Passes back the estimate for the action chosen, mixed with the logged actions' by `softness`. The penalty steers
    the choice but is not passed back, since it would pile up against long, safe paths."""

    def values(self, action_values: CautiousQ, states: States) -> Array:  # type: ignore[override]
        q, means = action_values, action_values.means(states)
        scores = q.penalised(states, means)
        if scores is means and not q.cautions[0].min_count:
            values = best(np.clip(means, q.low, q.high, out=means), states.masks)
        else:
            chosen = greedy(*q.preferences(states, scores))[..., None]
            values = np.take_along_axis(np.clip(means, q.low, q.high, out=means), chosen, axis=-1)[..., 0]
        if any(caution.softness for caution in q.cautions):
            logged = np.einsum("cna,na->cn", means, q.counts(states).shares)
            values += _settings(q.cautions)[3, ..., 0] * (logged - values)
        return values


class _FollowLog(Choice):
    """Draws actions as the log does."""

    draws = True

    def policy(self, action_values: CautiousQ, states: States) -> Array:
        chances = action_values.behavior.probabilities(states)
        if states.allowed is not None:
            chances = (chances + 1e-12) * states.allowed
        return np.asarray(chances / chances.sum(axis=1, keepdims=True))[None]

    def values(self, action_values: CautiousQ, states: States) -> Array:
        means = np.clip(action_values.means(states), action_values.low, action_values.high)
        return np.asarray(np.vecdot(means, self.policy(action_values, states)))


def choice_for(game: bool, side: int, logged: bool = False) -> Choice:
    return MatrixGame(side) if game else _FollowLog() if logged else _SoftGreedy()
