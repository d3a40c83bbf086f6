"""The ridge for learned features: a shared value plus an advantage for each action, each shrunk by its own amount."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine.backups.backward import Bellman
from offline_linrl._engine.backups.regression import Fit, Gram, Ridge
from offline_linrl._engine.rows.blocks import Block
from offline_linrl._engine.rows.shard import Sums
from offline_linrl._engine.rows.sums import Least
from offline_linrl._runtime.cache import cached
from offline_linrl._util import Array
from offline_linrl.features._designs import Factor
from offline_linrl.features._learned import Ridges
from offline_linrl.solvers._shrinkage import SharedRidge


class Posterior(NamedTuple):
    """What a regression under `Shrinkage` finds besides its weights, for C targets."""

    worst: Array  # (C,): the lowest target.
    best: Array  # (C,): the highest target.
    noise: Array  # (C,): the residuals' standard deviation.
    factor: Factor  # Of the advantages, whose standard errors are noise·sqrt(φᵀΣ⁻¹φ).
    ridges: Ridges


@dataclass(frozen=True, kw_only=True)
class Shrinkage(Ridge):
    """Ridges by marginal likelihood. The advantages' features end at `split`, and the search begins at `start`."""

    split: int
    start: Ridges

    @classmethod
    def for_features(cls, learned: Any) -> "Shrinkage":
        return cls(split=learned._split, start=learned._ridges)

    def after(self, fit: Fit) -> "Shrinkage":
        return replace(self, start=fit.notes.ridges)

    def statistics(self, block: Block, targets: Bellman, weighted: Array) -> Sums:
        values = targets.next_values(block)
        lowest = Least(block.least_target(values, sign=1))
        negated_highest = Least(block.least_target(values, sign=-1))
        return weighted.sum(axis=1), block.total_squared_target(values), lowest, negated_highest

    def solve(self, gram: Gram, moments: Array, statistics: Sums, step: int) -> Fit:
        if not statistics:
            zeros = np.zeros(len(moments))
            identity = Factor(np.tile(np.eye(self.split), (len(gram.matrix), 1, 1)), 1.0)
            prior = Posterior(worst=zeros, best=zeros, noise=zeros, factor=identity, ridges=self.start)
            return Fit(gram, weights=moments, centre=zeros, notes=prior)
        target_sums, square_sums, lowest, negated_highest = statistics
        mean = target_sums / gram.rows
        centred_moments = moments - mean[:, None] * gram.ones
        centred_squares = np.maximum(square_sums - mean * target_sums, 1e-12 * square_sums)
        solution = _solver(gram, self.split).solve(centred_moments, centred_squares, self.start)
        posterior = Posterior(
            worst=lowest.values,
            best=-negated_highest.values,
            noise=solution.noise,
            factor=solution.factor,
            ridges=solution.ridges,
        )
        return Fit(gram, weights=solution.weights, centre=mean, notes=posterior)


@cached()
def _solver(gram: Gram, split: int) -> SharedRidge:
    return SharedRidge(gram.matrix, split)
