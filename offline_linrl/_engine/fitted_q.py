"""Fitted Q evaluation: the backward pass with a fixed policy, and a forward pass for its standard error.

The estimate is a weighted sum of the logged rewards. The forward pass finds each row's weight ρ; the sum of
ρ·(residual) over an episode is that episode's influence on the estimate, and the influences give the variance.

With a model of the logged policy μ, ρ is replaced by (the state's weight)·π/μ, and the sum of ρ·(residual) is added
to the estimate. That is doubly robust at each step, without multiplying ratios over the steps.
"""

from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.backward import Backup, backward_pass, next_values
from offline_linrl._engine.behavior import behavior_policy
from offline_linrl._engine.blocks import START, UNITS, Block
from offline_linrl._engine.choice import Stage
from offline_linrl._engine.counts import counts_at
from offline_linrl._engine.fixed_policy import FittedQ, FixedPolicy
from offline_linrl._engine.regression import Fit, RowWeights, TowardMean, gram_of, weights_at
from offline_linrl._engine.rows import Rows
from offline_linrl._engine.shard import Sums
from offline_linrl._engine.variance import value_variance
from offline_linrl._util import Array


class Occupancy(NamedTuple):
    """Where the policy goes, and what that says of the estimate."""

    values: Array  # (C,): those of the backward pass, corrected if there is a model of the logged policy.
    influences: Array  # (C, units): the error of each value is about the sum of its row.
    outside: Array  # (steps, C): the (discounted) probability of acting outside the data at each step.
    visits: Array  # (steps, C): that of acting at all. Unless `outside` is 0, a path that leaves is not followed.


class FittedQEvaluation:
    """Evaluates policies on rows that keep their units. Pooled rows may be given a shorter `horizon`.

    With `weighted`, this is VA-OPE (Min et al., 2021) with η = σ_r = 1: rows are weighted by
    1/(max(1, variance of the next value) + 1), in units of the reward scale. `values` has the (C,) estimates.
    """

    def __init__(self, rows: Rows, target: FixedPolicy, horizon: int | None = None, weighted: bool = False) -> None:
        self.rows, self.target = rows, target
        parts: dict[str, Any] = {"ridge": TowardMean(), "weights": _variance_aware if weighted else None}
        self.stages = backward_pass(
            rows, penalty=self._unpenalised, choice=target, horizon=horizon, count=len(target.outside), **parts
        )
        self._start = rows.total(START, partial(_start, self.stages[0], rows.n_episodes)) or ()
        self.values: Array = self._start[0].sum(axis=1)

    def _unpenalised(self, backup: Backup, fit: Fit) -> FittedQ:
        rows, step, (low, high) = backup.rows, backup.step, backup.rows.objective.bounds(backup.step)
        of_states = behavior_policy(rows, step)[1] if self.target.behavior else None
        own = fit.centre, backup.index, fit.gram.factor, fit.row_weights, of_states
        return FittedQ(fit.weights, gram_of(rows, step).factor, low, high, *own)

    @cached_property
    def occupancy(self) -> Occupancy:
        """The forward pass, which runs when first asked for."""
        (influences, moments, *shares), n_episodes = self._start, self.rows.n_episodes
        by_step, sizes, objective = [shares], np.bincount(np.arange(n_episodes) % UNITS), self.rows.objective
        influences = influences - self.values[:, None] * sizes / n_episodes
        pairs = zip(self.stages, [*self.stages[1:], None], strict=True)
        for step, (stage, following) in enumerate(pairs, objective.horizon - len(self.stages)):
            advance = partial(_advance, self.target, stage.action_values, following, moments, objective.discount)
            total = self.rows.total(step, partial(advance, len(sizes)))
            if total is None:
                break
            own, moments, *shares = total
            influences = influences + own
            if np.abs(shares[1]).max() < 1e-6:
                break
            by_step.append(shares)
        correction = influences.sum(axis=1) * (self.target.behavior is not None)
        influences -= correction[:, None] * sizes / n_episodes
        return Occupancy(self.values + correction, influences, *np.array(by_step).swapaxes(0, 1))


def _variance_aware(backup: Backup) -> RowWeights | None:
    if backup.following is None:
        return None
    variance = value_variance(backup.rows, ridge=None).at(backup)
    return RowWeights(lambda block: 2 / (variance(block) + 1))


def _start(stage: Stage, n_episodes: int, block: Block) -> Sums:
    """Each unit's part of the mean first value, and where the policy goes first."""
    values, rows = stage.values(block.there) / n_episodes, block.transitions()
    mass = block.arrivals(np.full((len(values), len(block.counts)), 1 / n_episodes))
    return _by_unit(rows.units, values[:, rows.there], min(UNITS, n_episodes)), *_arrivals(block, mass, stage)


def _advance(
    target: FixedPolicy, q: FittedQ, following: Stage | None, moments: Array, discount: float, units: int, block: Block
) -> Sums:
    """One step's part of the influences, and where the policy goes next."""
    count, pair, rows = len(q.weights), (block.states, block.actions), block.transitions()
    rho, fitted = np.split(block.pairs.predict(np.concatenate([q.weighted.solve(moments[:count]), q.weights])), 2)
    inflated = rho = rho if q.row_weights is None else rho * weights_at(block, q.row_weights)
    if target.behavior is not None and q.of_states is not None:
        size = q.of_states.whitener.shape[-1]
        by_state = np.pad(q.of_states.solve(moments[count:, :size]), [(0, 0), (0, moments.shape[1] - size)])
        logged = np.maximum(target.behavior.probabilities(block.here)[pair], tuning.RAREST_ACTION)
        ratios = target.policy(q, block.here)[:, *pair] / logged
        inflated = block.here.design.predict(by_state)[:, block.states, 0] * ratios
    # A row pulls the fit toward itself. As in a jackknife, its residual is taken as if it had been left out.
    inflated = inflated / (1 - 1 / np.maximum(counts_at(block.here, q.factor).effective[pair], 2))
    ahead = np.pad(next_values(block, following, discount), [(0, 0), (0, 1)])  # Index -1 is termination.
    residuals = rows.rewards + ahead.take(rows.there, axis=1) - (fitted + q.centre[:, None]).take(rows.here, axis=1)
    influences = _by_unit(rows.units, inflated.take(rows.here, axis=1) * residuals, units)
    return influences, *_arrivals(block, discount * block.arrivals(rho), following)


def _by_unit(units: Array, terms: Array, n_units: int) -> Array:
    return np.array([np.bincount(units, row, n_units) for row in terms])


def _arrivals(block: Block, mass: Array, stage: Any) -> Sums:
    """From (C, len(there)) probabilities: the moments of the next pairs, and the mass outside and in all."""
    if stage is None:
        return 0.0, 0.0, 0.0
    mixture = stage.choice.mixture(stage.action_values, block.there)
    spread = mixture.weights * mass[..., None]
    if stage.choice.behavior is not None:  # Then the moments of the states too, in the first action's block.
        spread = np.concatenate([spread, mass[..., None] * (np.arange(spread.shape[-1]) == 0)])
    return block.there.design.moments(spread), np.vecdot(mixture.outside, mass), mass.sum(axis=1)
