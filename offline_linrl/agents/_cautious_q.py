"""One step's action values under the adaptive agents' pessimism, and how files hold them."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import lru_cache
from typing import NamedTuple
from uuid import UUID, uuid4

import numpy as np

from offline_linrl._arrays import Array, frozen
from offline_linrl._rules import one_hot
from offline_linrl.agents._backward import pack_factors, unpack_factors
from offline_linrl.agents._decisions import greedy, served, state_values, strategy
from offline_linrl.agents._support import Evidence, counts_of, evidence, habits
from offline_linrl.features._designs import Factor
from offline_linrl.features._states import States

_HABIT_ROWS = 100  # Frequencies are smoothed as if from at most this many rows, which bounds the lean.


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


@lru_cache(maxsize=64)
def _columns(cautions: tuple[Caution, ...]) -> dict[str, Array]:
    """Each setting of C cautions as a (C, 1, 1) array."""
    return dict(zip(Caution._fields, frozen(np.array(cautions, float).T[..., None, None]), strict=True))


@dataclass(frozen=True, eq=False)
class CautiousQ:
    """One step's action values under C cautions. Each array has C rows; `side` is -1 for lower values, +1 for upper.

    Attributes
    ----------
    counted, weighted : Factor
        The plain Gram matrix, and the one weighted by pooled over local variance.
    behavior : (1, d) array or None
        See `habits`.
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
    weights: Array
    counted: Factor
    weighted: Factor
    behavior: Array | None
    action_counts: Array
    centre: Array
    worst: Array
    noise: Array
    shrinkage: Array
    effects: Array
    low: float
    high: float
    token: UUID = field(default_factory=uuid4)

    def _column(self, name: str) -> Array:
        return _columns(self.cautions)[name]

    def _means(self, states: States) -> tuple[Array, Evidence]:
        """The (C, n, A) estimates, pulled toward the state's mean and toward the worst value."""
        seen = evidence(states, self.counted)
        if states.spaces.game:  # One unseen reply would condemn a whole row, so only unseen rows count as unknown.
            grid = seen.unsupported.reshape(-1, *states.spaces.shape)
            unseen = grid.all(axis=2 - served(states.spaces, self.side), keepdims=True)
            seen = seen._replace(unsupported=np.broadcast_to(unseen, grid.shape).reshape(len(grid), -1))
        worst, shrinkage = self.worst[:, None, None], self.shrinkage[:, None, None]
        excess = states.design.predict(self.weights)
        excess += self.centre[:, None, None] - worst
        if np.count_nonzero(self.shrinkage):
            excess += shrinkage / seen.counts * (np.vecdot(excess, seen.shares)[..., None] + self.effects[:, None])

        def trust() -> Array:
            kept: Array = ~seen.unsupported / (1 + (shrinkage + self._column("doubt")) / seen.counts)
            return kept

        excess *= states.memo.recall("trust", (self.counted.token, self.cautions, self.shrinkage.tobytes()), trust)
        excess += worst
        return excess, seen

    def _penalised(self, states: States, means: Array, seen: Evidence) -> Array:
        if not any(caution.radius or caution.lean for caution in self.cautions):
            return means

        def unit_penalty() -> Array:
            counts = seen.counts if self.weighted is self.counted else counts_of(states.design.width(self.weighted))
            penalty: Array = self._column("radius") / np.sqrt(counts + self.shrinkage[:, None, None])
            if any(caution.lean for caution in self.cautions):
                rows = np.minimum(seen.counts.sum(axis=1, keepdims=True), _HABIT_ROWS)
                often = habits(states, self.counted, self.behavior) * rows + 0.5
                penalty += self._column("lean") * np.log(often.max(axis=1, keepdims=True) / often)
            return penalty

        key = self.weighted.token, self.cautions, self.shrinkage.tobytes()
        scores: Array = means + self.side * self.noise[:, None, None] * states.memo.recall("penalty", key, unit_penalty)
        return scores

    def q(self, states: States) -> Array:
        """The (C, n, A) penalised values. An unsupported action is never above a supported one."""
        means, seen = self._means(states)
        return self._clipped(self._penalised(states, means, seen), seen)

    def _clipped(self, scores: Array, seen: Evidence) -> Array:
        q = np.clip(scores, self.low, self.high)
        if seen.unsupported.any():
            flipped = -self.side * q
            q = np.where(seen.unsupported, -self.side * flipped.min(axis=-1, keepdims=True), q)
        return q

    def _greedy(self, states: States, scores: Array, seen: Evidence) -> Array:
        def candidates() -> Array | None:
            least = self.cautions[0].min_count
            if not least and not np.count_nonzero(seen.unsupported):
                return states.allowed
            legal = np.ones_like(seen.unsupported) if states.allowed is None else states.allowed
            known = legal & ~seen.unsupported
            if least:
                usual = greedy(legal, habits(states, self.counted, self.behavior))[:, None] == np.arange(legal.shape[1])
                known &= usual | (seen.counts >= least)
            return np.where(known.any(axis=1, keepdims=True), known, legal)

        eligible = states.memo.recall("candidates", (self.counted.token, self.cautions), candidates)
        return greedy(eligible, scores, seen.counts[None], self.action_counts)

    def choices(self, states: States) -> Array:
        """The (C, n) best actions; on a tie, the one with more data."""
        means, seen = self._means(states)
        return self._greedy(states, self._penalised(states, means, seen), seen)

    def policy(self, states: States) -> Array:
        """The (C, n, own actions) probabilities of the agent, or in a game of the player that this side serves."""
        spaces = states.spaces
        if not spaces.game:
            return one_hot(self.choices(states), spaces.n_actions)
        means, seen = self._means(states)
        scores = self._penalised(states, means, seen)
        player = served(spaces, self.side)
        pairs = zip(self._clipped(scores, seen), scores, strict=True)
        return np.array([strategy(q, raw, states, player) for q, raw in pairs])

    def values(self, states: States) -> Array:
        """In a game, the value of the penalised game. Otherwise the estimate for the action chosen: the penalty
        steers the choice but is not passed back, since it would pile up against long, safe paths."""
        if states.spaces.game:
            return state_values(self.q(states), states)
        means, seen = self._means(states)
        scores = self._penalised(states, means, seen)
        if scores is means and not self.cautions[0].min_count:
            values = state_values(np.clip(means, self.low, self.high, out=means), states)
        else:
            chosen = self._greedy(states, scores, seen)[..., None]
            values = np.take_along_axis(np.clip(means, self.low, self.high, out=means), chosen, axis=-1)[..., 0]
        if any(caution.softness for caution in self.cautions):
            values += self._column("softness")[..., 0] * (np.einsum("cna,na->cn", means, seen.shares) - values)
        return values


def pack(stages: Sequence[CautiousQ]) -> dict[str, Array]:
    """The arrays of an agent file, for stages with one caution."""
    distinct = {stage.token: stage for stage in stages}
    number = {token: index for index, token in enumerate(distinct)}
    behaviors = [stage.behavior for stage in distinct.values()]
    scalars = [(s.centre[0], s.worst[0], s.noise[0], s.shrinkage[0], s.low, s.high) for s in stages]
    return {
        "caution": np.array(stages[0].cautions[0], float),
        "weights": np.concatenate([stage.weights for stage in distinct.values()]),
        "weight_index": np.array([number[stage.token] for stage in stages]),
        "scalars": np.array(scalars),
        "effects": np.concatenate([stage.effects for stage in distinct.values()]),
        "action_counts": np.array([stage.action_counts for stage in distinct.values()]),
        **({} if behaviors[0] is None else {"behavior": np.concatenate([w for w in behaviors if w is not None])}),
        **pack_factors([factor for stage in stages for factor in (stage.counted, stage.weighted)]),
    }


def unpack(arrays: dict[str, Array], side: int) -> list[CautiousQ]:
    factors, caution = unpack_factors(arrays), Caution(*arrays["caution"].tolist())
    tokens = [uuid4() for _ in arrays["weights"]]
    stages = []
    for index, counted, weighted, row in zip(
        arrays["weight_index"], factors[::2], factors[1::2], arrays["scalars"], strict=True
    ):
        centre, worst, noise, shrinkage = row[:4, None]
        behavior = arrays["behavior"][index][None] if "behavior" in arrays else None
        model = arrays["weights"][index][None], counted, weighted, behavior, arrays["action_counts"][index]
        priors = centre, worst, noise, shrinkage, arrays["effects"][index][None]
        stages.append(CautiousQ((caution,), side, *model, *priors, row[4], row[5], tokens[index]))
    return stages
