"""The adaptive pass for games: each strategy keeps to the logged one as far as its payoffs are unknown.

Calling an unseen reply the worst would condemn every row that has one, and calling it average makes a rarely tried
action look safe. So most of the pessimism lies in how far a strategy may move. docs/games.md gives the method.
"""

from typing import NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.backups.backward import Backup, backward_pass
from offline_linrl._engine.backups.choice import Stage
from offline_linrl._engine.backups.counts import counts_at
from offline_linrl._engine.backups.regression import Fit, RowWeights
from offline_linrl._engine.backups.shrinkage import Shrinkage
from offline_linrl._engine.backups.variance import MeanAndNoise, target_precision
from offline_linrl._engine.behavior.overlap import state_factor
from offline_linrl._engine.behavior.players import LoggedStrategies
from offline_linrl._engine.rows.blocks import Block
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.shard import Sums
from offline_linrl._engine.rows.sums import Rows
from offline_linrl.agents._learners.exact import reusable_values
from offline_linrl.agents._learners.strategies import Anchored, Payoffs

CAUTIONS = {"balanced": 1.0, "wary": 2.0, "none": 0.0}  # Each scales all pessimism.


def game_pass(problem: Problem, rows: Rows, logged: LoggedStrategies, choice: Anchored) -> list[Stage]:
    """Value iteration for one side, in which each step's regression becomes its `Payoffs`."""
    features = rows.features
    pays_once = _pays_only_at_the_end(problem)

    def penalty(backup: Backup, fit: Fit) -> Payoffs:
        low, high = problem.bounds(problem.horizon - 1 if pays_once else backup.step)
        if features._learns_metric:
            posterior = backup.unweighted.notes
            # No value may lie beyond all targets, or overshoots would compound.
            low, high = np.clip([posterior.worst[0], posterior.best[0]], low, high).tolist()
            factor = state_factor(rows, backup.step)
            prior = _Prior(rows=1.0, spread=float(posterior.noise[0]))
        else:
            factor = backup.unweighted.gram.factor
            prior = _prior(backup)
        return Payoffs(
            weights=fit.weights,
            factor=factor,
            low=low,
            high=high,
            weighted=factor if fit.row_weights is None else fit.gram.factor,
            centre=float(fit.centre[0]),
            prior_rows=prior.rows,
            spread=prior.spread,
            step=backup.step,
            logged=logged,
        )

    ridge = Shrinkage.for_features(features) if features._learns_metric else MeanAndNoise()
    weights = None if features._approximate else _precision
    return backward_pass(rows, ridge=ridge, weights=weights, penalty=penalty, choice=choice)


def _pays_only_at_the_end(problem: Problem) -> bool:
    """Then every return is a single reward, and has its bounds."""
    earlier_rewards = (chunk.rewards[~chunk.at_ends(chunk.terminated)] for chunk in problem.dataset._chunks())
    return not any(rewards.any() for rewards in earlier_rewards)


def _precision(backup: Backup) -> RowWeights | None:
    noise = backup.unweighted.notes
    return target_precision(backup, noise) if noise.any() else None


class _Prior(NamedTuple):
    """A state's payoffs differ by about `spread`, and so many `rows` make one of them half known."""

    rows: float
    spread: float


def _prior(backup: Backup) -> _Prior:
    """By empirical Bayes, it is worth (noise / spread)² rows."""
    if reused := reusable_values(backup):
        return _Prior(rows=reused.prior_rows, spread=reused.spread)
    noise = float(backup.unweighted.notes[0])
    spread = _spread(backup, noise)
    least_rows = 1.0 if backup.rows.features._approximate else 0.0
    return _Prior(rows=max((noise / spread) ** 2, least_rows), spread=spread)


def _spread(backup: Backup, noise: float) -> float:
    """The standard deviation of the payoffs within a state, less what is noise."""
    weights = backup.unweighted.weights
    factor = backup.unweighted.gram.factor

    def sums(block: Block) -> Sums:
        counts = counts_at(block.here, factor).effective
        if block.here.allowed is not None:
            counts = np.where(block.here.allowed, counts, 0) + 1e-100
        shares = counts / counts.sum(axis=1, keepdims=True)
        logged = block.states, block.actions
        q = block.here.predict(weights)[0]
        advantages = q[logged] - np.vecdot(q, shares)[block.states]
        compared = 1 - shares[logged]  # A row tells of the spread only as far as other actions were tried.
        beyond_noise = advantages**2 - noise**2 * compared / np.maximum(counts[logged], 1)
        return beyond_noise @ block.counts, compared @ block.counts

    squares, comparisons = backup.rows.total(backup.step, sums) or (0.0, 0.0)
    variance = squares / max(comparisons, 1e-12)
    return float(np.sqrt(max(variance, noise**2 / tuning.ENOUGH_SAMPLES, 1e-200)))
