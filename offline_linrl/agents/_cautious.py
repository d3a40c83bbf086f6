"""Value iteration whose pessimism and weights come from the data. docs/adaptive.md gives the method."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import NamedTuple
from uuid import UUID, uuid4

import numpy as np

from offline_linrl._arrays import Array, frozen
from offline_linrl._rules import one_hot
from offline_linrl.agents._backward import backward_pass, next_values, pack_factors, unpack_factors
from offline_linrl.agents._blocks import Block
from offline_linrl.agents._decisions import greedy, state_values, strategy
from offline_linrl.agents._problem import Problem
from offline_linrl.agents._source import Least, Source, Sums
from offline_linrl.agents._support import (
    Evidence,
    Precision,
    Support,
    due,
    evidence,
    habits,
    measure,
    support_of,
)
from offline_linrl.features._designs import Factor
from offline_linrl.features._states import States

_VARIANCE_PRIOR = 2.0  # Rows' worth of pull from a local variance toward the pooled one.
_VARIANCE_FLOOR = 0.005  # As a share of the pooled variance. Its inverse is the ceiling.
_SHRINKAGE = 0.05  # The share of the empirical Bayes pull toward a state's mean that is applied.
_MAX_SHRINKAGE = 20.0
_GAME_SHRINKAGE = 0.1  # The least in a game, where it fills in the replies that were never seen.
_ENOUGH_ROWS = 20  # With fewer, the worst target seen says little of the worst there is.
_CONVERGED = 1e-5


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
        if (
            states.spaces.game
        ):  # One unseen reply would condemn a whole row, so only unseen rows count as unknown.
            replies = 1 + ((self.side < 0) == (states.spaces.players.maximizer == 0))
            grid = seen.unsupported.reshape(-1, *states.spaces.shape)
            seen = seen._replace(
                unsupported=np.broadcast_to(grid.all(axis=replies, keepdims=True), grid.shape).reshape(
                    len(grid), -1
                )
            )
        worst, shrinkage = self.worst[:, None, None], self.shrinkage[:, None, None]
        excess = states.design.predict(self.weights)
        excess += self.centre[:, None, None] - worst
        if self.shrinkage.any():
            excess += (
                shrinkage / seen.counts * (np.vecdot(excess, seen.shares)[..., None] + self.effects[:, None])
            )

        def trust() -> Array:
            kept: Array = ~seen.unsupported / (1 + (shrinkage + self._column("doubt")) / seen.counts)
            return kept

        excess *= states.memo.recall(
            "trust", (self.counted.token, self.cautions, self.shrinkage.tobytes()), trust
        )
        excess += worst
        return excess, seen

    def _penalised(self, states: States, means: Array, seen: Evidence) -> Array:
        if not any(caution.radius or caution.lean for caution in self.cautions):
            return means

        def unit_penalty() -> Array:
            counts = (
                seen.counts
                if self.weighted is self.counted
                else evidence(states, self.weighted, "weighted").counts
            )
            penalty: Array = self._column("radius") / np.sqrt(counts + self.shrinkage[:, None, None])
            if any(caution.lean for caution in self.cautions):
                often = (
                    habits(states, self.counted, self.behavior)
                    * np.minimum(seen.counts.sum(axis=1, keepdims=True), 100)
                    + 0.5
                )
                penalty += self._column("lean") * np.log(often.max(axis=1, keepdims=True) / often)
            return penalty

        key = self.weighted.token, self.cautions, self.shrinkage.tobytes()
        scores: Array = means + self.side * self.noise[:, None, None] * states.memo.recall(
            "penalty", key, unit_penalty
        )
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
            if not least and not seen.unsupported.any():
                return states.allowed
            legal = np.ones_like(seen.unsupported) if states.allowed is None else states.allowed
            known = legal & ~seen.unsupported
            if least:
                usual = greedy(legal, habits(states, self.counted, self.behavior))[:, None] == np.arange(
                    legal.shape[1]
                )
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
        player = spaces.players.maximizer if self.side < 0 else 1 - spaces.players.maximizer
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
            values = np.take_along_axis(np.clip(means, self.low, self.high, out=means), chosen, axis=-1)[
                ..., 0
            ]
        if any(caution.softness for caution in self.cautions):
            values += self._column("softness")[..., 0] * (
                np.einsum("cna,na->cn", means, seen.shares) - values
            )
        return values


class _Weighting(NamedTuple):
    precision: Precision | None
    support: Support
    shrinkage: Array
    effects: Array


def cautious_pass(
    problem: Problem, source: Source, cautions: Sequence[Caution], side: int, horizon: int | None = None
) -> list[CautiousQ]:
    """The backward pass for several cautions at once. A pooled pass may be given a shorter `horizon`."""
    horizon = horizon or problem.horizon
    offset, count, layout = problem.horizon - horizon, len(cautions), source.layout
    discount, approximate = problem.discount, layout.features._approximate
    noisy = not approximate or any(
        caution.radius or caution.lean for caution in cautions
    )  # Else σ is not used.
    weighting: _Weighting | None = None
    settled = False

    def backup(own_step: int, following: CautiousQ | None) -> CautiousQ:
        nonlocal weighting, settled
        step, ahead = own_step + offset, horizon - own_step
        low, high = problem.bounds(step)
        if following is not None and settled:
            return replace(following, low=low, high=high)
        support = support_of(source, step)

        def targets(block: Block) -> tuple[Array, Array]:
            """Each pair's sums of y and of y²."""

            def compute() -> tuple[Array, Array]:
                values = np.broadcast_to(next_values(block, following, discount), (count, len(block.there)))
                return block.rewards + block.sum_next(values), block.squared_targets(
                    values
                ) if noisy else np.zeros((count, 1))

            return block.memo.recall("targets", (following and following.token) or count, compute)

        def sums(block: Block) -> Sums:
            y, squares = targets(block)
            least = block.least_target(next_values(block, following, discount), -side) + np.zeros(count)
            return (
                block.pairs.moments(y),
                y.sum(axis=1),
                squares.sum(axis=1),
                Least(least),
            )

        blank = np.zeros(count)
        moments, first, second, least = source.total(step, sums) or (
            blank[:, None] * support.ones,
            blank,
            blank,
            None,
        )
        worst = (
            -side * least.values
            if least and support.rows >= _ENOUGH_ROWS
            else blank + (low if side < 0 else high)
        )
        centre = support.centre(worst)
        weights, explained = support.solve(moments, centre)
        spread = second - 2 * centre * first + centre**2 * support.rows
        residual = (spread - explained) * noisy
        residual[residual <= 1e-8 * np.abs(spread) + 1e-13 * second] = (
            0  # That much is the ridge and rounding.
        )
        noise = np.sqrt(residual / max(support.rows - support.freedom, 1))

        if approximate or not noise.any():
            weighting = _Weighting(None, support, blank, blank[:, None] * support.action_counts)
        elif weighting is None or weighting.precision is None or due(source, step, ahead):
            weighting = _weigh(source, step, support, targets, weights, centre, noise)
        if (precision := weighting.precision) is not None:
            total = source.total(
                step, lambda block: (block.pairs.moments(targets(block)[0] * precision(block)),)
            )
            weights = weighting.support.solve(total[0], centre)[0] if total else weights

        factors = support.factor, weighting.support.factor, support.behavior, support.action_counts
        stage = CautiousQ(
            tuple(cautions),
            side,
            weights,
            *factors,
            centre,
            worst,
            noise,
            weighting.shrinkage,
            weighting.effects,
            low,
            high,
        )
        if layout.pooled and following is not None and ahead > 2:
            change = max(np.abs(weights - following.weights).max(), np.abs(worst - following.worst).max())
            settled = bool(change <= _CONVERGED * np.abs(weights).max())
        return stage

    return backward_pass(horizon, backup)


def _weigh(
    source: Source,
    step: int,
    support: Support,
    targets: Callable[[Block], tuple[Array, Array]],
    weights: Array,
    centre: Array,
    noise: Array,
) -> _Weighting:
    """From the residuals of the plain regression: each row's precision, and how much a state's actions differ."""
    factor, scale = support.factor, np.where(noise > 0, noise, np.inf)[:, None]
    rewards = factor.solve(
        (source.total(step, lambda block: (block.pairs.moments(block.rewards[None]),)) or ())[0]
    )

    # In a linear MDP, z = y − E[r] has its mean and its mean square linear in φ. Its variance is that of y.
    def sums(block: Block) -> Sums:
        seen, (y, squares) = evidence(block.here, factor), targets(block)
        base = block.pairs.predict(rewards) + centre[:, None]
        z_squares = ((squares - 2 * base * y + base**2 * block.counts) / scale**2).sum(axis=0, keepdims=True)
        q = block.here.design.predict(weights)
        counts, shares = seen.counts[block.states, block.actions], seen.shares[block.states, block.actions]
        advantage = (q[:, block.states, block.actions] - np.vecdot(q, seen.shares)[:, block.states]) / scale
        spread = (advantage**2 - (1 - shares) / counts) @ block.counts
        by_action = np.vstack([advantage, 1 - shares]) * block.counts
        return (
            block.pairs.moments(z_squares),
            spread,
            np.array([np.bincount(block.actions, row, q.shape[-1]) for row in by_action]),
        )

    total = source.total(step, sums) or ()
    z_weights = np.vstack([factor.solve(total[0]), (weights - rewards) / scale])
    token, varying = uuid4(), np.count_nonzero(noise)

    def precision(block: Block) -> Array:
        def compute() -> Array:
            counts = evidence(block.here, factor).counts[block.states, block.actions]
            fitted = block.pairs.predict(z_weights)
            local = np.maximum(fitted[0] - (fitted[1:] ** 2).sum(axis=0), 0) / varying
            shrunk = (counts * local + _VARIANCE_PRIOR) / (np.maximum(counts - 1, 0) + _VARIANCE_PRIOR)
            precisions: Array = 1 / np.clip(shrunk, _VARIANCE_FLOOR, 1 / _VARIANCE_FLOOR)
            return precisions

        return block.memo.recall("precision", token, compute)

    advantages, comparisons = total[2][:-1], total[2][-1]
    between = np.maximum(
        total[1] / max(comparisons.sum(), 1e-12), _SHRINKAGE / _MAX_SHRINKAGE
    )  # In units of σ².
    least = _GAME_SHRINKAGE if source.layout.features._require_fitted().game else 0
    shrinkage = np.where(noise > 0, np.maximum(_SHRINKAGE / between, least), 0)
    effects = noise[:, None] * advantages / (comparisons + 1 / between[:, None])
    return _Weighting(precision, measure(source, step, precision), shrinkage, effects)


def pack(stages: list[CautiousQ]) -> dict[str, Array]:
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
        **(
            {}
            if behaviors[0] is None
            else {"behavior": np.concatenate([w for w in behaviors if w is not None])}
        ),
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
        stages.append(
            CautiousQ(
                (caution,),
                side,
                *model,
                centre,
                worst,
                noise,
                shrinkage,
                arrays["effects"][index][None],
                row[4],
                row[5],
                tokens[index],
            )
        )
    return stages
