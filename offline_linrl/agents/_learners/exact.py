"""The exact learner for finite actions: a maximum over the fitted action values. docs/adaptive.md gives the method."""

from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np

from offline_linrl._engine import limits, tuning
from offline_linrl._engine.backups.backward import Backup, Bellman, backward_pass
from offline_linrl._engine.backups.choice import Choice, Stage, settled_steps
from offline_linrl._engine.backups.counts import counts_at
from offline_linrl._engine.backups.regression import Fit, Gram, Ridge, RowWeights, Toward, centred, residual_noise
from offline_linrl._engine.backups.shrinkage import Shrinkage
from offline_linrl._engine.backups.variance import target_precision
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.behavior.overlap import Overlap, overlap_at
from offline_linrl._engine.rows.blocks import Block
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._engine.rows.shard import Sums
from offline_linrl._engine.rows.sums import Least, Objective, Rows
from offline_linrl._util import Array
from offline_linrl.agents._learners.values import Caution, CautiousQ
from offline_linrl.data._replay import at_each_row
from offline_linrl.features._states import States


class _Residuals(NamedTuple):
    worst: Array  # (C,): the worst target.
    noise: Array  # (C,): their pooled standard deviation.


class _Bounds(NamedTuple):
    """Of C value functions. `charges` is the (2, C) least and most that each takes off a later step's reward."""

    objective: Objective
    charges: Array

    def charged(self, bounds: tuple[float, float], step: int) -> Array:
        """The (2, C) lowest and highest of the values."""
        return np.asarray(np.array(bounds)[:, None] - self.charges[::-1] * (self.objective.horizon - step - 1))

    def at(self, step: int) -> Array:
        return self.charged(self.objective.bounds(step), step)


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
        rows, first, second, least = statistics or (0, 0.0, 0.0, None)
        worst = self.bounds.at(step)[0]
        if rows >= tuning.ENOUGH_SAMPLES:
            worst = np.clip(least.values, *self.bounds.charged(self.plausible, step))
        fit = centred(gram, moments, worst)
        noise = residual_noise(fit, moments, first, second)
        return fit._replace(notes=_Residuals(worst, noise))


def _precision(backup: Backup) -> RowWeights | None:
    noise = backup.unweighted.notes.noise
    return target_precision(backup, noise) if noise.any() else None


def _action_effects(backup: Backup) -> tuple[float, Array]:
    """By empirical Bayes: the imaginary rows at a state's mean, and each action's (C, A) mean advantage."""
    fit = backup.unweighted
    weights, factor, noise = fit.weights, fit.gram.factor, fit.notes.noise
    if not noise.any():
        return 0.0, np.zeros((len(weights), len(fit.gram.action_counts)))
    scale = np.where(noise > 0, noise, np.inf)[:, None]

    def sums(block: Block) -> Sums:
        (counts, shares, _), pair = counts_at(block.here, factor), (block.states, block.actions)
        q = block.here.predict(weights)
        advantages, compared = (q[:, *pair] - np.vecdot(q, shares)[:, block.states]) / scale, 1 - shares[pair]
        by_action = [np.bincount(block.actions, terms * block.counts, q.shape[-1]) for terms in (*advantages, compared)]
        squares = np.square(advantages).sum(axis=0) / np.count_nonzero(noise)
        return (squares - compared / counts[pair]) @ block.counts, np.array(by_action[:-1]), by_action[-1]

    spread, advantages, comparisons = backup.rows.total(backup.step, sums) or ()
    between = max(spread / max(comparisons.sum(), 1e-12), tuning.SHRINKAGE / tuning.ENOUGH_SAMPLES)  # In σ².
    return tuning.SHRINKAGE / between, noise[:, None] * advantages / (comparisons + 1 / between)


def _stretch(backup: Backup, overlap: Overlap) -> Array:
    """The (C,) regressions of the residuals on advantage × value, under a prior that one standard deviation of the
    value may double the advantages or cancel them.

    An action often lifts an outcome by a share. A kernel for the advantages misses that, since it hardly changes which
    action is best. But it does change whom a budget is best spent on.
    """
    fit, targets = backup.unweighted, backup.targets
    weights, centres = fit.weights, fit.centre[:, None]

    def sums(block: Block) -> Sums:
        q = block.here.predict(weights)
        levels = np.vecdot(q, overlap.counts(block.here).shares)[:, block.states]
        fitted = q[:, block.states, block.actions]
        products, residuals = (fitted - levels) * levels, targets(block) - (fitted + centres) * block.counts
        return np.vecdot(products, residuals), products**2 @ block.counts, levels**2 @ block.counts

    moments, squares, spreads = backup.rows.total(backup.step, sums) or tuple(np.zeros((3, len(weights))))
    return np.asarray(moments / (squares + fit.notes.noise**2 * spreads / max(fit.gram.rows, 1e-300) + 1e-300))


def _by_function(values: Array) -> Any:
    """(C,) or (C, A) values, in the shape that `CautiousQ` holds them."""
    if len(values) > 1:
        return values.reshape(len(values), 1, -1)
    return float(values[0]) if values.ndim == 1 else values[0]


def cautious_pass(
    problem: Problem,
    rows: Rows,
    caution: Caution,
    behavior: Behavior | None,
    choice: Choice,
    charges: Array | None = None,
) -> list[Stage]:
    """Approximate features need the `behavior` model. For a choice that puts C prices on spending, see `_Bounds`."""
    features = cast(Any, problem.features)
    bounds = _Bounds(problem.objective, np.zeros((2, 1)) if charges is None else charges)
    count = bounds.charges.shape[1]

    def penalty(backup: Backup, fit: Fit) -> CautiousQ:
        found, following = backup.unweighted.notes, backup.following and backup.following.action_values
        if fit.row_weights is None:
            shrinkage, effects = 0.0, np.zeros((count, problem.spaces.n_actions))
        elif following and not backup.renew:
            shrinkage, effects = following.shrinkage, following.effects.reshape(count, -1)
        else:
            shrinkage, effects = _action_effects(backup)
        (low, high), worst, errors = bounds.at(backup.step), found.worst, fit.gram.factor
        if features._learns_metric:  # No value may lie beyond all targets, or overshoots would compound.
            low, high = np.clip([worst, found.best], low, high)
            worst, errors = low, found.factor if backup.renew or not following else following.weighted
        overlap = overlap_at(rows, backup.step, behavior)
        stretch = np.zeros(count)
        if features._learns_metric and charges is not None:
            stretch = _stretch(backup, overlap) if backup.renew or not following else np.ravel(following.stretch)
        return CautiousQ(
            fit.weights,
            overlap.counted,
            _by_function(low),
            _by_function(high),
            caution=caution,
            weighted=errors,
            overlap=overlap,
            action_counts=backup.unweighted.gram.action_counts,
            centre=_by_function(fit.centre),
            worst=_by_function(worst),
            noise=_by_function(found.noise),
            shrinkage=shrinkage,
            effects=_by_function(effects),
            step=backup.step,
            stretch=_by_function(stretch),
        )

    if features._learns_metric:
        ridge: Ridge = Shrinkage.for_features(features)
    else:  # Approximate features overshoot. Unchecked, one overshoot becomes the next worst target, and they compound.
        plausible = problem.logged_bounds if features._approximate else (-np.inf, np.inf)
        ridge = TowardWorst(bounds=bounds, plausible=plausible)
    weights = None if features._approximate else _precision  # Their residuals are mostly misfit, not noise.
    return backward_pass(rows, ridge=ridge, weights=weights, penalty=penalty, choice=choice, count=count)


def gain_in_errors(problem: Problem, stages: list[Stage]) -> float:
    """The fitted gain of a decision over the log's, in standard errors of a mean over all the rows.

    If earlier actions clearly do harm that the state does not show, that harm counts against it.
    """
    sample = bounded(problem.dataset, limits.SMALL_SAMPLE // 2)._whole()
    steps = sample.steps()
    centres = np.array([stages[step].action_values.centre for step in steps])

    def read(states: States, rows: Array, step: int) -> Array:
        stage = stages[step]
        q = stage.action_values
        states = states.under(problem.features._for_sums())
        means = q.means(states)[0]
        shares = q.counts(states).shares
        each = np.arange(len(rows))
        taken, chosen = sample.actions[rows], stage.choice.actions(q, states)
        gain = means[each, chosen] - np.vecdot(means, shares)
        ratio = (chosen == taken) / np.maximum(shares[each, taken], tuning.RAREST_ACTION)
        drift = centres[rows] - q.centre  # Settled steps are read together, and differ only by this.
        taken_value = means[each, taken] + drift
        state_value = stage.values(states)[0] + drift
        return np.column_stack([gain, ratio, taken_value, state_value, np.full(len(rows), q.noise)])

    gains, ratios, taken_values, state_values, noise = at_each_row(sample, read, settled_steps(stages)).T
    last = sample.last_rows()
    known = ~last | sample.at_ends(sample.terminated) | (steps == problem.horizon - 1)
    residuals = (sample.rewards + problem.discount * np.roll(state_values, -1) * ~last - taken_values) * known
    carried = (np.roll(ratios, 1) - 1) * (steps > 0) * ratios * residuals  # Its mean is 0 if the state tells all.
    weights = sample.weights[sample.episode()]
    if weights @ carried < -tuning.CLEAR * np.linalg.norm(weights * carried):
        gains = gains + np.average(carried, weights=weights)
    worth = problem.row_worth(problem.dataset)
    effective_rows = problem.dataset.n_steps * weights.mean() / worth if worth else problem.dataset.n_steps
    return float(np.average(gains / (noise + 1e-300), weights=weights) * np.sqrt(effective_rows))
