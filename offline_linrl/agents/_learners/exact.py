"""The exact learner for finite actions: a maximum over the fitted action values. docs/adaptive.md gives the method."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.backups.backward import Backup, Bellman, backward_pass
from offline_linrl._engine.backups.choice import Choice, Stage
from offline_linrl._engine.backups.counts import counts_at
from offline_linrl._engine.backups.regression import Fit, Gram, Ridge, RowWeights, Toward, centred, residual_noise
from offline_linrl._engine.backups.shrinkage import Shrinkage
from offline_linrl._engine.backups.variance import target_precision
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.behavior.overlap import Overlap, overlap_at
from offline_linrl._engine.rows.blocks import Block
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.shard import Sums
from offline_linrl._engine.rows.sums import Least, Objective, Rows
from offline_linrl._util import Array
from offline_linrl.agents._learners.values import Caution, CautiousQ


def cautious_pass(
    problem: Problem,
    rows: Rows,
    caution: Caution,
    behavior: Behavior | None,
    choice: Choice,
    charges: Array | None = None,
) -> list[Stage]:
    """Value iteration in which each step's regression becomes a `CautiousQ`.

    Approximate features need the `behavior` model. For a choice that puts C prices on spending, see `_Bounds`.
    """
    features = problem.features
    bounds = _Bounds(problem.objective, np.zeros((2, 1)) if charges is None else charges)
    penalty = _Penalty(
        caution=caution,
        behavior=behavior,
        bounds=bounds,
        n_actions=problem.spaces.n_actions,
        learned_features=features._learns_metric,
        priced=charges is not None,
    )
    # The residuals of approximate features are mostly misfit, not noise, so their rows all count alike.
    weights = None if features._approximate else _precision
    ridge = _ridge_for(problem, bounds)
    return backward_pass(rows, ridge=ridge, weights=weights, penalty=penalty, choice=choice, count=bounds.n_functions)


class _Bounds(NamedTuple):
    """Of C value functions. `charges` is the (2, C) least and most that each takes off a later step's reward."""

    objective: Objective
    charges: Array

    @property
    def n_functions(self) -> int:
        return int(self.charges.shape[1])

    def charged(self, bounds: tuple[float, float], step: int) -> Array:
        """The (2, C) lowest and highest of the values. The lowest pays the most, and the highest the least."""
        later_steps = self.objective.horizon - step - 1
        return np.asarray(np.array(bounds)[:, None] - self.charges[::-1] * later_steps)

    def at(self, step: int) -> Array:
        return self.charged(self.objective.bounds(step), step)


def _ridge_for(problem: Problem, bounds: _Bounds) -> Ridge:
    if problem.features._learns_metric:
        return Shrinkage.for_features(problem.features)
    # Approximate features overshoot. Unchecked, one overshoot becomes the next worst target, and they compound.
    plausible = problem.logged_bounds if problem.features._approximate else (-np.inf, np.inf)
    return TowardWorst(bounds=bounds, plausible=plausible)


class _Residuals(NamedTuple):
    worst: Array  # (C,): the worst target.
    noise: Array  # (C,): their pooled standard deviation.


@dataclass(frozen=True, kw_only=True)
class TowardWorst(Ridge):
    """Shrinks toward the worst target seen, kept within `plausible`."""

    bounds: _Bounds
    plausible: tuple[float, float]

    def for_weights(self, backup: Backup) -> Ridge:
        return Toward(centre=backup.unweighted.centre)

    def statistics(self, block: Block, targets: Bellman, weighted: Array) -> Sums:
        squares = block.total_squared_target(targets.next_values(block))
        least = Least(block.least_target(targets.next_values(block), 1))
        return block.counts.sum(), weighted.sum(axis=1), squares, least

    def solve(self, gram: Gram, moments: Array, statistics: Sums, step: int) -> Fit:
        rows, total, squares, least = statistics or (0, 0.0, 0.0, None)
        if rows >= tuning.ENOUGH_SAMPLES:
            worst = np.clip(least.values, *self.bounds.charged(self.plausible, step))
        else:
            worst, _ = self.bounds.at(step)
        fit = centred(gram, moments, worst)
        noise = residual_noise(fit, moments, total, squares)
        return fit._replace(notes=_Residuals(worst, noise))


def _precision(backup: Backup) -> RowWeights | None:
    noise = backup.unweighted.notes.noise
    return target_precision(backup, noise) if noise.any() else None


class _Prior(NamedTuple):
    """What an action is worth before its own rows are seen: its state's mean, plus its effect."""

    rows: float  # The imaginary rows at that value.
    effects: Array  # (C, A): each action's mean advantage.


@dataclass(frozen=True, kw_only=True)
class _Penalty:
    """Makes a step's regression into its action values. `CautiousQ` says what each part means."""

    caution: Caution
    behavior: Behavior | None
    bounds: _Bounds
    n_actions: int
    learned_features: bool
    priced: bool

    def __call__(self, backup: Backup, fit: Fit) -> CautiousQ:
        notes = backup.unweighted.notes
        reused = reusable_values(backup)
        prior = self._prior(backup, fit, reused)

        low, high = self.bounds.at(backup.step)
        if self.learned_features:  # No value may lie beyond all targets, or overshoots would compound.
            low, high = np.clip([notes.worst, notes.best], low, high)
            worst = low
            error_factor = reused.weighted if reused else notes.factor
        else:
            worst = notes.worst
            error_factor = fit.gram.factor

        overlap = overlap_at(backup.rows, backup.step, self.behavior)
        return CautiousQ(
            weights=fit.weights,
            factor=overlap.counted,
            low=_by_function(low),
            high=_by_function(high),
            caution=self.caution,
            weighted=error_factor,
            overlap=overlap,
            action_counts=backup.unweighted.gram.action_counts,
            centre=_by_function(fit.centre),
            worst=_by_function(worst),
            noise=_by_function(notes.noise),
            shrinkage=prior.rows,
            effects=_by_function(prior.effects),
            step=backup.step,
            stretch=_by_function(self._stretch(backup, overlap, reused)),
        )

    def _prior(self, backup: Backup, fit: Fit, reused: CautiousQ | None) -> _Prior:
        n_functions = self.bounds.n_functions
        if fit.row_weights is None:
            return _Prior(0.0, np.zeros((n_functions, self.n_actions)))
        if reused:
            return _Prior(reused.shrinkage, reused.effects.reshape(n_functions, -1))
        return _fit_prior(backup)

    def _stretch(self, backup: Backup, overlap: Overlap, reused: CautiousQ | None) -> Array:
        if not (self.learned_features and self.priced):
            return np.zeros(self.bounds.n_functions)
        return np.ravel(reused.stretch) if reused else _fit_stretch(backup, overlap)


def reusable_values(backup: Backup) -> Any:
    """The following step's action values, if their estimates from residuals serve this step too. Else None."""
    if backup.renew or backup.following is None:
        return None
    return backup.following.action_values


def _fit_prior(backup: Backup) -> _Prior:
    """By empirical Bayes: the less the actions of a state differ beyond their noise, the more rows the prior has."""
    fit = backup.unweighted
    weights = fit.weights
    factor = fit.gram.factor
    noise = fit.notes.noise
    if not noise.any():
        return _Prior(0.0, np.zeros((len(weights), len(fit.gram.action_counts))))
    scale = np.where(noise > 0, noise, np.inf)[:, None]

    def sums(block: Block) -> Sums:
        counts = counts_at(block.here, factor)
        logged = block.states, block.actions
        q = block.here.predict(weights)
        advantages = (q[:, *logged] - np.vecdot(q, counts.shares)[:, block.states]) / scale
        compared = 1 - counts.shares[logged]  # A row tells of an advantage only as far as other actions were tried.

        def by_action(terms: Array) -> Array:
            return np.bincount(block.actions, terms * block.counts, q.shape[-1])

        squares = np.square(advantages).sum(axis=0) / np.count_nonzero(noise)
        beyond_noise = squares - compared / counts.effective[logged]
        return beyond_noise @ block.counts, np.array([by_action(terms) for terms in advantages]), by_action(compared)

    squares, advantages, comparisons = backup.rows.total(backup.step, sums) or ()
    least_variance = tuning.SHRINKAGE / tuning.ENOUGH_SAMPLES
    variance = max(squares / max(comparisons.sum(), 1e-12), least_variance)  # Between actions, in σ².
    effects = noise[:, None] * advantages / (comparisons + 1 / variance)
    return _Prior(tuning.SHRINKAGE / variance, effects)


def _fit_stretch(backup: Backup, overlap: Overlap) -> Array:
    """The (C,) slopes of the residuals on advantage × value.

    The prior is that one standard deviation of the value may double the advantages or cancel them.

    An action often lifts an outcome by a share. A kernel for the advantages misses that, since it hardly changes which
    action is best. But it does change whom a budget is best spent on.
    """
    fit = backup.unweighted
    targets = backup.targets
    weights = fit.weights
    centres = fit.centre[:, None]

    def sums(block: Block) -> Sums:
        q = block.here.predict(weights)
        values = np.vecdot(q, overlap.counts(block.here).shares)[:, block.states]
        logged_q = q[:, block.states, block.actions]
        products = (logged_q - values) * values
        residuals = targets(block) - (logged_q + centres) * block.counts
        return np.vecdot(products, residuals), products**2 @ block.counts, values**2 @ block.counts

    totals = backup.rows.total(backup.step, sums)
    moments, squared_products, squared_values = totals or tuple(np.zeros((3, len(weights))))
    ridge = fit.notes.noise**2 * squared_values / max(fit.gram.rows, 1e-300)
    return np.asarray(moments / (squared_products + ridge + 1e-300))


def _by_function(values: Array) -> Any:
    """(C,) or (C, A) values, in the shape that `CautiousQ` holds them."""
    if len(values) > 1:
        return values.reshape(len(values), 1, -1)
    return float(values[0]) if values.ndim == 1 else values[0]
