"""Whether the dynamics depend on the step: a test of one regression for all steps against one for each.

The pooled regression's residuals are regressed on each step's features. What that explains, less what noise would,
estimates the squared bias of pooling. What noise would explain is the price of not pooling.
"""

from typing import NamedTuple

import numpy as np

from offline_linrl._display import progress
from offline_linrl._engine import limits, tuning
from offline_linrl._engine.backups.counts import counts_at
from offline_linrl._engine.backups.regression import gram_of, slight_ridge
from offline_linrl._engine.behavior.amounts import coarse
from offline_linrl._engine.behavior.learning import learn_behavior
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.rows.blocks import Block
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._engine.rows.shard import Sums, add_up
from offline_linrl._engine.rows.sums import Rows
from offline_linrl._util import Array
from offline_linrl.solvers._ridge import factorise


class _Targets(NamedTuple):
    """The reward, and then some probes: random functions of the next state, with these (probes, d) weights."""

    directions: Array

    def at(self, block: Block) -> tuple[Array, Array]:
        """Each pair's (targets, p) sums, and its sums of squares."""
        probes = block.there.design.predict(self.directions).mean(axis=-1)
        sums = np.vstack([block.rewards, block.sum_next(probes)])
        return sums, np.vstack([block.squared_rewards, block.sum_next(probes**2)])

    def regression_sums(self, block: Block) -> Sums:
        sums, squares = self.at(block)
        gram, moments = block.pairs.gram(block.counts), block.pairs.moments(sums)
        return gram, moments, block.counts.sum(), sums.sum(axis=1), squares.sum(axis=1)


class _Pooled(NamedTuple):
    """The regressions on all steps together. A target that does not vary has only the ridge's bias to show."""

    weights: Array
    varies: Array

    @classmethod
    def solved(cls, total: Sums, approximate: bool) -> "_Pooled":
        gram, moments, n_rows, sums, squares = total
        weights = factorise(gram, slight_ridge(gram, n_rows, approximate)).solve(moments)
        return cls(weights, squares - sums**2 / n_rows > 1e-12 * squares)


class _Misfit(NamedTuple):
    """Of the pooled regression, for each target: sums of squares over one step's rows, or one row for each step."""

    bias: Array
    noise: Array  # What a regression for the step would explain by chance.
    noise_variance: Array
    variation: Array  # Of the targets about their mean.


@progress.stage("Comparing the steps", 0.1)
def can_pool(problem: Problem, behavior: Behavior | None = None) -> bool:
    """False if one regression a step would predict rewards or next states clearly better than one for all.

    Continuous actions are grouped by the `behavior` model, which is fitted if it is not given.
    """
    if problem.transitions or problem.horizon == 1:
        return True
    if problem.spaces.amounts:
        problem = coarse(problem, behavior or learn_behavior(problem.dataset))
    approximate = problem.features._approximate
    if approximate and problem.dataset.n_steps > limits.SAMPLE_ROWS:
        problem = problem.on(bounded(problem.dataset, limits.SAMPLE_ROWS, tuning.FEW_SAMPLES), local=True)
    steps = _steps_to_test(problem)
    if not len(steps):
        return True

    rows = problem.rows(steps=steps)
    targets = _Targets(np.random.default_rng(0).standard_normal((limits.FEW_TARGETS, problem.dimension)))
    pooled = _fit_pooled(rows, steps, targets)
    by_step = _Misfit(*np.stack([_misfit(rows, step, targets, pooled) for step in steps.tolist()], axis=1))
    of_reward, of_probe = tuning.MISFIT_OF_POOLING if approximate else (tuning.LEAST_EFFECT,) * 2
    least_effects = np.array([of_reward, *[of_probe] * limits.FEW_TARGETS])
    differs = _differs_throughout(by_step, least_effects) | _differs_at_one_step(by_step, least_effects)
    return not (differs & pooled.varies).any()


def _steps_to_test(problem: Problem) -> Array:
    """Evenly spaced among those that a few episodes reach. None if most steps could not be fitted alone."""
    longest = np.sort(problem.dataset.lengths)[::-1]
    reached = int(longest[tuning.FEW_SAMPLES - 1]) if len(longest) >= tuning.FEW_SAMPLES else 0
    if reached < max(2, problem.horizon / 4):
        return np.zeros(0, int)
    count = tuning.LOOK_AHEAD if problem.features._approximate else tuning.LONG_HORIZON
    return np.unique(np.linspace(0, reached - 1, count).round()).astype(int)


def _fit_pooled(rows: Rows, steps: Array, targets: _Targets) -> _Pooled:
    """What follows the last step never matters, and is often marked as termination. So the probes leave it out."""
    last, approximate = rows.objective.horizon - 1, rows.features._approximate
    before_last = add_up(rows.total(step, targets.regression_sums) for step in steps if step < last) or ()
    with_last = add_up([before_last, rows.total(last, targets.regression_sums) if last in steps else None]) or ()
    of_reward, of_probes = _Pooled.solved(with_last, approximate), _Pooled.solved(before_last, approximate)
    return _Pooled(
        weights=np.concatenate([of_reward.weights[:1], of_probes.weights[1:]]),
        varies=np.concatenate([of_reward.varies[:1], of_probes.varies[1:]]),
    )


def _misfit(rows: Rows, step: int, targets: _Targets, pooled: _Pooled) -> Array:
    """The fields of a `_Misfit`, as (4, targets)."""
    gram = gram_of(rows, step)

    def residual_sums(block: Block) -> Sums:
        sums, squares = targets.at(block)
        fitted = block.pairs.predict(pooled.weights)
        squared_residuals = squares - 2 * fitted * sums + fitted**2 * block.counts
        leverages = 1 / counts_at(block.here, gram.factor).effective[block.states, block.actions]
        moments = block.pairs.moments(sums - fitted * block.counts)
        return moments, squared_residuals @ leverages, sums.sum(axis=1), squares.sum(axis=1)

    moments, noise, sums, squares = rows.total(step, residual_sums) or ()
    explained = np.vecdot(gram.factor.solve(moments), moments)
    variation = np.maximum(squares - sums**2 / gram.rows, 1e-9 * squares)
    misfit = np.array(_Misfit(explained - noise, noise, 2 * noise**2 / max(gram.freedom, 1), variation))
    if step == rows.objective.horizon - 1:
        misfit[:, 1:] = 0
    return misfit


def _differs_throughout(by_step: _Misfit, least_effects: Array) -> Array:
    """For each target: whether the bias over all steps is certain, worth the price, and large enough to count."""
    total = _Misfit(*np.sum(by_step, axis=1))
    is_certain = total.bias > tuning.CERTAIN * np.sqrt(total.noise_variance)
    return np.asarray(is_certain & (total.bias > total.noise / 2) & (total.bias > least_effects * total.variation))


def _differs_at_one_step(by_step: _Misfit, least_effects: Array) -> Array:
    """The sum over many steps would hide one that is unlike the others, such as a last one that pays the reward."""
    variation = np.maximum(by_step.variation, by_step.variation.mean(axis=0))
    is_certain = by_step.bias > tuning.CERTAIN**2 * by_step.noise
    is_large = by_step.bias > np.minimum(tuning.CERTAIN**2 * least_effects, 0.5) * variation
    return np.asarray((is_certain & is_large).any(axis=0))
