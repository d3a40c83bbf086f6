"""Fitted Q evaluation: the backward pass with a fixed policy, and a forward pass for its standard error.

The estimate is a weighted sum of the logged rewards. The forward pass finds each row's weight ρ; the sum of
ρ·(residual) over an episode is that episode's influence on the estimate, and the influences give the variance.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple
from uuid import UUID, uuid4

import numpy as np

from offline_linrl._arrays import Array
from offline_linrl.agents._backward import backward_pass, next_values
from offline_linrl.agents._blocks import START, UNITS, Block
from offline_linrl.agents._problem import Problem
from offline_linrl.agents._source import Source, Sums
from offline_linrl.agents._support import Support, evidence, support_of
from offline_linrl.features._states import States


@dataclass(frozen=True, eq=False)
class Target:
    """C policies to evaluate, and what to assume where they leave the data.

    Attributes
    ----------
    probabilities
        From states and a step to (C, n, A) probabilities; with `player`, to that player's own.
    outside : (C,) array
        What an action outside the data is worth: the lowest return (-1), the highest (+1), or the same as the
        state's logged actions (0).
    doubt
        A prediction worth n rows counts as doubt/(n + doubt) outside the data.
    player
        In a game, the side that plays the policies. The other side replies as best it can.
    stationary
        The probabilities are the same at every step.
    """

    probabilities: Callable[[States, int], Array]
    outside: Array
    doubt: float
    player: int | None = None
    stationary: bool = False
    token: UUID = field(default_factory=uuid4)


class _Blend(NamedTuple):
    """V = Σ_a weights·Q + (1 − Σ_a weights)·fill."""

    weights: Array  # (C, n, A)
    filled: Array  # (C, n): 1 − Σ_a weights
    outside: Array  # (C, n): the policy's probability outside the data


@dataclass(frozen=True, eq=False)
class _Stage:
    target: Target
    step: int
    support: Support
    weights: Array
    centre: Array
    fill: Array
    token: UUID = field(default_factory=uuid4)

    def _q(self, states: States) -> Array:
        q = states.design.predict(self.weights)
        q += self.centre[:, None, None]
        return q

    def blend(self, states: States, q: Array | None = None) -> _Blend:
        target, factor = self.target, self.support.factor

        def compute() -> _Blend:
            seen = evidence(states, factor, "held out")
            known = ~seen.unsupported * seen.counts / (seen.counts + target.doubt)
            policy = target.probabilities(states, self.step)
            if target.player is not None:
                values = self._q(states) if q is None else q
                neutral = np.vecdot(values, seen.shares)[..., None]
                fill = np.where(target.outside[:, None, None] == 0, neutral, self.fill[:, None, None])
                policy = _with_best_reply(policy, known * values + (1 - known) * fill, states, target.player)
            weights = policy * known
            outside = 1 - weights.sum(axis=-1)
            weights = weights + ((target.outside == 0)[:, None] * outside)[..., None] * seen.shares
            return _Blend(weights, 1 - weights.sum(axis=-1), outside)

        fixed = target.stationary and target.player is None
        return states.memo.recall("blend", (target.token, factor.token) if fixed else self.token, compute)

    def values(self, states: States) -> Array:
        q = self._q(states)
        blend = self.blend(states, q)
        values: Array = np.einsum("cna,cna->cn", blend.weights, q) + blend.filled * self.fill[:, None]
        return values


def _with_best_reply(own: Array, q: Array, states: States, player: int) -> Array:
    """The (C, n, A·B) joint probabilities when the other player replies to (C, n, own actions) strategies."""
    spaces = states.spaces
    games = q.reshape(*q.shape[:2], *spaces.shape)
    own = np.broadcast_to(own, (len(q), *own.shape[1:]))
    losses = np.einsum("cnab,cnb->cna" if player else "cnab,cna->cnb", games, own)
    losses *= 1 if player == spaces.players.maximizer else -1
    if states.masks is not None:
        losses = np.where(spaces.sides(states.masks)[1 - player], losses, np.inf)
    reply = losses.argmin(axis=-1)[..., None] == np.arange(losses.shape[-1])
    first, second = (reply, own) if player else (own, reply)
    joint: Array = (first[..., :, None] * second[..., None, :]).reshape(q.shape)
    return joint


class Evaluation(NamedTuple):
    values: Array  # (C,)
    influences: Array  # (C, units): the error of each value is about the sum of its row.
    outside: (
        Array  # (C,): the expected number of steps outside the data, until the policy is lost from sight.
    )
    visits: Array  # (C,): the expected number of steps.
    stages: list[_Stage]


def fitted_q(problem: Problem, source: Source, target: Target, horizon: int | None = None) -> Evaluation:
    """Evaluate policies on a source that keeps its units. A pooled source may be given a shorter `horizon`."""
    offset, discount, count = (
        problem.horizon - (horizon or problem.horizon),
        problem.discount,
        len(target.outside),
    )

    def following_values(block: Block, following: _Stage | None) -> Array:
        values = next_values(block, following, discount)
        return np.broadcast_to(
            values if following is None else np.clip(values, *limits(following.step)),
            (count, len(block.there)),
        )

    def limits(step: int) -> tuple[float, float]:
        low, high = problem.bounds(step + offset)
        return discount * min(low, 0), discount * max(high, 0)

    def backup(step: int, following: _Stage | None) -> _Stage:
        support = support_of(source, step + offset)

        def sums(block: Block) -> Sums:
            y = block.rewards + block.sum_next(following_values(block, following))
            return block.pairs.moments(y), y.sum(axis=1)

        moments, total = source.total(step + offset, sums) or (
            np.zeros((count, 1)) * support.ones,
            np.zeros(count),
        )
        centre = support.centre(total / max(support.rows, 1))
        low, high = problem.bounds(step + offset)
        fill = np.where(target.outside < 0, low, high) * (target.outside != 0)
        return _Stage(target, step, support, support.solve(moments, centre)[0], centre, fill)

    stages = backward_pass(problem.horizon - offset, backup)
    n_units, n_episodes = min(UNITS, source.n_episodes), source.n_episodes

    def flow(block: Block, mass: Array, stage: _Stage | None) -> Sums:
        """Where (C, len(there)) probabilities lead: the moments of the next pairs, and the mass outside and in all."""
        if stage is None:
            return 0.0, 0.0, 0.0
        blend = stage.blend(block.there)
        return (
            block.there.design.moments(blend.weights * mass[..., None]),
            np.vecdot(blend.outside, mass),
            mass.sum(axis=1),
        )

    def by_unit(block: Block, terms: Callable[[Array, Array, Array], Array]) -> Array:
        """Sums over each unit's rows of a function of their pair, reward and next state."""
        if block.rows is None:
            raise RuntimeError("This source has not kept its units.")
        rows = block.rows
        return np.array(
            [np.bincount(rows.units, row, n_units) for row in terms(rows.here, rows.rewards, rows.there)]
        )

    def start(block: Block) -> Sums:
        values = np.clip(stages[0].values(block.there), *problem.bounds(offset)) / n_episodes
        mass = block.arrivals(np.full((count, len(block.counts)), 1 / n_episodes))
        return by_unit(block, lambda pair, reward, there: values[:, there]), *flow(block, mass, stages[0])

    influences, moments, outside, visits = source.total(START, start) or ()
    values = influences.sum(axis=1)
    influences = influences - values[:, None] * np.bincount(np.arange(n_episodes) % UNITS) / n_episodes
    for stage, following in zip(stages, [*stages[1:], None], strict=True):
        direction = stage.support.factor.solve(moments)

        def advance(
            block: Block,
            stage: _Stage = stage,
            following: _Stage | None = following,
            direction: Array = direction,
        ) -> Sums:
            rho, fitted = np.split(block.pairs.predict(np.concatenate([direction, stage.weights])), 2)
            ahead = np.pad(following_values(block, following), [(0, 0), (0, 1)])  # Index -1 is termination.
            fitted = fitted + stage.centre[:, None]

            def terms(pair: Array, reward: Array, there: Array) -> Array:
                products: Array = rho.take(pair, axis=1) * (
                    reward + ahead.take(there, axis=1) - fitted.take(pair, axis=1)
                )
                return products

            return by_unit(block, terms), *flow(block, discount * block.arrivals(rho), following)

        total = source.total(stage.step + offset, advance)
        if total is None:
            break
        influences, moments, outside, visits = (
            influences + total[0],
            total[1],
            outside + total[2],
            visits + total[3],
        )
        if np.abs(total[3]).max() < 1e-6:
            break
    return Evaluation(values, influences, outside, visits, stages)
