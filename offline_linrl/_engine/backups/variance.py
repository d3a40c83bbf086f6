"""The one estimate of a conditional variance, and the row weights that are made from it."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.backups.backward import Backup, Bellman, Weights, next_values, squared_targets
from offline_linrl._engine.backups.choice import Stage
from offline_linrl._engine.backups.counts import counts_at
from offline_linrl._engine.backups.regression import (
    Fit,
    Gram,
    Ridge,
    RowWeights,
    Targets,
    Toward,
    centred,
    regress,
    residual_noise,
)
from offline_linrl._engine.rows.blocks import Block
from offline_linrl._engine.rows.shard import Sums
from offline_linrl._engine.rows.sums import Rows
from offline_linrl._util import Array


def conditional_variance(
    rows: Rows, step: int, moments: Targets, ridge: Ridge, low: float = -np.inf, high: float = np.inf
) -> Callable[[Block], Array]:
    """E[‖z‖² | x, a] − ‖E[z | x, a]‖², by regression, for z in [low, high]. `moments` gives ‖z‖², then z's parts."""
    weights = regress(rows, step, moments, ridge, count=2).weights

    def variance(block: Block) -> Array:
        fitted = block.pairs.predict(weights)
        mean_square = np.clip(fitted[0], 0, max(-low, high) ** 2)
        means = np.clip(fitted[1:], low, high)
        return np.asarray(mean_square - (means**2).sum(axis=0))

    return variance


@dataclass(frozen=True)
class Variance:
    """σ² for each step's rows. `1 / variance` is the `weights` of a backward pass."""

    at: Callable[[Backup], Callable[[Block], Array]]

    def __rtruediv__(self, numerator: float) -> Weights:
        def weights(backup: Backup) -> RowWeights:
            variance = self.at(backup)
            return RowWeights(lambda block: numerator / variance(block))

        return weights


def value_variance(
    rows: Rows, reference: Sequence[Stage] | None = None, *, ridge: float | None = 1.0, offset: float = 0.0
) -> Variance:
    """σ² = max(1, clip(φᵀb₂, 0, H²) − clip(φᵀb₁, 0, H)² − offset), from regressions of V(x′) and its square on `rows`.

    V is that of the `reference` pass, or else of the pass that uses σ². Rewards count as scaled to at most 1 in size.
    """
    horizon = rows.objective.horizon
    discount = rows.objective.discount
    scale = rows.objective.scale
    lowest_reward, highest_reward = rows.objective.reward_range
    low = -horizon if lowest_reward < 0 else 0
    high = horizon if highest_reward > 0 else 0

    def at(backup: Backup) -> Callable[[Block], Array]:
        following = backup.following
        if reference is not None and following is not None:
            following = reference[backup.step + 1]

        def moments(block: Block) -> Array:
            values = next_values(block, following, discount)[:1] / scale
            return np.concatenate([block.sum_next(values**2), block.sum_next(values)])

        variance = conditional_variance(rows, backup.step, moments, Ridge(ridge), low, high)
        return lambda block: np.maximum(variance(block) - offset, 1)

    return Variance(at)


def target_precision(backup: Backup, noise: Array) -> RowWeights:
    """The pooled variance of the targets, which is the (C,) `noise` squared, over their local variance.

    In a linear MDP, z = y − E[r] has its mean and its mean square linear in φ, and its variance is that of y.
    """
    targets = backup.targets
    factor = backup.unweighted.gram.factor
    centre = backup.unweighted.centre[:, None]
    n_varying = np.count_nonzero(noise)
    scale = np.where(noise > 0, noise, np.inf)[:, None]  # Targets that do not vary are left out.
    reward_weights = regress(backup.rows, backup.step, lambda block: block.rewards[None], Ridge()).weights

    def moments(block: Block) -> Array:
        """Each pair's sums of ‖z‖², then of z, which is centred and in units of the noise."""
        y = targets(block)
        baseline = block.pairs.predict(reward_weights) + centre
        squares = (squared_targets(block, targets) - 2 * baseline * y + baseline**2 * block.counts) / scale**2
        sums = (y - block.rewards - centre * block.counts) / scale
        return np.vstack([squares.sum(axis=0), sums])

    variance = conditional_variance(backup.rows, backup.step, moments, Ridge())

    def precision(block: Block) -> Array:
        """The local variance is shrunk toward the pooled one, which is 1 in these units."""
        counts = counts_at(block.here, factor).effective[block.states, block.actions]
        squares = counts * np.maximum(variance(block), 0) / n_varying
        freedom = np.maximum(counts - 1, 0)
        shrunk = (squares + tuning.VARIANCE_PRIOR_ROWS) / (freedom + tuning.VARIANCE_PRIOR_ROWS)
        return np.asarray(1 / shrunk)

    return RowWeights(precision)


class MeanAndNoise(Ridge):
    """Shrinks toward the mean target, and notes the residuals' standard deviation."""

    def for_weights(self, backup: Backup) -> Ridge:
        return Toward(centre=backup.unweighted.centre)

    def statistics(self, block: Block, targets: Bellman, weighted: Array) -> Sums:
        return weighted.sum(axis=1), block.total_squared_target(targets.next_values(block))

    def solve(self, gram: Gram, moments: Array, statistics: Sums, step: int) -> Fit:
        target_sums, square_sums = statistics or (np.zeros(1), np.zeros(1))
        fit = centred(gram, moments, target_sums / max(gram.rows, 1))
        return fit._replace(notes=residual_noise(fit, moments, target_sums, square_sums))
