"""The doubly robust score of each episode, for every weighting of action and of weights:

    V_0(x_0) + Σ_t γᵗ·w_t·δ_t,    δ_t = r_t + γ·V_{t+1}(x_{t+1}) − Q_t(x_t, a_t)

Its mean is the policy's value if the fitted values are right, or if the weights are. Where steps are pooled, each row
serves at every step.

`doubly_robust` goes forward through the steps, and refines that formula in three ways:

- Each step's weights are self-normalised: scaled to the mass that arrives from the step before.
- Once a pooled pass has settled, one step stands for all that are like it, each smaller by the mass that has ended.
- Values that were fitted on the scored rows get jackknife residuals. These set the scores' spread, but not their mean.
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
from offline_linrl._engine.evaluating.fixed_policy import Case, FixedPolicy
from offline_linrl._engine.evaluating.weights import ByEpisode, Leaving, Weights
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
        """All of the parts' rows, in the order of the log."""
        rows = cls(*map(np.concatenate, zip(*parts, strict=True)))
        return rows.take(np.lexsort((rows.steps, rows.episodes)))

    def take(self, chosen: Array) -> "ScoredRows":
        return ScoredRows(*(column[chosen] for column in self))


class Scores(NamedTuple):
    """One policy's score for each episode. Their mean is its estimated value."""

    values: Array  # (cases, episodes)
    modelled: Array  # (episodes,): V_0(x_0) alone.
    outside: Array  # (steps, cases): the (discounted) chance of acting outside the data at each step,
    acting: Array  # (steps, cases): the chance of acting at all.
    decisions: list[ScoredRows]  # Empty unless some were to be kept.

    @property
    def share_outside(self) -> float:
        """The share of the policy's steps that lie outside the data."""
        return float(np.clip(self.outside[:, Case.CENTRAL].sum() / self.acting[:, Case.CENTRAL].sum(), 0, 1).round(9))


class FittedValues(NamedTuple):
    """The fitted values of a policy."""

    stages: list[Stage]
    rewards: list[Stage] | None = None  # The fits of each step's reward alone. They are needed if episodes were lost.
    in_sample: bool = False  # Whether they were fitted, with a slight ridge, on the rows that are scored.


class UnsteadyWeightsError(Exception):
    """The weights have become too uneven to use."""


@dataclass(frozen=True)
class _Sum:
    """A record whose fields add up over blocks."""

    def __add__(self, other: Self) -> Self:
        return type(self)(*(getattr(self, field.name) + getattr(other, field.name) for field in fields(self)))


@dataclass(frozen=True)
class _Arrivals(_Sum):
    """The weight that reaches a step."""

    moments: Any  # What the `Weights` need to know of it.
    mass: Array  # (cases,)
    outside: Array  # (cases,): the part that will act outside the data.

    @classmethod
    def of(cls, block: Block, mass: Array, stage: Stage | None, weighting: type[Weights]) -> "_Arrivals":
        """From the (cases, rows) mass that leaves a block for the `stage`."""
        if stage is None:
            return cls(np.zeros((len(mass), 1)), np.zeros(len(mass)), np.zeros(len(mass)))
        outside = cast(FixedPolicy, stage.choice).supported(stage.action_values, block.there).outside
        leaving = Leaving.of(block, mass)
        by_state = leaving.by_next_state
        return cls(weighting.arrivals(block, leaving, stage), by_state.sum(axis=1), np.vecdot(outside, by_state))

    def times(self, factors: Array) -> "_Arrivals":
        return _Arrivals(factors[:, None] * self.moments, factors * self.mass, factors * self.outside)

    def acting(self, is_central: Array) -> Array:
        """The mass that the step's rows must stand for. In the central case that is all of it."""
        return np.asarray(self.mass - self.outside * ~is_central)


@dataclass(frozen=True)
class _Corrections(_Sum):
    """The sums of one step's weights and weighted residuals."""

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

    def scale_to(self, due: Array) -> Array:
        """For each case: the factor that brings the weights to their due total, within a limit."""
        return np.asarray(np.clip(due / np.maximum(self.weight, 1e-300), 0, tuning.HIGHEST_RATIO))


def doubly_robust(
    rows: Rows, values: FittedValues, weighting: type[Weights], stride: int = 0, must_be_steady: bool = False
) -> Scores:
    """Start from the fitted value of each first state, then add each step's weighted residuals.

    Parameters
    ----------
    stride
        The decisions of one episode in so many are kept for the checks. With 0, none are.
    must_be_steady
        Whether to raise UnsteadyWeightsError at a step whose weights are not.
    """
    stages, n_episodes = values.stages, rows.n_episodes
    is_central = cast(FixedPolicy, stages[0].choice).is_central
    sample_weights = np.ones(n_episodes) if rows.sample_weights is None else rows.sample_weights
    population = sample_weights.sum()
    settled = settled_steps(stages) if rows.layout.pooled else 0
    # The first step stands for all that share its values. Transitions have no steps of their own.
    alike = settled if rows.layout.starts is None else len(stages)

    first_values, arrived = rows.total(START, partial(_start, stages[0], weighting)) or ()
    modelled = first_values.array(n_episodes)
    scores = modelled.copy()
    total = (modelled * sample_weights).sum(axis=1)
    outside, acting = [arrived.outside], [arrived.mass]
    decisions = []

    step = 0
    while step < len(stages) and arrived.mass.max() > 1e-6 * population and rows.has_rows(step):
        weights = weighting.fitted(arrived.moments, rows, step, stages[step])
        advance = partial(_advance, values, weights, step, rows.objective.discount, _Kept.at(step, alike, stride))
        corrections, leaving = rows.total(step, advance) or ()

        due = arrived.acting(is_central)
        if must_be_steady and step > 0 and not corrections.is_steady(due)[is_central].all():
            raise UnsteadyWeightsError
        scale = corrections.scale_to(due) if weighting.normalised else np.ones(len(due))
        leaving = leaving.times(scale)
        decays = _decays(rows, arrived, leaving, step, settled)
        scale = scale * decays.sum(axis=0)

        scores += scale[:, None] * corrections.by_episode.array(n_episodes) / sample_weights
        total += scale * corrections.total
        outside += list(leaving.outside * decays)
        acting += list(leaving.mass * decays)
        decisions += corrections.decisions
        arrived = leaving.times(decays[-1])
        step += len(decays)

    outlives_the_log = step < len(stages) and arrived.mass[Case.CENTRAL] > population / 2
    if must_be_steady and outlives_the_log:
        raise UnsteadyWeightsError
    # Leaving rows out of their own fit changes the spread of the scores, not their mean.
    scores += (total / population - np.average(scores, axis=1, weights=sample_weights))[:, None]
    return Scores(
        values=scores,
        modelled=modelled[Case.CENTRAL],
        outside=np.array(outside) / population,
        acting=np.array(acting) / population,
        decisions=decisions,
    )


def _decays(rows: Rows, arrived: _Arrivals, leaving: _Arrivals, step: int, settled: int) -> Array:
    """The (steps, cases) sizes of the steps that this one stands for. Once the values and the policy's visits have both
    settled, each further step adds the same, but for their decay."""
    decay = np.clip(leaving.mass / np.where(arrived.mass > 0, arrived.mass, np.inf), 0, 1)
    repeats = step + 2 < settled and has_settled(rows, leaving.moments, decay[:, None] * arrived.moments, step + 1)
    n_steps = settled - 1 - step if repeats else 1
    return np.asarray(decay ** np.arange(n_steps)[:, None])


def _start(stage: Stage, weighting: type[Weights], block: Block) -> tuple[ByEpisode, _Arrivals]:
    """V_0(x_0) of each episode, and the weight that reaches the first step."""
    rows = block.transitions()
    values = stage.values(block.there)[:, rows.there]
    return ByEpisode.of(rows.episodes, values), _Arrivals.of(
        block, np.ones(values.shape) * rows.counts, stage, weighting
    )


def _fitted(stage: Stage, block: Block, target: FixedPolicy) -> Array:
    """Q at each row. For the behavior policy it is V, so that an error in the model of that policy cancels."""
    q = stage.action_values
    pairs = block.transitions().here
    if target.decide is None:
        return stage.values(block.here).take(block.states.take(pairs), axis=1)
    return np.asarray((block.pairs.predict(q.weights) + q.centre[:, None]).take(pairs, axis=1))


class _Kept(NamedTuple):
    """Which decisions are kept: those of these steps, in every `stride`-th episode. A stride of 0 keeps none."""

    steps: range
    stride: int

    @classmethod
    def at(cls, step: int, alike: int, stride: int) -> "_Kept":
        """A step keeps its own decisions, except that step 0 keeps those of all the `alike` first steps."""
        if step >= alike:
            return cls(range(step, step + 1), stride)
        return cls(range(alike if step == 0 else 0), stride)

    def among(self, rows: Transitions) -> Array:
        if not self.stride:
            return np.zeros(0, np.intp)
        is_due = (self.steps.start <= rows.steps) & (rows.steps < self.steps.stop)
        return np.flatnonzero(is_due & (rows.episodes % self.stride == 0))


def _advance(
    values: FittedValues, weights: Weights, step: int, discount: float, kept: _Kept, block: Block
) -> tuple[_Corrections, _Arrivals]:
    """One block's part of a step: its weighted residuals w·δ, and the weight that it passes on to the next step."""
    stage = values.stages[step]
    following = values.stages[step + 1] if step + 1 < len(values.stages) else None
    target = cast(FixedPolicy, stage.choice)
    rows = block.transitions()

    # This step's policy and values come first, while the step before has left them in the cache.
    row_weights = weights.of(block)
    fitted = _fitted(stage, block, target)
    ahead = np.pad(next_values(block, following, discount), [(0, 0), (0, 1)])  # Index -1 is termination.
    residuals = rows.rewards + ahead.take(rows.there, axis=1) - fitted
    mass = discount * row_weights
    if values.rewards is not None:  # A lost row has a reward, and the rows like it that stayed speak for its future.
        reward_residuals = rows.rewards - _fitted(values.rewards[step], block, target)[target.cases]
        residuals = rows.stays * residuals + (1 - rows.stays) * reward_residuals
        mass = mass * rows.stays

    terms = left_out = row_weights * residuals
    if values.in_sample:  # A row pulls the fit toward itself. A jackknife undoes that.
        counts = counts_at(block.here, stage.action_values.factor).effective[block.states, block.actions]
        left_out = terms / (1 - np.minimum(rows.counts / counts[rows.here], 0.5))

    chosen = kept.among(rows)
    decisions = []
    if len(chosen):
        central = Case.CENTRAL, chosen
        decisions = [_scored_rows(stage, block, rows.take(chosen), fitted[central], residuals[central], discount)]
    corrections = _Corrections(
        rows=rows.counts.sum(),
        weight=row_weights.sum(axis=1),
        squared_weight=np.vecdot(row_weights, row_weights),
        total=terms.sum(axis=1),
        by_episode=ByEpisode.of(rows.episodes, left_out),
        decisions=decisions,
    )
    return corrections, _Arrivals.of(block, mass, following, type(weights))


def _scored_rows(
    stage: Stage, block: Block, rows: Transitions, fitted: Array, residuals: Array, discount: float
) -> ScoredRows:
    """What the checks need of some of a block's rows, given their Q and δ in the central case."""
    ratios = cast(FixedPolicy, stage.choice).ratios(stage.action_values, block, rows)
    advantages = stage.values(block.here)[Case.CENTRAL, block.states[rows.here]] - fitted
    discounts = discount**rows.steps
    return ScoredRows(
        episodes=rows.episodes,
        steps=rows.steps,
        ratios=ratios.values[Case.CENTRAL],
        propensities=ratios.propensities,
        excesses=ratios.excesses,
        rarest=ratios.rarest,
        residuals=discounts * residuals,
        advantages=discounts * advantages,
    )
