"""Cross-fitting: each episode is scored under models that were fitted on others."""

from dataclasses import dataclass

import numpy as np

from offline_linrl._display.progress import stage
from offline_linrl._engine import limits, tuning
from offline_linrl._engine.rows.folds import fold_numbers
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._engine.rows.sums import Rows
from offline_linrl._engine.structure.clusters import without_group_luck
from offline_linrl._runtime import threads
from offline_linrl._runtime.cache import cached_property
from offline_linrl._util import Array
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._views import dequantised
from offline_linrl.evaluation._offpolicy.models.nuisance import NuisanceModels, Outcome

FOLDS = 3  # Any training episodes count as one of them.


@dataclass(frozen=True, eq=False)
class Fold:
    """Some of the episodes to score, and models that were fitted without them."""

    episodes: Array  # Their numbers in the whole dataset.
    dataset: Dataset
    models: NuisanceModels

    def rows(self, pooled: bool) -> Rows:
        """Its rows, to be scored. Pooled ones are read many times, so they keep their features."""
        return self._pooled_rows if pooled else self.models.rows_to_score(self.dataset, pooled=False)

    @cached_property
    def _pooled_rows(self) -> Rows:
        return self.models.rows_to_score(self.dataset, pooled=True)

    def for_outcome(self, outcome: Outcome) -> "Fold":
        dataset = self.dataset._paying(outcome.logged, outcome.bounds)
        return Fold(self.episodes, dataset, self.models.for_outcome(outcome))


def together(dataset: Dataset, more: Dataset | None) -> Dataset:
    return dataset if more is None else Dataset(dataset._header, [*dataset._parts, *more._parts])


def cross_fit(models: NuisanceModels, training: Dataset | None) -> list[Fold]:
    """Divide `models.dataset` into folds. Each one's models are fitted on the other folds and the training episodes."""
    dataset = models.dataset
    n_folds = FOLDS
    if training is not None:
        training = dequantised(training)
        n_folds -= 1
    numbers = fold_numbers(dataset, n_folds, None)
    most_rows = _affordable_rows(models)

    def fitted_fold(number: int) -> Fold:
        is_inside = numbers == number
        rest = together(dataset._subset(~is_inside), training)
        if rest.n_steps > most_rows:
            rest = bounded(rest, most_rows, tuning.ENOUGH_SAMPLES)
        return Fold(np.flatnonzero(is_inside), dataset._subset(is_inside), models.on(without_group_luck(rest)).fit())

    with stage("Fitting models of the log", 0.45, 8):
        return threads.each(fitted_fold, range(n_folds), models.problem.features._thread_safe)


def _affordable_rows(models: NuisanceModels) -> int:
    """A long pooled pass reads each row many times, so it can afford fewer."""
    is_long = models.pooled and models.problem.horizon > tuning.LOOK_AHEAD
    return 2 * limits.SMALL_SAMPLE if is_long else limits.VERDICT_ROWS
