"""Cross-fitting: each episode is scored under models that were fitted on others."""

from collections.abc import Iterator
from contextlib import suppress
from functools import cached_property
from typing import NamedTuple

import numpy as np

from offline_linrl._display.progress import stage
from offline_linrl._engine import tuning
from offline_linrl._engine.behavior.propensity import landmarks_of
from offline_linrl._engine.evaluating.fixed_policy import Case
from offline_linrl._engine.evaluating.scores import (
    FittedValues,
    ScoredRows,
    Scores,
    UnsteadyWeightsError,
    doubly_robust,
)
from offline_linrl._engine.evaluating.weights import Products, Weights
from offline_linrl._engine.rows.folds import fold_numbers
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._engine.structure.clusters import without_group_luck
from offline_linrl._runtime import threads
from offline_linrl._util import Array
from offline_linrl.data._dataset import Dataset
from offline_linrl.evaluation._offpolicy.models.folds import FOLDS
from offline_linrl.evaluation._offpolicy.models.nuisance import Models, Outcome
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Nearness, Sample
from offline_linrl.policies._rules import Rule


class _Fold(NamedTuple):
    episodes: Array  # Their numbers in the whole dataset.
    dataset: Dataset
    models: Models


class Scored(NamedTuple):
    scores: Scores
    multiplied: bool = False  # Whether the weights were products of ratios.
    nearness: Nearness | None = None
    pooled: bool = False  # Whether each row served at every step.


def together(first: Dataset, second: Dataset | None) -> Dataset:
    return first if second is None else Dataset(first._header, [*first._parts, *second._parts])


class CrossFit:
    """Scores the episodes of `models.dataset`. `others` are more episodes, which serve to fit models only."""

    def __init__(self, models: Models, others: Dataset | None) -> None:
        self.models, self.others, self.dataset = models, others, models.dataset

    @cached_property
    def folds(self) -> list[_Fold]:
        count = FOLDS - (self.others is not None)
        numbers = fold_numbers(self.dataset, count, None)
        rows = self._affordable_rows()

        def fitted(fold: int) -> _Fold:
            rest = together(self.dataset._subset(numbers != fold), self.others)
            rest = bounded(rest, rows, tuning.VERDICT_EPISODES) if rest.n_steps > rows else rest
            models = self.models.on(without_group_luck(rest))
            dataset = self.dataset._subset(numbers == fold)
            return _Fold(np.flatnonzero(numbers == fold), dataset, models.fit())

        with stage("Fitting models of the log", 0.45, 8):
            return threads.each(fitted, range(count), self.models.problem.features._thread_safe)

    def paying(self, outcome: Outcome) -> "CrossFit":
        """The same folds, for another outcome."""
        other = CrossFit(self.models.paying(outcome), None)
        other.folds = [
            _Fold(episodes, dataset._paying(outcome.logged, outcome.bounds), models.paying(outcome))
            for episodes, dataset, models in self.folds
        ]
        return other

    def _affordable_rows(self) -> int:
        """A pooled pass reads each row at every step, for every action, so it can afford fewer."""
        problem = self.models.problem
        actions = tuning.SEARCH_GRID[0] if problem.spaces.amounts else problem.spaces.n_actions
        visits = actions * (min(problem.horizon, tuning.LONG_HORIZON) if self.models.pooled else 1)
        return int(np.clip(tuning.MODEL_WORK // visits, tuning.BEHAVIOR_ROWS, tuning.VERDICT_ROWS))

    def scores(self, rule: Rule | None, stride: int, markov: bool) -> Scored:
        """Under the first weights that are steady. Unless the states are `markov`, products serve even if not."""
        folds = self.folds
        with stage("Scoring held-out episodes", 0.5, 4):
            values = [fold.models.values(rule) for fold in folds]
            nearness = self._nearness(folds[0].models, values[0]) if stride else None

            def scored(kind: type[Weights], pooled: bool, steady: bool) -> Scored:
                parts = [
                    doubly_robust(fold.models.rows_to_score(fold.dataset, pooled), fitted, kind, stride, steady)
                    for fold, fitted in zip(folds, values, strict=True)
                ]
                return Scored(self._joined(parts), kind is Products, nearness, pooled)

            for kind in self._step_by_step(markov):
                with suppress(UnsteadyWeightsError):
                    return scored(kind, pooled=False, steady=markov)
            return scored(self.models.weights, self.models.pooled, steady=False)

    @cached_property
    def pooled_control(self) -> Array:
        """The behavior policy's scores, on pooled steps."""
        parts = [
            doubly_robust(models.rows_to_score(dataset, pooled=True), models.values(None), models.weights)
            for _, dataset, models in self.folds
        ]
        return np.asarray(self._joined(parts).values[Case.CENTRAL])

    def _step_by_step(self, markov: bool) -> Iterator[type[Weights]]:
        """The weights that use each row at its own step alone, and so correct values that were wrongly pooled.

        Products assume least, but cannot follow an episode that was cut off, unless its chance of that is modelled.
        Ratios of visits need more episodes than features.
        """
        dataset, first = self.dataset, self.folds[0]
        if dataset._header.transitions:
            return
        if not markov or (dataset._censored == dataset._lost).all():
            yield Products
        if self.models.pooled and first.dataset.n_episodes > first.models.fitted.features._gram_shape[-1]:
            yield self.models.weights

    def _nearness(self, models: Models, values: FittedValues) -> Nearness | None:
        """A pattern that the models miss shows in the episodes that they were fitted on, too."""
        if models.logged or models.behavior is None:
            return None
        points, wanted = landmarks_of(models.behavior).points, tuning.NEIGHBOUR_ROWS - self.dataset.n_steps
        if self.others is None or wanted <= 0:
            return Nearness(points, None)
        others = bounded(self.others, wanted)
        scores = doubly_robust(models.rows_to_score(others, models.pooled), values, models.weights, stride=1)
        return Nearness(points, Sample.of(others, ScoredRows.joined(scores.decisions), wanted))

    def _joined(self, parts: list[Scores]) -> Scores:
        n, steps, cases = self.dataset.n_episodes, max(len(part.outside) for part in parts), len(parts[0].values)
        whole = Scores(np.zeros((cases, n)), np.zeros(n), np.zeros((steps, cases)), np.zeros((steps, cases)), [])
        for fold, part in zip(self.folds, parts, strict=True):
            share = fold.dataset.weights.sum() / self.dataset.weights.sum()
            whole.values[:, fold.episodes] = part.values
            whole.modelled[fold.episodes] = part.modelled
            whole.outside[: len(part.outside)] += part.outside * share
            whole.acting[: len(part.acting)] += part.acting * share
            whole.decisions.extend(rows._replace(episodes=fold.episodes[rows.episodes]) for rows in part.decisions)
        return whole
