"""One step's action values under the exact learner's pessimism, and how it chooses among finite actions."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import numpy as np

from offline_linrl._engine.backups.choice import ActionValues, Choice, Greedy, greedy
from offline_linrl._engine.backups.counts import Counts, effective_count
from offline_linrl._engine.behavior.overlap import Overlap
from offline_linrl._runtime.cache import cached
from offline_linrl._util import Array
from offline_linrl.features._designs import Factor, by_action, over_actions
from offline_linrl.features._states import States

LOGGED = "logged"  # The caution that plays the logged policy.
LEAN_ROWS = 100  # Frequencies are smoothed as if from at most this many rows, which bounds the lean. Files rely on it.


class Caution(NamedTuple):
    """How to be pessimistic.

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
    trust
        As `lean`, but over 1 + the action's rows: a prior that the log had its reasons, which gives way to data.
    """

    radius: float = 0.0
    doubt: float = 0.0
    lean: float = 0.0
    softness: float = 0.0
    min_count: float = 0.0
    trust: float = 0.0


@dataclass(frozen=True, eq=False)
class CautiousQ(ActionValues):
    """φᵀw + centre, pulled toward a prior and penalised.

    Attributes
    ----------
    factor, weighted : Factor
        The Gram matrices of the counts and of the standard errors. The second is weighted by pooled over local
        variance, or for learned features is that of the advantages.
    worst
        The value of what the data does not support.
    noise
        The pooled standard deviation of the residuals.
    shrinkage
        Imaginary rows added to every action, at the state's mean value plus the action's effect.
    effects : (A,) array
        How much better than its state's mean each action is, over all states.
    stretch
        By what share the advantages grow with each unit that a state's value lies above the `centre`.

    With C > 1 value functions, the bounds, `centre`, `worst`, `noise` and `stretch` are (C, 1, 1), and
    `effects` is (C, 1, A).
    """

    caution: Caution
    weighted: Factor
    overlap: Overlap
    action_counts: Array
    centre: float
    worst: float
    noise: float
    shrinkage: float
    effects: Array
    step: int = 0
    stretch: Any = 0.0

    sign: ClassVar[int] = -1  # Of the penalty.

    def counts(self, states: States) -> Counts:
        return self.overlap.counts(states)

    def unsupported(self, states: States) -> Array:
        return self.counts(states).unsupported

    def means(self, states: States) -> Array:
        """The (C, n, A) estimates, pulled toward the state's mean and toward the worst value.

        For a prediction m that is worth n rows, that is (n·m + k·m̄ + doubt·worst) / (n + k + doubt). Here k is the
        `shrinkage`, and m̄ the state's mean plus the action's effect. The work is done in place, on m − worst.
        """
        counts = self.counts(states)
        estimates = states.predict(self.weights)
        if np.any(self.stretch):
            state_means = over_actions(estimates, counts.shares)[..., None]
            estimates = state_means + (estimates - state_means) * np.maximum(1 + self.stretch * state_means, 0)

        estimates += self.centre - self.worst
        if self.shrinkage:
            prior = over_actions(estimates, counts.shares)[..., None] + self.effects
            estimates += self.shrinkage / counts.effective * prior
        if prior_rows := self.shrinkage + self.caution.doubt:
            estimates *= counts.effective / (counts.effective + prior_rows)
        np.copyto(estimates, 0, where=self.unsupported(states))
        estimates += self.worst
        return estimates

    def penalised(self, states: States, means: Array) -> Array:
        penalty = _unit_penalty(states, self.weighted, self.overlap, self.caution, self.shrinkage)
        return np.asarray(means + self.sign * self.noise * penalty)

    def q(self, states: States) -> Array:
        return self.with_unclipped(states)[0]

    def with_unclipped(self, states: States) -> tuple[Array, Array]:
        """An unsupported action is never above a supported one."""
        scores = self.penalised(states, self.means(states))
        q = np.clip(scores, self.low, self.high)
        unsupported = self.unsupported(states)
        if unsupported.any():
            worst_in_state = q.min(axis=-1, keepdims=True) if self.sign < 0 else q.max(axis=-1, keepdims=True)
            q = np.where(unsupported, worst_in_state, q)
        return q, scores

    def preferences(self, states: States, scores: Array | None = None) -> tuple[Array | None, *tuple[Array, ...]]:
        """On a tie, the action with more data."""
        if scores is None:
            scores = self.penalised(states, self.means(states))
        eligible = _eligible(states, self.overlap, self.caution.min_count)
        return eligible, scores, self.counts(states).effective[None], self.action_counts

    def function(self, index: int) -> Self:
        """One of its value functions."""
        if len(self.weights) == 1:
            return self
        names = "low", "high", "centre", "worst", "noise", "stretch"
        numbers = {name: getattr(self, name)[index].item() for name in names}
        token = self.token + str(index).encode()
        return replace(self, weights=self.weights[[index]], effects=self.effects[index, 0], token=token, **numbers)

    def repeats(self) -> bool:
        return True

    def earlier(self, steps: int, drift: Any, low: float, high: float) -> Self:
        if len(self.weights) > 1:  # Charges may have taken the values beyond what the rewards allow.
            low = np.minimum(self.low + drift, low)
            high = np.maximum(self.high + drift, high)
        return replace(self, centre=self.centre + drift, worst=self.worst + drift, low=low, high=high)


@cached(keep=2)  # Policies for several budgets are asked in turn.
def _unit_penalty(states: States, weighted: Factor, overlap: Overlap, caution: Caution, shrinkage: float) -> Array:
    """The penalty for noise of 1: radius·(standard error) + (lean + trust / (1 + rows))·rarity."""
    counts = overlap.counts(states).effective
    if caution.radius and weighted is not overlap.counted:
        weighted_counts = effective_count(states.design.width(weighted))
    else:
        weighted_counts = counts
    penalty: Array = caution.radius / np.sqrt(weighted_counts + shrinkage)
    if caution.lean or caution.trust:
        state_rows = counts.sum(axis=1, keepdims=True)
        frequencies = overlap.probabilities(states) * np.minimum(state_rows, LEAN_ROWS) + 0.5
        rarity = np.log(frequencies.max(axis=1, keepdims=True) / frequencies)
        penalty = penalty + (caution.lean + caution.trust / (1 + counts)) * rarity
    return penalty


@cached()
def _eligible(states: States, overlap: Overlap, min_count: float) -> Array | None:
    """The legal actions with enough data; or if there are none, all legal actions."""
    counts = overlap.counts(states)
    if not min_count and not np.count_nonzero(counts.unsupported):
        return states.allowed
    legal = np.ones_like(counts.unsupported) if states.allowed is None else states.allowed
    eligible = legal & ~counts.unsupported
    if min_count:
        is_commonest = greedy(legal, overlap.probabilities(states))[:, None] == np.arange(legal.shape[1])
        eligible &= is_commonest | (counts.effective >= min_count)
    return np.where(eligible.any(axis=1, keepdims=True), eligible, legal)


class SoftGreedy(Greedy):
    """Passes back the estimate for the action chosen, mixed with the logged actions' by `softness`.

    The penalty steers the choice but is not passed back, since it would pile up against long, safe paths.
    """

    def values(self, action_values: CautiousQ, states: States) -> Array:  # type: ignore[override]
        means = action_values.means(states)
        scores = action_values.penalised(states, means)
        chosen = greedy(*action_values.preferences(states, scores))
        return self.value_of(chosen, action_values, states, means)

    def value_of(self, chosen: Array, q: CautiousQ, states: States, means: Array) -> Array:
        """The (C, n) values of the (C, n) actions chosen. It overwrites the means."""
        np.clip(means, q.low, q.high, out=means)
        flat_means = by_action(means).mT.reshape(len(means), -1)  # Action after action, each with all its states.
        places = chosen * len(states) + np.arange(len(states))
        values = np.take_along_axis(flat_means, places, axis=1)
        if q.caution.softness:
            as_logged = over_actions(means, q.counts(states).shares)
            values += q.caution.softness * (as_logged - values)
        return values


class FollowLog(Choice):
    """Draws actions as the log does."""

    draws = True

    def policy(self, action_values: CautiousQ, states: States) -> Array:
        chances = action_values.overlap.probabilities(states)
        if states.allowed is not None:
            chances = np.where(states.allowed, chances + 1e-12, 0)
        return np.asarray(chances / chances.sum(axis=1, keepdims=True))[None]

    def values(self, action_values: CautiousQ, states: States) -> Array:
        means = np.clip(action_values.means(states), action_values.low, action_values.high)
        return np.asarray(over_actions(means, self.policy(action_values, states)))
