"""The doubly robust scores of each fold, under models that were fitted without it."""

from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from offline_linrl._display.progress import stage
from offline_linrl._engine import limits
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
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._runtime.cache import cached
from offline_linrl._util import Array
from offline_linrl.data._views import dequantised
from offline_linrl.evaluation._offpolicy.models.estimator import Estimator
from offline_linrl.evaluation._offpolicy.models.folds import Fold
from offline_linrl.evaluation._offpolicy.models.nuisance import NuisanceModels
from offline_linrl.evaluation._offpolicy.scores.diagnostics import NeighbourSearch, Sample
from offline_linrl.policies._rules import Rule


class Scoring(NamedTuple):
    """Scores, and what the checks need to know of how cross-fitting came by them."""

    scores: Scores
    uses_products: bool = False  # Whether the weights were products of ratios.
    pooled: bool = False  # Whether each row served at every step.
    neighbours: NeighbourSearch | None = None


def score(estimator: Estimator, rule: Rule | None, stride: int = 0) -> Scoring:
    """Score a policy, or with None the behavior policy, under the first of these weights that are steady:

    1. Products of the episode's importance ratios.
    2. Marginal ratios of visits, with each row at its own step.
    3. The same, with each row serving at every step if the steps are pooled. These serve whether steady or not.

    If some of the state is hidden, only products of ratios are right, so they serve even if they are not steady.
    """
    folds = estimator.folds
    with stage("Scoring held-out episodes", 0.5, 4):
        fitted = estimator.for_each_fold(lambda fold: fold.models.values(rule))
        values = dict(zip(folds, fitted, strict=True))
        neighbours = _neighbour_search(estimator, folds[0].models, fitted[0]) if stride else None

        def score_with(weighting: type[Weights], pooled: bool, must_be_steady: bool) -> Scoring:
            def scores_of(fold: Fold) -> Scores:
                return doubly_robust(fold.rows(pooled), values[fold], weighting, stride, must_be_steady)

            by_fold = estimator.for_each_fold(scores_of)
            return Scoring(_joined(estimator, by_fold), weighting is Products, pooled, neighbours)

        for weighting in _step_by_step_weightings(estimator):
            with suppress(UnsteadyWeightsError):
                return score_with(weighting, pooled=False, must_be_steady=estimator.markov)
        return score_with(estimator.models.weighting, estimator.models.pooled, must_be_steady=False)


@cached()
def control_errors(estimator: Estimator) -> Array:
    """For the negative control: the behavior policy's scores on pooled steps, less the logged returns."""

    def scores_of(fold: Fold) -> Scores:
        return doubly_robust(fold.rows(pooled=True), fold.models.values(rule=None), fold.models.weighting)

    scores = _joined(estimator, estimator.for_each_fold(scores_of))
    return np.asarray(scores.values[Case.CENTRAL] - estimator.returns)


def _step_by_step_weightings(estimator: Estimator) -> Iterator[type[Weights]]:
    """The weights that use each row at its own step alone, and so correct values that were wrongly pooled.

    Products assume least, but cannot follow an episode that was cut off, unless its chance of that is modelled.
    Ratios of visits need more episodes than features.
    """
    models, fold = estimator.models, estimator.folds[0]
    if models.problem.transitions:
        return
    if not estimator.markov or (models.dataset._censored == models.dataset._lost).all():
        yield Products
    if models.pooled and fold.dataset.n_episodes > fold.models.fitted.features._gram_shape[-1]:
        yield models.weighting


def _neighbour_search(estimator: Estimator, models: NuisanceModels, values: FittedValues) -> NeighbourSearch | None:
    """A pattern that the models miss shows in the training episodes too, so they fill up a small sample."""
    if models.uses_logged_probabilities or models.behavior is None:
        return None
    embed = landmarks_of(models.behavior).points
    n_wanted = limits.SMALL_SAMPLE - estimator.dataset.n_steps
    if estimator.training is None or n_wanted <= 0:
        return NeighbourSearch(embed, None)
    training = bounded(dequantised(estimator.training), n_wanted)
    scores = doubly_robust(models.rows_to_score(training, models.pooled), values, models.weighting, stride=1)
    return NeighbourSearch(embed, Sample.of(training, ScoredRows.joined(scores.decisions), n_wanted))


def _joined(estimator: Estimator, by_fold: list[Scores]) -> Scores:
    """The folds' scores, in the order of the whole dataset."""
    dataset = estimator.dataset
    n_steps = max(len(scores.outside) for scores in by_fold)
    n_cases = len(by_fold[0].values)
    whole = Scores(
        values=np.zeros((n_cases, dataset.n_episodes)),
        modelled=np.zeros(dataset.n_episodes),
        outside=np.zeros((n_steps, n_cases)),
        acting=np.zeros((n_steps, n_cases)),
        decisions=[],
    )
    for fold, scores in zip(estimator.folds, by_fold, strict=True):
        share = fold.dataset.weights.sum() / dataset.weights.sum()
        whole.values[:, fold.episodes] = scores.values
        whole.modelled[fold.episodes] = scores.modelled
        whole.outside[: len(scores.outside)] += scores.outside * share
        whole.acting[: len(scores.acting)] += scores.acting * share
        whole.decisions.extend(rows._replace(episodes=fold.episodes[rows.episodes]) for rows in scores.decisions)
    return whole
