"""Fitted Q evaluation: the backward pass with a fixed policy, and a forward pass for its standard error.

The estimate is a weighted sum of the logged rewards. The forward pass finds each row's weight ρ; the sum of
ρ·(residual) over an episode is that episode's influence on the estimate, and the influences give the variance.

With a model of the logged policy μ, ρ is instead (the state's weight)·π/μ, and the sum of ρ·(residual) is added to the
estimate. That is doubly robust at each step, without multiplying ratios over the steps.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple, cast

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.backward import Backup, backward_pass, has_settled, next_values
from offline_linrl._engine.blocks import START, Block
from offline_linrl._engine.choice import Stage, settled_steps
from offline_linrl._engine.counts import counts_at
from offline_linrl._engine.fixed_policy import FittedQ, FixedPolicy
from offline_linrl._engine.overlap import overlap_at
from offline_linrl._engine.regression import Fit, RowWeights, TowardMean, gram_of, weights_at
from offline_linrl._engine.rows import Rows
from offline_linrl._engine.sequential import centred_by_unit
from offline_linrl._engine.shard import Sums
from offline_linrl._engine.shrinkage import Shrinkage
from offline_linrl._engine.variance import value_variance
from offline_linrl._runtime.cache import cached
from offline_linrl._util import Array
from offline_linrl.features._designs import Blocks, Factor
from offline_linrl.solvers._ridge import factorise


class Occupancy(NamedTuple):
    """Where the policy goes, and what that says of the estimate."""

    values: Array  # (C,): those of the backward pass, corrected if there is a model of the logged policy.
    influences: Array  # (C, units): the error of each value is about the sum of its row.
    outside: Array  # (steps, C): the (discounted) probability of acting outside the data at each step.
    visits: Array  # (steps, C): that of acting at all. Unless `outside` is 0, a path that leaves is not followed.


class FittedQEvaluation:
    """Evaluates policies on rows that keep their units. Pooled rows may be given a shorter `horizon`.

    With `weighted`, this is VA-OPE (Min et al., 2021) with η = σ_r = 1: rows are weighted by
    1/(max(1, variance of the next value) + 1), in units of the reward scale.
    """

    def __init__(self, rows: Rows, target: FixedPolicy, horizon: int | None = None, weighted: bool = False) -> None:
        self.rows, self.target, features = rows, target, cast(Any, rows.features)
        ridge = Shrinkage(split=features._split) if features._learns_metric else TowardMean()
        parts: dict[str, Any] = {"ridge": ridge, "weights": _variance_aware if weighted else None, "choice": target}
        self.stages = backward_pass(
            rows, penalty=self._unpenalised, horizon=horizon, count=len(target.outside), **parts
        )

    def _unpenalised(self, backup: Backup, fit: Fit) -> FittedQ:
        rows, step, (low, high) = backup.rows, backup.step, backup.rows.objective.bounds(backup.step)
        if rows.layout.pooled and rows.objective.horizon > tuning.LONG_HORIZON:
            low, high = rows.objective.bounds(0)  # A charge that grew with the steps left could not be extrapolated.
        behavior = (
            overlap_at(rows, step, self.target.behavior, self.target.pooled_rows) if self.target.behavior else None
        )
        steady = backup.index < self.target.steady and self.target.player is None
        own = fit.centre, backup.index, fit.gram.factor, fit.row_weights, behavior, steady
        return FittedQ(fit.weights, gram_of(rows, step).factor, low, high, *own)

    @cached_property
    def occupancy(self) -> Occupancy:
        return self.forward_pass(self.rows)

    def forward_pass(self, rows: Rows) -> Occupancy:
        """Follow the policies through the rows. With a model of the logged policy, those may be other episodes."""
        n_episodes, objective, corrected = rows.n_episodes, rows.objective, self.target.behavior is not None
        influences, moments, *shares = (
            rows.total(START, partial(_start, self.stages[0], n_episodes, len(rows.sizes))) or ()
        )
        values, sizes = influences.sum(axis=1), rows.sizes
        by_step, step, first, alike = [shares], 0, objective.horizon - len(self.stages), settled_steps(self.stages) - 1
        while step < len(self.stages):
            q, count, following = (
                self.stages[step].action_values,
                len(values),
                [*self.stages[step + 1 : step + 2], None][0],
            )
            if corrected:
                factor = gram_of(rows, first + step).factor
                weights = _visit_factor(rows, factor, rows.layout.first_served(first + step)).solve(moments)
            else:
                weights = q.weighted.solve(moments)
            step_rows = partial(_advance, self.target, q, following, weights, objective.discount, len(sizes))
            total = rows.total(first + step, step_rows if rows is self.rows else partial(step_rows, in_sample=False))
            if total is None:
                break
            scale, before = np.ones((count, 1)), moments
            if corrected:  # The weights should add up to the mass that acts inside the data.
                inside = shares[1] - shares[0] * (self.target.outside != 0)
                scale = np.clip(inside / np.maximum(total[0], 1e-300), 0, tuning.RENORMALISATION)[:, None]
            moments, mass, step = scale * total[2], shares[1], step + 1
            shares = [scale[:, 0] * share for share in total[3:]]
            decay = np.clip(shares[1] / np.where(mass > 0, mass, np.inf), 0, 1)[:, None]
            # Once the policy's visits have settled too, each step of a settled pass adds the same, but for their decay.
            skipped = (alike - step) * (step < alike and has_settled(rows, moments, decay * before, step))
            powers = decay ** np.arange(skipped + 1)
            influences, moments = (
                influences + scale * total[1] * powers.sum(axis=1, keepdims=True),
                moments * powers[:, -1:],
            )
            if np.abs(shares[1]).max() < 1e-6:
                break
            by_step += [[share * power for share in shares] for power in powers.T]
            shares, step = by_step[-1], step + skipped
        values = influences.sum(axis=1) if corrected else values
        return Occupancy(values, centred_by_unit(influences, sizes), *np.array(by_step).swapaxes(0, 1))


@cached()
def _visit_factor(rows: Rows, counted: Factor, step: int) -> Factor:
    return factorise(gram_of(rows, step).matrix.sum(axis=0, keepdims=True), tuning.STATE_RATIO_RIDGE)


def _variance_aware(backup: Backup) -> RowWeights | None:
    if backup.following is None:
        return None
    variance = value_variance(backup.rows, ridge=None).at(backup)
    return RowWeights(lambda block: 2 / (variance(block) + 1))


def _start(stage: Stage, n_episodes: int, units: int, block: Block) -> Sums:
    """Each unit's part of the mean first value, and where the policy goes first."""
    values, rows = stage.values(block.there) / n_episodes, block.transitions()
    mass = block.arrivals(np.full((len(values), len(block.counts)), 1 / n_episodes))
    return _by_unit(rows.units, values[:, rows.there], units), *_arrivals(block, mass, stage)


def _advance(
    target: FixedPolicy,
    q: FittedQ,
    following: Stage | None,
    weights: Array,
    discount: float,
    units: int,
    block: Block,
    in_sample: bool = True,
) -> Sums:
    """One step's sum of ρ, its part of the influences, and where the policy goes next. `weights` predict ρ, or with a
    model of the logged policy, the state's weight."""
    pair, rows = (block.states, block.actions), block.transitions()
    if target.behavior is None:
        rho = block.pairs.predict(weights) * (1 if q.row_weights is None else weights_at(block, q.row_weights))
        mass, rho = block.arrivals(rho), rho.take(rows.here, axis=1)
    else:
        by_state = np.maximum(cast(Blocks, block.here.design).shared().predict(weights)[:, block.states, 0], 0)
        rho = (by_state * target.policy(q, block.here)[:, *pair]).take(rows.here, axis=1) / rows.chances
        mass = _by_unit(rows.there + 1, rho, len(block.there) + 1)[:, 1:]
    ahead = np.pad(next_values(block, following, discount), [(0, 0), (0, 1)])  # Index -1 is termination.
    fitted = block.pairs.predict(q.weights) + q.centre[:, None]
    if target.estimated:
        fitted = target.values(q, block.here)[:, block.states]
    residuals = rows.rewards + ahead.take(rows.there, axis=1) - fitted.take(rows.here, axis=1)
    if in_sample and not (block.here.features and block.here.features._learns_metric):
        # With a slight ridge, a row pulls the fit toward itself. As in a jackknife, it is taken as if left out.
        residuals /= (1 - 1 / np.maximum(counts_at(block.here, q.factor).effective[pair], 2))[rows.here]
    return rho.sum(axis=1), _by_unit(rows.units, rho * residuals, units), *_arrivals(block, discount * mass, following)


def _by_unit(units: Array, terms: Array, n_units: int) -> Array:
    return np.array([np.bincount(units, row, n_units) for row in terms])


def _arrivals(block: Block, mass: Array, stage: Any) -> Sums:
    """From (C, len(there)) probabilities: the moments of the next pairs or states, and the mass outside and in all."""
    if stage is None:
        return 0.0, 0.0, 0.0
    mixture = stage.choice.mixture(stage.action_values, block.there)
    if stage.choice.behavior is None:
        moments = block.there.design.moments(mixture.weights * mass[..., None])
    else:
        moments = cast(Blocks, block.there.design).shared().moments(mass[..., None])
    return moments, np.vecdot(mixture.outside, mass), mass.sum(axis=1)
