"""Fitted Q evaluation: the backward pass with a fixed policy, and a forward pass for its standard error.

The estimate is a weighted sum of the logged rewards. The forward pass finds each row's weight ρ; the sum of
ρ·(residual) over an episode is that episode's influence on the estimate, and the influences give the variance.

With a model of the logged policy μ, ρ is replaced by (the state's weight)·π/μ, and the sum of ρ·(residual) is added
to the estimate. That is doubly robust at each step, without multiplying ratios over the steps.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import NamedTuple
from uuid import UUID, uuid4

import numpy as np

from offline_linrl._arrays import Array
from offline_linrl.agents._backward import backward_pass, next_values
from offline_linrl.agents._blocks import START, UNITS, Block
from offline_linrl.agents._pessimism import variance_of
from offline_linrl.agents._problem import Problem
from offline_linrl.agents._propensity import Propensity
from offline_linrl.agents._source import Source, Sums
from offline_linrl.agents._support import Precision, Support, due, evidence, measure, support_of
from offline_linrl.features._states import States

_RAREST = 1e-4  # The propensity of an action that the model's sample of rows missed.


@dataclass(frozen=True, eq=False)
class Target:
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
    stationary
        The probabilities are the same at every step.
    propensity
        A model of the logged policy, for approximate features.
    plausible
        A narrower range for the lowest and highest return of `outside`.
    """

    probabilities: Callable[[States, int], Array]
    outside: Array
    doubt: float = 0.0
    player: int | None = None
    stationary: bool = False
    propensity: Propensity | None = None
    plausible: tuple[float, float] = (-np.inf, np.inf)
    token: UUID = field(default_factory=uuid4)


class _Blend(NamedTuple):
    """V = Σ_a weights·Q + filled·fill."""

    weights: Array  # (C, n, A)
    filled: Array  # (C, n): 1 − Σ_a weights
    outside: Array  # (C, n): the policy's probability outside the data


@dataclass(frozen=True, eq=False)
class PolicyQ:
    """One step's action values under the target's policies."""

    target: Target
    step: int
    counted: Support
    weighted: Support
    precision: Precision
    weights: Array
    centre: Array
    low: float
    high: float
    token: UUID = field(default_factory=uuid4)

    @property
    def _fill(self) -> Array:
        outside, plausible = self.target.outside, self.target.plausible
        fill: Array = np.where(outside < 0, max(self.low, plausible[0]), min(self.high, plausible[1])) * (outside != 0)
        return fill[:, None]

    def q(self, states: States) -> Array:
        q = states.design.predict(self.weights)
        q += self.centre[:, None, None]
        return q

    def blend(self, states: States, q: Array | None = None) -> _Blend:
        target, factor = self.target, self.counted.factor

        def compute() -> _Blend:
            seen, neutral = evidence(states, factor, "held out"), (target.outside == 0)[:, None, None]
            known = ~seen.unsupported * np.minimum(seen.counts, 1) * seen.counts / (seen.counts + target.doubt)
            if target.propensity is not None:
                known *= target.propensity.at(states)[1]
            policy = target.probabilities(states, self.step)
            if target.player is not None:
                values = self.q(states) if q is None else q
                fill = np.where(neutral, np.vecdot(values, seen.shares)[..., None], self._fill[..., None])
                policy = _with_best_reply(policy, known * values + (1 - known) * fill, states, target.player)
            inside = policy * known
            outside = np.broadcast_to(1 - inside.sum(axis=-1), (len(neutral), len(states)))
            logged = seen.shares if target.propensity is None else target.propensity.at(states)[0]
            weights = inside + neutral * outside[..., None] * logged
            return _Blend(weights, ~neutral[..., 0] * outside, outside)

        fixed = target.stationary and target.player is None
        return states.memo.recall("blend", (target.token, factor.token) if fixed else self.token, compute)

    def values(self, states: States) -> Array:
        q = self.q(states)
        blend = self.blend(states, q)
        values: Array = np.einsum("cna,cna->cn", blend.weights, q) + blend.filled * self._fill
        return np.clip(values, self.low, self.high, out=values)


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


class Flow(NamedTuple):
    values: Array  # (C,): those of the backward pass, corrected if there is a propensity model.
    influences: Array  # (C, units): the error of each value is about the sum of its row.
    outside: Array  # (steps, C): the (discounted) probability of acting outside the data at each step.
    visits: Array  # (steps, C): that of acting at all. Unless `outside` is 0, a path that leaves is not followed.


class Evaluation:
    """The (C,) `values` of the backward pass; and `flow`, which runs the forward pass when first asked for."""

    def __init__(self, source: Source, stages: list[PolicyQ], offset: int, discount: float) -> None:
        self.source, self.stages, self.offset, self.discount = source, stages, offset, discount
        self._start = source.total(START, partial(_start, stages[0], source.n_episodes)) or ()
        self.values: Array = self._start[0].sum(axis=1)

    @cached_property
    def flow(self) -> Flow:
        (influences, moments, *shares), n_episodes = self._start, self.source.n_episodes
        by_step, sizes = [shares], np.bincount(np.arange(n_episodes) % UNITS)
        influences = influences - self.values[:, None] * sizes / n_episodes
        for stage, following in zip(self.stages, [*self.stages[1:], None], strict=True):
            advance = partial(_advance, stage, following, moments, self.discount, len(sizes))
            total = self.source.total(stage.step + self.offset, advance)
            if total is None:
                break
            own, moments, *shares = total
            influences = influences + own
            if np.abs(shares[1]).max() < 1e-6:
                break
            by_step.append(shares)
        correction = influences.sum(axis=1) * (self.stages[0].target.propensity is not None)
        return Flow(
            self.values + correction,
            influences - correction[:, None] * sizes / n_episodes,
            *np.array(by_step).swapaxes(0, 1),
        )


def fitted_q(
    problem: Problem, source: Source, target: Target, horizon: int | None = None, weighted: bool = False
) -> Evaluation:
    """Evaluate policies on a source that keeps its units.

    A pooled source may be given a shorter `horizon`. With `weighted`, this is VA-OPE (Min et al., 2021) with
    η = σ_r = 1: rows are weighted by 1/(max(1, variance of the next value) + 1), in units of the reward scale.
    """
    horizon = horizon or problem.horizon
    offset, discount, count = problem.horizon - horizon, problem.discount, len(target.outside)

    def backup(step: int, following: PolicyQ | None) -> PolicyQ:
        counted = support_of(source, step + offset)
        support = counted
        precision: Precision = _even
        if weighted and following is not None and counted.rows:
            support, precision = following.weighted, following.precision
            if due(source, step + offset, horizon - step):
                variances = variance_of(problem, source, counted.factor.ridge, 0.0)(step + offset, following)
                precision = partial(_inverse, variances)
                support = measure(source, step + offset, precision)

        def sums(block: Block) -> Sums:
            y = (block.rewards + block.sum_next(next_values(block, following, discount))) * precision(block)
            return block.pairs.moments(y), y.sum(axis=1)

        moments, total = source.total(step + offset, sums) or (support.ones, np.zeros(1))
        centre = support.centre(total / (support.rows or 1)) * np.ones(count)
        return PolicyQ(
            target,
            step,
            counted,
            support,
            precision,
            support.solve(moments, centre)[0],
            centre,
            *problem.bounds(step + offset),
        )

    return Evaluation(source, backward_pass(horizon, backup), offset, discount)


def _even(block: Block) -> Array:
    return np.ones(1)


def _inverse(variances: Precision, block: Block) -> Array:
    precision: Array = 2 / (variances(block) + 1)
    return precision


def _start(stage: PolicyQ, n_episodes: int, block: Block) -> Sums:
    """Each unit's part of the mean first value, and where the policy goes first."""
    values, rows = stage.values(block.there) / n_episodes, block.transitions()
    mass = block.arrivals(np.full((len(values), len(block.counts)), 1 / n_episodes))
    return _by_unit(rows.units, values[:, rows.there], min(UNITS, n_episodes)), *_flow(block, mass, stage)


def _advance(
    stage: PolicyQ, following: PolicyQ | None, moments: Array, discount: float, n_units: int, block: Block
) -> Sums:
    """One step's part of the influences, and where the policy goes next."""
    count, pair = len(stage.weights), (block.states, block.actions)
    rho, fitted = np.split(
        block.pairs.predict(np.concatenate([stage.weighted.factor.solve(moments[:count]), stage.weights])), 2
    )
    rho, rows = rho * stage.precision(block), block.transitions()
    inflated, propensity, of_states = rho, stage.target.propensity, stage.counted.of_states
    if propensity is not None and of_states is not None:
        size = of_states.whitener.shape[-1]
        by_state = np.pad(of_states.solve(moments[count:, :size]), [(0, 0), (0, moments.shape[1] - size)])
        ratios = stage.blend(block.here).weights[:, *pair] / np.maximum(propensity.at(block.here)[0][pair], _RAREST)
        inflated = block.here.design.predict(by_state)[:, block.states, 0] * ratios
    # A row pulls the fit toward itself. As in a jackknife, its residual is taken as if it had been left out.
    inflated = inflated / (1 - 1 / np.maximum(evidence(block.here, stage.counted.factor, "held out").counts[pair], 2))
    ahead = np.pad(next_values(block, following, discount), [(0, 0), (0, 1)])  # Index -1 is termination.
    residuals = rows.rewards + ahead.take(rows.there, axis=1) - (fitted + stage.centre[:, None]).take(rows.here, axis=1)
    return _by_unit(rows.units, inflated.take(rows.here, axis=1) * residuals, n_units), *_flow(
        block, discount * block.arrivals(rho), following
    )


def _by_unit(units: Array, terms: Array, n_units: int) -> Array:
    return np.array([np.bincount(units, row, n_units) for row in terms])


def _flow(block: Block, mass: Array, stage: PolicyQ | None) -> Sums:
    """From (C, len(there)) probabilities: the moments of the next pairs, and the mass outside and in all."""
    if stage is None:
        return 0.0, 0.0, 0.0
    blend = stage.blend(block.there)
    spread = blend.weights * mass[..., None]
    if stage.target.propensity is not None:  # Then the moments of the states too, in the first action's block.
        spread = np.concatenate([spread, mass[..., None] * (np.arange(spread.shape[-1]) == 0)])
    return block.there.design.moments(spread), np.vecdot(blend.outside, mass), mass.sum(axis=1)
