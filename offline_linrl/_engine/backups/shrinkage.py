"""The ridge for learned features: a shared value plus an advantage for each action, each shrunk by its own amount."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine.backups.backward import Bellman, squared_targets
from offline_linrl._engine.backups.regression import Fit, Gram, Ridge
from offline_linrl._engine.rows.blocks import Block
from offline_linrl._engine.rows.shard import Sums
from offline_linrl._engine.rows.sums import Least
from offline_linrl._runtime.cache import cached
from offline_linrl._util import Array
from offline_linrl.features._designs import Factor
from offline_linrl.solvers._shrinkage import SharedRidge


class Posterior(NamedTuple):
    worst: Array  # (C,): the lowest target.
    noise: Array  # (C,)
    best: Array  # (C,): the highest target.
    factor: Factor  # Of the advantages, whose errors are noise·sqrt(φᵀΣ⁻¹φ).


@dataclass(frozen=True, kw_only=True)
class Shrinkage(Ridge):
    """Serves one backward pass, in which each step's search for the ridges starts where the last one ended."""

    split: int
    _last: dict[str, Any] = field(default_factory=dict)

    def __reduce__(self) -> tuple[Any, ...]:
        """Workers only add up the statistics, and need none of the factorisations."""
        return _for_workers, (self.split,)

    @property
    def usual_ridges(self) -> Any:
        """The median over the steps so far, of the advantages' ridge and the shared value's."""
        return np.percentile(self._last["ridges"], 50, axis=0, method="lower")

    def statistics(self, block: Block, targets: Bellman, weighted: Array) -> Sums:
        values = targets.next_values(block)
        ends = Least(np.array([block.least_target(values, 1), block.least_target(values, -1)]))
        return weighted.sum(axis=1), squared_targets(block, targets).sum(axis=1), ends

    def solve(self, gram: Gram, moments: Array, statistics: Sums, step: int) -> Fit:
        if not statistics:
            zeros, unit = np.zeros(len(moments)), np.tile(np.eye(self.split), (len(gram.matrix), 1, 1))
            return Fit(gram, moments, zeros, Posterior(zeros, zeros, zeros, Factor(unit, 1.0)))
        first, second, ends = statistics
        mean = first / gram.rows
        spread = np.maximum(second - mean * first, 1e-12 * second)
        found = _solver(gram, self.split).solve(moments - mean[:, None] * gram.ones, spread, self._last.get("place"))
        self._last.update(place=found.place, ridges=[*self._last.get("ridges", ()), found.ridges])
        return Fit(gram, found.weights, mean, Posterior(ends.values[0], found.noise, -ends.values[1], found.factor))


@cached()
def _solver(gram: Gram, split: int) -> SharedRidge:
    return SharedRidge(gram.matrix, split)


def _for_workers(split: int) -> Shrinkage:
    return Shrinkage(split=split)
