"""The anchored learner: value iteration that stays on the logged rows. docs/adaptive.md gives the method.

It never asks for the value of an action that was not logged, so errors cannot compound through a maximum. The policy is
the behavior policy, tilted toward the actions whose fitted advantage stands clear of its standard error.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, cast

import numpy as np

from offline_linrl._display.progress import progress
from offline_linrl._engine import limits, tuning
from offline_linrl._engine.behavior.distributions import Distribution
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.landmarks.learning import learn_landmarks
from offline_linrl._engine.landmarks.returns import look_ahead
from offline_linrl._engine.landmarks.trajectories import LoggedRows, Targets, Trajectories
from offline_linrl._engine.rows.decisions import Decisions
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._runtime.cache import Identified, cached
from offline_linrl._util import Array
from offline_linrl._util.arrays import standardised
from offline_linrl.features._designs import Factor
from offline_linrl.features._landmarks import Landmarks
from offline_linrl.solvers._kernel_ridge import KernelRidge


@dataclass(frozen=True, eq=False)
class Advantages(Identified):
    """A(x, a) = z(x, a)·Wᵀψ(x), for the behavior policy's scores z.

    Attributes
    ----------
    weights : (m, C) array
        W.
    variances : (m,) array
        The weights of σ², the variance of its targets. Wᵀψ has the standard error σ·sqrt(ψᵀΣ⁻¹ψ).
    factor
        Of Σ, the Gram matrix of ψ.
    least_noise
        A floor under σ.
    reach
        Bounds the tilt, in standard deviations of the logged actions.
    """

    weights: Array
    variances: Array
    factor: Factor
    least_noise: float
    reach: float

    def tilt(self, coefficients: Array, variances: Array, widths: Array) -> Array:
        """The (n, C) coefficients over a temperature: the paper's bonus, plus what keeps them within reach."""
        bonus = tuning.CLEAR * np.sqrt(np.maximum(variances, self.least_noise**2)) * widths
        temperature = bonus + np.linalg.norm(coefficients, axis=1) / self.reach + 1e-300
        return np.asarray(coefficients / temperature[:, None])


def _trace_decay() -> float:
    """V-trace's λ, for which a trace spans the look-ahead."""
    return 1 - 1 / tuning.LOOK_AHEAD


def widths_at(matrix: Array, factor: Factor) -> Array:
    """sqrt(ψᵀΣ⁻¹ψ) for each row ψ."""
    whitened = matrix @ factor.whitener.T
    return np.asarray(np.sqrt(np.vecdot(whitened, whitened)), np.float64)


def learn_value_features(problem: Problem, discount: float, timed: bool) -> Landmarks:
    """Their metric suits the logged rewards, the next few of them, and the returns.

    An input may decide the best action and leave the log's rewards alone. It shows in their products with the actions.
    """
    sample = bounded(problem.dataset, limits.SAMPLE_ROWS)._whole()
    is_last = sample.last_rows()
    decays = discount, discount * _trace_decay(), 0.0  # For the returns, the next few rewards, and the reward alone.
    returns = np.column_stack([look_ahead(sample.rewards, np.where(is_last, 0.0, decay)) for decay in decays])
    targets = standardised(returns)

    rows = Decisions.of(sample, problem.spaces)
    rewards = targets[:, -1:]
    actions = standardised(problem.spaces.action.as_targets(rows.actions, rows.allowed))
    return learn_landmarks(
        problem.spaces,
        rows.states,
        rows.steps,
        targets,
        count=limits.FINE_LANDMARKS // 2,
        horizon=problem.horizon if timed else 0,
        hints=rewards * actions,
    )


@dataclass(frozen=True)
class _Backup:
    """The values so far, and the policy that they are to be the values of. With no advantages, that is the log's."""

    behavior: Behavior
    discount: float
    values: Array
    advantages: Advantages | None


def anchored_values(rows: LoggedRows, behavior: Behavior, discount: float, reach: float) -> tuple[Array, Advantages]:
    """The (m,) weights of V, and the advantages, for a policy that is improved as its values settle."""
    gram = rows.gram()
    backup = _Backup(behavior, discount, values=np.zeros(len(gram.basis)), advantages=None)
    with progress(None, tuning.IMPROVEMENTS) as advance:
        for _ in range(tuning.IMPROVEMENTS):
            backup = _evaluate(rows, gram, backup)
            backup = replace(backup, advantages=_fit_advantages(rows, gram, backup, reach))
            advance(1)
    return backup.values, cast(Advantages, backup.advantages)


def _evaluate(rows: LoggedRows, gram: KernelRidge, backup: _Backup) -> _Backup:
    """Back up the policy's values. Each sweep carries them one look-ahead further, until they span a long horizon."""
    for _ in range(tuning.LONG_HORIZON // tuning.LOOK_AHEAD):
        weights = _regress(rows, gram, partial(_value_targets, backup), tuning.VALUE_RIDGE)
        backup = replace(backup, values=weights[:, 0])
    return backup


def _fit_advantages(rows: LoggedRows, gram: KernelRidge, backup: _Backup, reach: float) -> Advantages:
    """Three regressions on the state: the mean advantage, the scores' coefficients, and their targets' variance."""
    mean_advantage = _regress(rows, gram, partial(_sampled_advantages, backup), tuning.VALUE_RIDGE)
    targets = partial(_coefficient_targets, backup, mean_advantage)
    fit = gram.likeliest(*rows.sums(targets))
    variances = _regress(rows, gram, partial(_squared_residuals, targets, fit.weights), tuning.NOISE_RIDGE)
    n_scores = fit.weights.shape[1]
    return Advantages(
        weights=_damped(fit.weights, backup.advantages),
        variances=variances[:, 0],
        factor=gram.factor(fit.ridge),
        least_noise=float(tuning.LEAST_SCALE * np.sqrt(fit.variance * n_scores)),
        reach=reach,
    )


def _damped(weights: Array, last: Advantages | None) -> Array:
    """Halfway from the last round's weights. Full steps can swing between two policies, each undoing the other."""
    return weights if last is None else (weights + last.weights) / 2


def _regress(rows: LoggedRows, gram: KernelRidge, targets: Targets, ridge: float) -> Array:
    """The (m, C) weights for C targets."""
    moments, _ = rows.sums(targets)
    return gram.solve(moments, ridge)


class _Trace(NamedTuple):
    """For each logged row."""

    values: Array  # The target for V.
    advantages: Array  # Of the logged action.


def _v_trace(backup: _Backup, block: Trajectories) -> _Trace:
    """V-trace (Espeholt et al., 2018): V, plus the errors ahead, as far as the policy would have acted as logged."""
    values = block.predict(backup.values)
    here = values[block.origins]
    there = np.where(block.goes_on, values[block.origins + 1], 0)
    td_errors = block.episodes.rewards + backup.discount * there - here

    ratios = _ratios(block, backup.behavior, backup.advantages)
    decays = np.where(block.last, 0.0, backup.discount * _trace_decay())
    corrections = look_ahead(ratios * td_errors, decays * np.minimum(ratios, 1))
    return _Trace(values=here + corrections, advantages=td_errors + decays * np.roll(corrections, -1))


def _value_targets(backup: _Backup, block: Trajectories) -> Array:
    return _v_trace(backup, block).values[:, None]


def _sampled_advantages(backup: _Backup, block: Trajectories) -> Array:
    return _v_trace(backup, block).advantages[:, None]


def _coefficient_targets(backup: _Backup, mean_advantage: Array, block: Trajectories) -> Array:
    """The scores are orthonormal, so the mean of advantage × score is that score's coefficient. Luck averages out.

    What the state and the last fit explain is taken out first, since it would only add noise.
    """
    scores = _logged(block, backup.behavior).scores(block.episodes.actions)
    advantages = _sampled_advantages(backup, block)
    if backup.advantages is None:
        return np.asarray(advantages * scores)
    coefficients = block.predict(backup.advantages.weights)[block.origins]
    by_state = block.predict(mean_advantage)[block.origins]
    by_last_fit = np.vecdot(coefficients, scores)[:, None]
    unexplained = advantages - by_state - by_last_fit
    return np.asarray(coefficients + unexplained * scores)


def _squared_residuals(targets: Targets, weights: Array, block: Trajectories) -> Array:
    residuals = targets(block) - block.predict(weights)[block.origins]
    return np.asarray(np.vecdot(residuals, residuals)[:, None])


@cached()
def _logged(block: Trajectories, behavior: Behavior) -> Distribution:
    return cast(Distribution, block.decisions.under(behavior))


@cached()
def _ratios(block: Trajectories, behavior: Behavior, advantages: Advantages | None) -> Array:
    """The importance ratios, truncated: the policy's chance of each logged action, over the log's."""
    if advantages is None:
        return np.ones(len(block.origins))
    coefficients = block.predict(advantages.weights)
    variances = block.predict(advantages.variances)
    widths = widths_at(block.matrix(), advantages.factor)
    tilt = advantages.tilt(coefficients, variances, widths)[block.origins]

    logged = _logged(block, behavior)
    actions = block.episodes.actions
    log_ratios = logged.tilted(tilt).log_density(actions) - logged.log_density(actions)
    return np.asarray(np.exp(np.minimum(log_ratios, np.log(tuning.HIGHEST_RATIO))))
