"""Following logged episodes step by step, for what needs their order: products of importance ratios, and checks of
what a model that takes each row alone assumes. It streams the episodes through this process."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, TypeAlias, cast

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.choice import Stage
from offline_linrl._engine.fixed_policy import FixedPolicy
from offline_linrl._engine.folds import units_of
from offline_linrl._engine.problem import Problem
from offline_linrl._util import Array
from offline_linrl.data._episodes import Episodes
from offline_linrl.features._states import States

Chances: TypeAlias = (
    Callable[[Episodes], Array | None] | None
)  # Of the logged actions. None takes the model's own counts.


class Step(NamedTuple):
    """One step of the m episodes of a chunk that are still running, for C policies."""

    step: int
    chunk: Episodes
    first: int  # The number of the chunk's first episode.
    running: Array  # (m,)
    ratios: Array  # (C, m): π/μ of the logged action.
    terms: Array  # (C, m): the rewards, or with a model its temporal differences.
    values: Array  # (C, m): the model's.
    states: States
    position: Array  # (m,): each episode's place among the states.


def follow(
    problem: Problem, policy: Callable[[States, int], Array], stages: Sequence[Stage] | None, chances: Chances
) -> Iterator[Step]:
    """`policy` gives (C, n, A) probabilities, and `stages` any model of their values."""
    first, steps = 0, len(stages) if stages else problem.horizon

    def at(chunk: Episodes, places: Array, step: int) -> tuple[States, Array, Array]:
        states, position = States.distinct(chunk.states[places], None if chunk.masks is None else chunk.masks[places])
        states.features = problem.features
        return states, position, stages[step].values(states)[:, position] if stages else np.zeros((1, len(position)))

    for chunk in problem.dataset._chunks(problem.budget.chunk_bytes):
        logged, reached = None if chances is None else chances(chunk), np.arange(chunk.n_episodes)
        firsts = chunk.firsts()
        states, position, values = at(chunk, firsts, 0)
        for step in range(min(steps, int(chunk.lengths.max()))):
            acting = chunk.lengths[reached] > step
            running, here, now = reached[acting], states, values[:, acting]
            rows = chunk.offsets[running] + step
            pair, terms = (position[acting], chunk.actions[rows]), np.tile(chunk.rewards[rows], (len(now), 1))
            onward = (chunk.lengths[running] > step + 1) | ~chunk.terminated[running]
            if step + 1 < steps and onward.any():
                reached = running[onward]
                states, position, values = at(chunk, firsts[reached] + step + 1, step + 1)
                terms[:, onward] += problem.discount * values
            if stages:
                terms -= stages[step].action_values.q(here)[:, *pair]
            if logged is None and stages:
                chance = stages[step].action_values.counts(here).shares[pair]
            else:
                chance = np.asarray(logged)[rows]
            yield Step(step, chunk, first, running, policy(here, step)[:, *pair] / chance, terms, now, here, pair[0])
        first += chunk.n_episodes


class Trace:
    """Sums over the episodes of a problem, for the C policies that `stages` evaluate.

    Attributes
    ----------
    scores : (C, units)
        Sequential doubly robust scores (Jiang and Li, 2016), over the number of episodes.
    carry_over : (2, C, units)
        The same for Σ (earlier ratios − 1)·ratio·residual, with the last ratio and with the last several. Its mean
        is 0 unless earlier actions matter in ways that the state does not show.
    outside : float
        The share of the first policy's steps that lie outside the data.
    by_step : (steps, 6)
        For the first policy: the rows, and sums of the product of ratios, its square, the ratio, its square, and the
        squared residual.
    by_rarity : (rarities, 2)
        For all of the first policy's decisions, then for those ever rarer in the log: how many, and how many it shares.
    extremes : (2,)
        The lowest and highest residual of those that it shares.
    sample
        For some of its decisions: the state, the unit, the ratio less 1, and the residual.
    episodes : float
        How many whole episodes the rows amount to.
    surprises : int
        The logged actions that were not the likeliest.
    by_period : (periods, 5)
        For the first policy and stretches of the log: rows, and sums of the ratio, its square, residuals and products.
    """

    def __init__(self, problem: Problem, stages: Sequence[Stage], chances: Chances) -> None:
        units, n, count = units_of(problem.dataset), problem.dataset.n_episodes, len(stages[0].action_values.weights)
        sums, self.sizes = np.zeros((3, count, units.max() + 1)), np.bincount(units)
        self.by_step, self.by_period = np.zeros((len(stages), 6)), np.zeros((tuning.DRIFT_PERIODS, 5))
        self.episodes = problem.dataset.n_steps / problem.mean_length
        self.surprises, stride, kept = 0, problem.dataset.n_steps // tuning.NEIGHBOUR_ROWS + 1, []
        outside, self.extremes, self.by_rarity = np.zeros(2), np.zeros(2), np.zeros((1 + len(tuning.RARITIES), 2))
        for step, chunk, first, running, ratios, residuals, values, states, position in follow(
            problem, lambda states, step: stages[step].policy(states), stages, chances
        ):
            if step == 0:
                products, (last, earlier) = np.ones((count, chunk.n_episodes)), np.zeros((2, count, chunk.n_episodes))
            residuals = problem.discount**step * residuals
            mixture = cast(FixedPolicy, stages[step].choice).mixture(stages[step].action_values, states)
            outside += products[0, running] @ mixture.outside[0, position], products[0, running].sum()
            shares, taken = (
                stages[step].action_values.counts(states).shares,
                chunk.actions[chunk.offsets[running] + step],
            )
            for row, rarity in zip(self.by_rarity, (np.inf, *tuning.RARITIES), strict=True):
                rare = mixture.weights[0] * (shares * shares.shape[1] < rarity)
                row += (
                    rare.sum(axis=1)[position].sum(),
                    rare[position, taken].sum(),
                )
            shared = residuals[0, ratios[0] > 0]
            self.extremes = np.array([shared.min(initial=self.extremes[0]), shared.max(initial=self.extremes[1])])
            self.surprises += int(np.count_nonzero(shares.argmax(axis=1)[position] != taken))
            products[:, running] = np.minimum(products[:, running] * ratios, 1e30)
            corrections = ratios * residuals
            terms = products[:, running] * residuals + values * (step == 0)
            for total, own in zip(
                sums, (terms, last[:, running] * corrections, earlier[:, running] * corrections), strict=True
            ):
                total += [np.bincount(units[first + running], row, len(self.sizes)) / n for row in own]
            last[:, running] = ratios - 1
            earlier[:, running] = tuning.CARRY_OVER_DECAY * earlier[:, running] + ratios - 1
            product, ratio, residual = products[0, running], ratios[0], residuals[0]
            some = (first + running + step) % stride == 0
            kept.append((states.rows[position[some]], units[first + running[some]], ratio[some] - 1, residual[some]))
            self.by_step[step] += np.sum([ratio**0, product, product**2, ratio, ratio**2, residual**2], axis=1)
            columns = np.column_stack([ratio**0, ratio, ratio**2, residual, ratio * residual])
            np.add.at(self.by_period, (first + running) * tuning.DRIFT_PERIODS // n, columns)
        self.sample = [np.concatenate(column) for column in zip(*kept, strict=True)]
        self.scores, self.carry_over, self.outside = (
            sums[0],
            sums[1:],
            float(np.clip(outside[0] / outside[1], 0, 1).round(9)),
        )


def centred_by_unit(terms: Array, sizes: Array) -> Array:
    """Influences: each unit's sum of terms, less its share of their total."""
    influences: Array = terms - terms.sum(axis=-1, keepdims=True) * sizes / sizes.sum()
    return influences


def carry_over(traces: Sequence[Trace]) -> Array:
    """For each policy, how far its value is overstated if the traces show clearly that the state hides some effect of
    earlier actions; else 0."""
    total = np.mean([trace.carry_over.sum(axis=-1) for trace in traces], axis=0)
    influences = np.concatenate([centred_by_unit(trace.carry_over, trace.sizes) for trace in traces], axis=-1)
    clear = total < -tuning.DISAGREEMENT * np.linalg.norm(influences, axis=-1) / len(traces) - 1e-9
    return np.asarray(-total * clear).max(axis=0)  # type: ignore[no-any-return]
