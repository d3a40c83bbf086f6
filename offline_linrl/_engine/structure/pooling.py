"""Whether the dynamics depend on the step."""

import numpy as np

from offline_linrl._display import progress
from offline_linrl._engine import tuning
from offline_linrl._engine.backups.counts import counts_at
from offline_linrl._engine.backups.regression import gram_of, slight_ridge
from offline_linrl._engine.behavior.amounts import coarse
from offline_linrl._engine.behavior.learning import learn_behavior
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.rows.blocks import Block
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._engine.rows.shard import Sums, add_up
from offline_linrl._util import Array
from offline_linrl.solvers._ridge import factorise


@progress.stage("Comparing the steps", 0.1)
def can_pool(problem: Problem, behavior: Behavior | None = None) -> bool:
    """False if one regression a step would predict rewards or next states clearly better than one for all.

    The pooled regression's residuals are regressed on each step's features. What that explains, less what
    noise would, estimates the squared bias of pooling; what noise would explain is the price of not pooling.
    Amounts are grouped by the `behavior` model, which is fitted if it is not given.
    """
    if problem.transitions or problem.horizon == 1:
        return True
    if problem.spaces.amounts:
        problem = coarse(problem, behavior or learn_behavior(problem.dataset))
    if problem.features._approximate and problem.dataset.n_steps > tuning.POOLING_ROWS:
        problem = problem.on(bounded(problem.dataset, tuning.POOLING_ROWS, tuning.POOLING_EPISODES), local=True)
    reached = np.cumsum(np.bincount(problem.dataset.lengths, minlength=problem.horizon + 1)[:0:-1])[::-1]
    usable = np.count_nonzero(reached >= tuning.POOLING_EPISODES)
    if usable < 2 or usable < problem.horizon / 4:  # Most steps would have no data.
        return True
    approximate = problem.features._approximate
    steps = np.unique(np.linspace(0, usable - 1, tuning.POOLING_STEPS[approximate]).round()).astype(int)
    by_step = problem.rows(steps=steps)
    directions = np.random.default_rng(0).standard_normal((tuning.POOLING_PROBES, problem.dimension))

    def targets(block: Block) -> tuple[Array, Array]:
        """Each pair's sums, and sums of squares, of the reward and of random functions of the next state."""
        probes = block.there.design.predict(directions).mean(axis=-1)
        return np.vstack([block.rewards, block.sum_next(probes)]), np.vstack(
            [block.squared_rewards, block.sum_next(probes**2)]
        )

    def sums(block: Block) -> Sums:
        y, squares = targets(block)
        return (
            block.pairs.gram(block.counts),
            block.pairs.moments(y),
            block.counts.sum(),
            y.sum(axis=1),
            squares.sum(axis=1),
        )

    # What follows the last step never matters, and is often marked as termination.
    inner = add_up(by_step.total(step, sums) for step in steps if step < problem.horizon - 1) or ()
    whole = (
        add_up([inner, by_step.total(problem.horizon - 1, sums) if steps[-1] == problem.horizon - 1 else None]) or ()
    )

    def pool(gram: Array, moments: Array, rows: float, first: Array, second: Array) -> tuple[Array, Array]:
        """The pooled weights, and whether each target varies. A constant one has only the ridge's bias to show."""
        weights = factorise(gram, slight_ridge(gram, rows, approximate)).solve(moments)
        return weights, second - first**2 / rows > 1e-12 * second

    pooled, varies = (
        np.concatenate([reward[:1], probes[1:]]) for reward, probes in zip(pool(*whole), pool(*inner), strict=True)
    )
    lumpiness = tuning.POOLING_LUMPINESS if problem.features._form == "diagonal" else 1

    def compare(step: int) -> Array:
        """For each target: the bias, the noise, the noise's square over its degrees of freedom, and the variance."""
        gram = gram_of(by_step, step)

        def residuals(block: Block) -> Sums:
            (y, squares), fitted = targets(block), block.pairs.predict(pooled)
            leverage = 1 / counts_at(block.here, gram.factor).effective[block.states, block.actions]
            noise = (squares - 2 * fitted * y + fitted**2 * block.counts) * leverage
            return (
                block.pairs.moments(y - fitted * block.counts),
                noise.sum(axis=1),
                y.sum(axis=1),
                squares.sum(axis=1),
            )

        moments, noise, first, second = by_step.total(step, residuals) or ()
        explained = np.vecdot(gram.factor.solve(moments), moments)
        variance = np.maximum(second - first**2 / gram.rows, 1e-9 * second)
        result = np.array([explained - noise, noise, noise**2 / max(gram.freedom / lumpiness, 1), variance])
        result[:, 1:] *= step < problem.horizon - 1
        return result

    each = np.array([compare(int(step)) for step in steps])
    effect = np.repeat(tuning.POOLING_EFFECT[approximate], [1, tuning.POOLING_PROBES])
    bias, noise, squares, variance = each.sum(axis=0)
    throughout = bias > np.maximum(
        np.maximum(noise / 2, tuning.POOLING_ERRORS * np.sqrt(2 * squares)), effect * variance
    )
    bias, noise, squares, variance = each.swapaxes(0, 1)
    times_noise, times_effect = tuning.POOLING_ONE_STEP
    somewhere = bias > np.maximum(
        times_noise * noise, np.minimum(times_effect * effect, 0.5) * np.maximum(variance, variance.mean(axis=0))
    )
    return not ((throughout | somewhere.any(axis=0)) & varies).any()
