"""Value iteration whose pessimism and weights come from the data. docs/adaptive.md gives the method."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from offline_linrl._arrays import Array
from offline_linrl.agents._backward import backward_pass, next_values
from offline_linrl.agents._blocks import Block
from offline_linrl.agents._cautious_q import Caution, CautiousQ
from offline_linrl.agents._problem import Problem
from offline_linrl.agents._source import Least, Source, Sums
from offline_linrl.agents._support import due, support_of
from offline_linrl.agents._weighting import Weighting, weigh

_ENOUGH_ROWS = 20  # With fewer, the worst target seen says little of the worst there is.
_CONVERGED = 1e-5


def cautious_pass(
    problem: Problem, source: Source, cautions: Sequence[Caution], side: int, horizon: int | None = None
) -> list[CautiousQ]:
    """The backward pass for several cautions at once. A pooled pass may be given a shorter `horizon`."""
    horizon = horizon or problem.horizon
    offset, count, layout = problem.horizon - horizon, len(cautions), source.layout
    discount, approximate = problem.discount, layout.features._approximate
    noisy = not approximate or any(own.radius or own.lean for own in cautions)  # Otherwise σ is not used.
    weighting: Weighting | None = None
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
                squares = block.squared_targets(values) if noisy else np.zeros((count, 1))
                return block.rewards + block.sum_next(values), squares

            return block.memo.recall("targets", (following and following.token) or count, compute)

        def sums(block: Block) -> Sums:
            y, squares = targets(block)
            least = block.least_target(next_values(block, following, discount), -side) + np.zeros(count)
            return (block.pairs.moments(y), y.sum(axis=1), squares.sum(axis=1), Least(least))

        blank = np.zeros(count)
        nothing = blank[:, None] * support.ones, blank, blank, None
        moments, first, second, least = source.total(step, sums) or nothing
        worst = blank + (low if side < 0 else high)
        if least and support.rows >= _ENOUGH_ROWS:
            worst = -side * least.values
            if approximate:  # Else one overshoot becomes the next step's worst target, and they compound.
                worst = np.clip(worst, *problem.logged_bounds)
        centre = support.centre(worst)
        weights, explained = support.solve(moments, centre)
        spread = second - 2 * centre * first + centre**2 * support.rows
        residual = (spread - explained) * noisy
        residual[residual <= 1e-8 * np.abs(spread) + 1e-13 * second] = 0  # That much is the ridge and rounding.
        noise = np.sqrt(residual / max(support.rows - support.freedom, 1))

        if approximate or not noise.any():
            weighting = Weighting(None, support, blank, blank[:, None] * support.action_counts)
        elif weighting is None or weighting.precision is None or due(source, step, ahead):
            weighting = weigh(source, step, support, targets, weights, centre, noise)
        if (precision := weighting.precision) is not None:
            total = source.total(step, lambda block: (block.pairs.moments(targets(block)[0] * precision(block)),))
            weights = weighting.support.solve(total[0], centre)[0] if total else weights

        model = weights, support.factor, weighting.support.factor, support.behavior, support.action_counts
        priors = centre, worst, noise, weighting.shrinkage, weighting.effects
        stage = CautiousQ(tuple(cautions), side, *model, *priors, low, high)
        if layout.pooled and following is not None and ahead > 2:
            change = max(np.abs(weights - following.weights).max(), np.abs(worst - following.worst).max())
            settled = bool(change <= _CONVERGED * np.abs(weights).max())
        return stage

    return backward_pass(horizon, backup)
