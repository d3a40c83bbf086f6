"""The parts of AdaptivePEVI's backward pass. docs/adaptive.md gives the method."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.backward import Backup, Bellman, backward_pass, squared_targets
from offline_linrl._engine.behavior import LearnedBehavior, behavior_policy
from offline_linrl._engine.blocks import Block
from offline_linrl._engine.choice import LOWER, Stage
from offline_linrl._engine.counts import counts_at
from offline_linrl._engine.problem import Problem
from offline_linrl._engine.regression import Fit, Gram, Ridge, RowWeights, Toward, centred, residual_noise
from offline_linrl._engine.rows import Least, Objective, Rows
from offline_linrl._engine.shard import Sums
from offline_linrl._engine.shrinkage import Shrinkage
from offline_linrl._engine.variance import target_precision
from offline_linrl._util import Array
from offline_linrl.agents._adaptive.values import Caution, CautiousQ, choice_for


class _Residuals(NamedTuple):
    worst: Array  # (C,): the worst target.
    noise: Array  # (C,): their pooled standard deviation.


@dataclass(frozen=True, kw_only=True)
class TowardWorst(Ridge):
    """Shrinks toward the worst target seen, kept within `plausible`. The noise is measured only if `noisy`."""

    objective: Objective
    plausible: tuple[float, float]
    noisy: bool

    def for_weights(self, backup: Backup) -> Ridge:
        return Toward(centre=backup.unweighted.centre)

    def statistics(self, block: Block, targets: Bellman, weighted: Array) -> Sums:
        squares = squared_targets(block, targets).sum(axis=1) if self.noisy else 0.0
        least = Least(block.least_target(targets.next_values(block), 1))
        return block.counts.sum(), weighted.sum(axis=1), squares, least

    def solve(self, gram: Gram, moments: Array, statistics: Sums, step: int) -> Fit:
        rows, first, second, least = statistics or (0, 0.0, 0.0, None)
        worst = np.full(len(moments), self.objective.bounds(step)[0])
        if rows >= tuning.WORST_TARGET_ROWS:
            worst = np.clip(least.values, *self.plausible)
        fit = centred(gram, moments, worst)
        noise = residual_noise(fit, moments, first, second) if self.noisy else np.zeros(len(moments))
        return fit._replace(notes=_Residuals(worst, noise))


def _precision(backup: Backup) -> RowWeights | None:
    noise = backup.unweighted.notes.noise
    return target_precision(backup, noise) if noise.any() else None


def _action_effects(backup: Backup) -> tuple[Array, Array]:
    """By empirical Bayes: the (C,) imaginary rows at a state's mean, and each action's (C, A) mean advantage."""
    weights, factor, noise = backup.unweighted.weights, backup.unweighted.gram.factor, backup.unweighted.notes.noise
    scale = np.where(noise > 0, noise, np.inf)[:, None]

    def sums(block: Block) -> Sums:
        (counts, shares, _), pair = counts_at(block.here, factor), (block.states, block.actions)
        q = block.here.predict(weights)
        advantage = (q[:, *pair] - np.vecdot(q, shares)[:, block.states]) / scale
        spread = (advantage**2 - (1 - shares[pair]) / counts[pair]) @ block.counts
        by_action = np.vstack([advantage, 1 - shares[pair]]) * block.counts
        return spread, np.array([np.bincount(block.actions, row, q.shape[-1]) for row in by_action])

    spread, by_action = backup.rows.total(backup.step, sums) or ()
    advantages, comparisons = by_action[:-1], by_action[-1]
    between = np.maximum(spread / max(comparisons.sum(), 1e-12), tuning.SHRINKAGE / tuning.MAX_SHRINKAGE_ROWS)  # In σ².
    shrinkage = np.where(noise > 0, tuning.SHRINKAGE / between, 0)
    return shrinkage, noise[:, None] * advantages / (comparisons + 1 / between[:, None])


def cautious_pass(
    problem: Problem,
    rows: Rows,
    cautions: Sequence[Caution],
    learned: LearnedBehavior | None = None,
    horizon: int | None = None,
    logged: bool = False,
) -> list[Stage]:
    """The backward pass for several cautions at once. A pooled pass may be given a shorter `horizon`.

    Learned features need the `learned` model of the logged policy. With `logged`, the pass follows that policy.
    """
    features: Any = rows.features
    approximate, shrunk, count = features._approximate, features._learns_metric, len(cautions)

    def penalty(backup: Backup, fit: Fit) -> CautiousQ:
        plain, following = backup.unweighted, backup.following and backup.following.action_values
        if fit.row_weights is None:
            effects = np.zeros(count), np.zeros((count, problem.spaces.n_actions))
        elif following and not backup.renew:
            effects = following.shrinkage, following.effects
        else:
            effects = _action_effects(backup)
        behavior, found = behavior_policy(rows, backup.step, learned if shrunk or logged else None), plain.notes
        (low, high), worst, errors = problem.bounds(backup.step), found.worst, fit.gram.factor
        errors = behavior.counted if logged and approximate else errors
        if shrunk:  # No value may lie beyond all targets, or overshoots would compound.
            low, high = np.clip([found.worst.min(), found.best.max()], low, high).tolist()
            worst, errors = np.full(count, low), found.factor
        model = tuple(cautions), LOWER, errors, behavior, plain.gram.action_counts
        return CautiousQ(fit.weights, behavior.counted, low, high, *model, fit.centre, worst, found.noise, *effects)

    if shrunk:
        ridge: Ridge = Shrinkage(split=features._split)
    else:  # Approximate features overshoot. Unchecked, one overshoot becomes the next worst target, and they compound.
        plausible = problem.logged_bounds if approximate else (-np.inf, np.inf)
        noisy = not approximate or any(own.radius or own.lean for own in cautions)
        ridge = TowardWorst(objective=problem.objective, plausible=plausible, noisy=noisy)
    weights = None if approximate else _precision  # Their residuals are mostly misfit, not noise.
    choice = choice_for(False, LOWER, logged)
    return backward_pass(
        rows, ridge=ridge, weights=weights, penalty=penalty, choice=choice, horizon=horizon, count=count
    )
