"""The doubly robust score of each episode, for every kind of action and of weights:

    V_0(x_0) + Σ_t γᵗ·w_t·δ_t,    δ_t = r_t + γ·V_{t+1}(x_{t+1}) − Q_t(x_t, a_t)

Its mean is the policy's value if the fitted values are right, or if the weights are. Where steps are pooled, each row
serves at every step.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from functools import partial
from typing import Any, NamedTuple, Self, cast

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.backups.backward import has_settled, next_values
from offline_linrl._engine.backups.choice import Stage, settled_steps
from offline_linrl._engine.backups.counts import counts_at
from offline_linrl._engine.evaluating.fixed_policy import CENTRAL, FixedPolicy
from offline_linrl._engine.evaluating.weights import (
    ByEpisode,
    Weights,
    at_next_states,
)
from offline_linrl._engine.rows.blocks import START, Block, Transitions
from offline_linrl._engine.rows.sums import Rows
from offline_linrl._util import Array


class ScoredRows(NamedTuple):
    """Logged rows, each at its own step, in the central case. The checks of an estimate read these."""

    episodes: Array
    steps: Array
    ratios: Array
    propensities: Array  # The chance that the log would act as the policy does.
    excesses: Array  # (rows, measures): see `Ratios`.
    rarest: Array  # The log's lowest chance of any allowed action.
    residuals: Array  # γᵗ·δ_t
    advantages: Array  # γᵗ·(V_t − Q_t): what the model says that the policy's action adds to the logged one.

    @classmethod
    def joined(cls, parts: Sequence["ScoredRows"]) -> "ScoredRows":
        """In the order of the log."""
        rows = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return rows.take(np.lexsort((rows.steps, rows.episodes)))

    def take(self, chosen: Array) -> "ScoredRows":
        return ScoredRows(*(column[chosen] for column in self))


class Scores(NamedTuple):
    values: Array  # (cases, episodes)
    modelled: Array  # (episodes,): V_0(x_0) alone.
    outside: Array  # (steps, cases): the (discounted) chance of acting outside the data at each step,
    acting: Array  # and of acting at all.
    decisions: list[ScoredRows]

    @property
    def share_outside(self) -> float:
        """Of the policy's steps."""
        return float(np.clip(self.outside[:, CENTRAL].sum() / self.acting[:, CENTRAL].sum(), 0, 1).round(9))


class Values(NamedTuple):
    """The fitted values of a policy."""

    stages: list[Stage]
    rewards: list[Stage] | None = None  # Those of each step's reward alone. They are needed if episodes were lost.
    in_sample: bool = False  # Whether they were fitted, with a slight ridge, on the rows that are scored.


class UnsteadyWeightsError(Exception):
    """The weights have become too uneven to use."""


@dataclass(frozen=True)
class _Sum:
    """Its fields add up over blocks."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


@dataclass(frozen=True)
class _Arrivals(_Sum):
    """The weight that reaches a step."""

    moments: Any  # What the `Weights` need to know of it.
    mass: Array  # (cases,)
    outside: Array  # (cases,): the part that will act outside the data.

    @classmethod
    def of(cls, block: Block, mass: Array, stage: Stage | None, kind: type[Weights]) -> "_Arrivals":
        """From the (cases, rows) mass that leaves a block for the `stage`."""
        if stage is None:
            return cls(np.zeros((len(mass), 1)), np.zeros(len(mass)), np.zeros(len(mass)))
        outside = cast(FixedPolicy, stage.choice).mixture(stage.action_values, block.there).outside
        by_state = at_next_states(block, mass)
        return cls(kind.arrivals(block, mass, stage), by_state.sum(axis=1), np.vecdot(outside, by_state))

    def times(self, factors: Array) -> "_Arrivals":
        return _Arrivals(factors[:, None] * self.moments, factors * self.mass, factors * self.outside)

    def acting(self, is_central: Array) -> Array:
        """The mass that the step's rows must stand for. In the central case that is all of it."""
        return np.asarray(self.mass - self.outside * ~is_central)


@dataclass(frozen=True)
class _Corrections(_Sum):
    """Those of one step."""

    rows: float
    weight: Array  # (cases,): Σ w
    squared_weight: Array
    total: Array  # (cases,): Σ w·δ
    by_episode: ByEpisode  # The same, as if each row had been left out of its own fit.
    decisions: list[ScoredRows]

    def is_steady(self, due: Array) -> Array:
        """For each case: whether the weights come near their due total, and rest on more than a few rows."""
        is_spread = self.weight**2 >= tuning.POOR_OVERLAP * self.rows * self.squared_weight
        return np.asarray((np.abs(self.weight - due) <= due / 2) & is_spread)


def doubly_robust(rows: Rows, values: Values, kind: type[Weights], stride: int = 0, steady: bool = False) -> Scores:
    """Follow the policy forward through the rows. The decisions of every `stride`-th episode are kept.

    With `steady`, raise UnsteadyWeightsError at a step whose weights are not.
    """
    stages, n = values.stages, rows.n_episodes
    is_central = cast(FixedPolicy, stages[0].choice).is_central
    sample_weights = np.ones(n) if rows.sample_weights is None else rows.sample_weights
    population = sample_weights.sum()
    settled = settled_steps(stages) if rows.layout.pooled else 0
    starts, arrived = rows.total(START, partial(_start, stages[0], kind)) or ()
    modelled = starts.array(n)
    scores, total = modelled.copy(), (modelled * sample_weights).sum(axis=1)
    outside, acting, decisions = [arrived.outside], [arrived.mass], []
    step = 0
    while step < len(stages) and arrived.mass.max() > 1e-6 * population and rows.has_rows(step):
        weights = kind.fitted(arrived.moments, rows, step, stages[step])
        # The first step stands for all that share its values. Transitions have no steps of their own.
        alike = settled if rows.layout.starts is None else len(stages)
        kept = _Kept(range(step, step + 1) if step >= alike else range(0 if step else alike), stride)
        found, leaving = rows.total(step, partial(_advance, values, weights, step, rows.objective.discount, kept)) or ()
        due = arrived.acting(is_central)
        if steady and step and not found.is_steady(due)[is_central].all():
            raise UnsteadyWeightsError
        scale = np.ones(len(due))
        if kind.normalised:
            scale = np.clip(due / np.maximum(found.weight, 1e-300), 0, tuning.RENORMALISATION)
        leaving = leaving.times(scale)
        decays = _decays(rows, arrived, leaving, step, settled)
        scale = scale * decays.sum(axis=0)
        scores += scale[:, None] * found.by_episode.array(n) / sample_weights
        total += scale * found.total
        outside += list(leaving.outside * decays)
        acting += list(leaving.mass * decays)
        decisions += found.decisions
        arrived = leaving.times(decays[-1])
        step += len(decays)
    if steady and step < len(stages) and arrived.mass[CENTRAL] > population / 2:  # The policy outlives the log.
        raise UnsteadyWeightsError
    # Leaving rows out changes their spread, not the estimate.
    scores += (total / population - np.average(scores, axis=1, weights=sample_weights))[:, None]
    return Scores(scores, modelled[CENTRAL], np.array(outside) / population, np.array(acting) / population, decisions)


def _decays(rows: Rows, arrived: _Arrivals, leaving: _Arrivals, step: int, settled: int) -> Array:
    """The (steps, cases) sizes of the steps that this one stands for. Once the values and the policy's visits have both
    settled, each further step adds the same, but for their decay."""
    decay = np.clip(leaving.mass / np.where(arrived.mass > 0, arrived.mass, np.inf), 0, 1)
    repeats = step + 2 < settled and has_settled(rows, leaving.moments, decay[:, None] * arrived.moments, step + 1)
    return np.asarray(decay ** np.arange(settled - 1 - step if repeats else 1)[:, None])


def _start(stage: Stage, kind: type[Weights], block: Block) -> tuple[ByEpisode, _Arrivals]:
    rows = block.transitions()
    values = stage.values(block.there)[:, rows.there]
    return ByEpisode.of(rows.episodes, values), _Arrivals.of(block, np.ones(values.shape) * rows.counts, stage, kind)


def _fitted(stage: Stage, block: Block, target: FixedPolicy) -> Array:
    """Q at each row. For the behavior policy it is V, so that an error in the model of that policy cancels."""
    q, pairs = stage.action_values, block.transitions().here
    if target.decide is None:
        return stage.values(block.here)[:, block.states[pairs]]
    return np.asarray((block.pairs.predict(q.weights) + q.centre[:, None]).take(pairs, axis=1))


class _Kept(NamedTuple):
    """Which decisions are kept: those of these steps, in every `stride`-th episode. A stride of 0 keeps none."""

    steps: range
    stride: int

    def among(self, rows: Transitions) -> Array:
        if not self.stride:
            return np.zeros(0, np.intp)
        is_due = (self.steps.start <= rows.steps) & (rows.steps < self.steps.stop)
        return np.flatnonzero(is_due & (rows.episodes % self.stride == 0))


def _advance(
    values: Values, weights: Weights, step: int, discount: float, kept: _Kept, block: Block
) -> tuple[_Corrections, _Arrivals]:
    stage, rows = values.stages[step], block.transitions()
    following = values.stages[step + 1] if step + 1 < len(values.stages) else None
    target = cast(FixedPolicy, stage.choice)
    ahead = np.pad(next_values(block, following, discount), [(0, 0), (0, 1)])  # Index -1 is termination.
    fitted = _fitted(stage, block, target)
    residuals = rows.rewards + ahead.take(rows.there, axis=1) - fitted
    row_weights = weights.of(block)
    mass = discount * row_weights
    if values.rewards is not None:  # A lost row has a reward, and the rows like it that stayed speak for its future.
        of_rewards = rows.rewards - _fitted(values.rewards[step], block, target)[target.cases]
        residuals = rows.stays * residuals + (1 - rows.stays) * of_rewards
        mass = mass * rows.stays
    terms = left_out = row_weights * residuals
    if values.in_sample:  # A row pulls the fit toward itself. A jackknife undoes that.
        counts = counts_at(block.here, stage.action_values.factor).effective[block.states, block.actions]
        left_out = terms / (1 - np.minimum(rows.counts / counts[rows.here], 0.5))

    decisions = []
    if len(chosen := kept.among(rows)):
        some = rows.take(chosen)
        ratios = target.ratios(stage.action_values, block, some)
        advantages = stage.values(block.here)[CENTRAL, block.states[some.here]] - fitted[CENTRAL, chosen]
        discounted = discount**some.steps * np.array([residuals[CENTRAL, chosen], advantages])
        of_log = ratios.values[CENTRAL], ratios.propensities, ratios.excesses, ratios.rarest
        decisions = [ScoredRows(some.episodes, some.steps, *of_log, *discounted)]
    corrections = _Corrections(
        rows=rows.counts.sum(),
        weight=row_weights.sum(axis=1),
        squared_weight=np.vecdot(row_weights, row_weights),
        total=terms.sum(axis=1),
        by_episode=ByEpisode.of(rows.episodes, left_out),
        decisions=decisions,
    )
    return corrections, _Arrivals.of(block, mass, following, type(weights))
