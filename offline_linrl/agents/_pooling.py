"""Whether the dynamics depend on the step."""

import numpy as np

from offline_linrl._arrays import Array
from offline_linrl.agents._blocks import Block
from offline_linrl.agents._problem import Problem
from offline_linrl.agents._shard import Sums, add_up
from offline_linrl.agents._support import evidence, measure, slight_ridge
from offline_linrl.solvers._ridge import factorise

_PROBES = 4
_MAX_STEPS, _MAX_APPROXIMATE_STEPS = 128, 10  # To test; each costs a factorisation.
_MIN_EPISODES = 5
# The least bias that counts, as a share of a target's variance. Approximate features fit any one step a little
# better than all steps, next states above all, even when nothing depends on the step.
_MIN_EFFECT, _MIN_APPROXIMATE_EFFECTS = 0.002, np.array([0.02, *[0.05] * _PROBES])


def can_pool(problem: Problem) -> bool:
    """False if one regression a step would predict rewards or next states clearly better than one for all.

    The pooled regression's residuals are regressed on each step's features. What that explains, less what
    noise would, estimates the squared bias of pooling; what noise would explain is the price of not pooling.
    """
    reached = np.cumsum(np.bincount(problem.dataset.lengths, minlength=problem.horizon + 1)[:0:-1])[::-1]
    usable = np.count_nonzero(reached >= _MIN_EPISODES)
    if usable < 2 or usable < problem.horizon / 4:  # Step by step, most of the horizon would have no data.
        return True
    approximate = problem.features._approximate
    steps = np.unique(np.linspace(0, usable - 1, _MAX_APPROXIMATE_STEPS if approximate else _MAX_STEPS).round()).astype(
        int
    )
    source = problem.by_step(stages=len(steps))
    directions = np.random.default_rng(0).standard_normal((_PROBES, problem.dimension))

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
    inner = add_up(source.total(step, sums) for step in steps if step < problem.horizon - 1) or ()
    whole = add_up([inner, source.total(problem.horizon - 1, sums) if steps[-1] == problem.horizon - 1 else None]) or ()

    def pool(gram: Array, moments: Array, rows: float, first: Array, second: Array) -> tuple[Array, Array]:
        """The pooled weights, and whether each target varies. A constant one has only the ridge's bias to show."""
        weights = factorise(gram, slight_ridge(gram, rows, approximate)).solve(moments)
        return weights, second - first**2 / rows > 1e-12 * second

    pooled, varies = (
        np.concatenate([reward[:1], probes[1:]]) for reward, probes in zip(pool(*whole), pool(*inner), strict=True)
    )
    lumpiness = 4 if len(problem.features._gram_shape) == 1 else 1  # A few pairs may hold most of a table's noise.

    def compare(step: int) -> Array:
        """For each target: the bias, the noise, the noise's square over its degrees of freedom, and the variance."""
        support = measure(source, step)

        def residuals(block: Block) -> Sums:
            (y, squares), fitted = targets(block), block.pairs.predict(pooled)
            leverage = 1 / evidence(block.here, support.factor).counts[block.states, block.actions]
            noise = (squares - 2 * fitted * y + fitted**2 * block.counts) * leverage
            return (
                block.pairs.moments(y - fitted * block.counts),
                noise.sum(axis=1),
                y.sum(axis=1),
                squares.sum(axis=1),
            )

        moments, noise, first, second = source.total(step, residuals) or ()
        explained = np.vecdot(support.factor.solve(moments), moments)
        variance = np.maximum(second - first**2 / support.rows, 1e-9 * second)
        result = np.array([explained - noise, noise, noise**2 / max(support.freedom / lumpiness, 1), variance])
        result[:, 1:] *= step < problem.horizon - 1
        return result

    each = np.array([compare(int(step)) for step in steps])
    effect = _MIN_APPROXIMATE_EFFECTS if approximate else _MIN_EFFECT
    bias, noise, squares, variance = each.sum(axis=0)
    throughout = bias > np.maximum(np.maximum(noise / 2, 3.5 * np.sqrt(2 * squares)), effect * variance)
    bias, noise, squares, variance = each.swapaxes(0, 1)
    somewhere = bias > np.maximum(
        20 * noise, np.minimum(25 * effect, 0.5) * np.maximum(variance, variance.mean(axis=0))
    )
    return not ((throughout | somewhere.any(axis=0)) & varies).any()
