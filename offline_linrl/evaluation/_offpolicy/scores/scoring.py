"""Scoring a policy by the estimator's method."""

from dataclasses import replace

import numpy as np

from offline_linrl._engine import limits
from offline_linrl._engine.evaluating.fixed_policy import Case
from offline_linrl._engine.evaluating.scores import ScoredRows, Scores
from offline_linrl._engine.rows.sample import DatasetSample
from offline_linrl._runtime import threads
from offline_linrl.evaluation._offpolicy.models.estimator import Estimator
from offline_linrl.evaluation._offpolicy.scores import cross_fitted
from offline_linrl.evaluation._offpolicy.scores.cross_fitted import Scoring
from offline_linrl.evaluation._offpolicy.scores.diagnostics import Diagnostics
from offline_linrl.evaluation._offpolicy.scores.importance import importance_sampling
from offline_linrl.evaluation._offpolicy.scores.in_sample import in_sample_scores
from offline_linrl.features._catalog import default_features
from offline_linrl.policies._rules import Rule, Several


def score_policy(estimator: Estimator, rule: Rule, side: int | None = None) -> tuple[Scores, Diagnostics | None]:
    """Each episode's score; and if the method has checks, the rows that they read."""
    stride = estimator.dataset.n_steps // limits.VERDICT_ROWS + 1 if _has_checks(estimator) else 0
    scoring = _score(estimator, rule, side, stride)
    return scoring.scores, _diagnostics(estimator, scoring) if scoring.scores.decisions else None


def with_negative_control(diagnostics: Diagnostics, estimator: Estimator) -> Diagnostics:
    """With the estimator's errors on the behavior policy, where it pooled the steps and the returns are known."""
    if not (diagnostics.pooled and estimator.has_whole_returns):
        return diagnostics
    return replace(diagnostics, control_errors=cross_fitted.control_errors(estimator))


def score_behavior(estimator: Estimator) -> Scores:
    """The behavior policy's scores, which stand in for the returns of episodes that were cut short."""
    if estimator.folds:
        return cross_fitted.score(estimator, rule=None).scores
    models = estimator.models
    if _has_features_of_dynamics(estimator):
        features = default_features(models.problem.spaces, DatasetSample(estimator.dataset))
        models = models.in_view(models.dataset, features)
    return in_sample_scores(models, rule=None, variance_weighted=estimator.method.name == "va-ope")


def score_together(estimator: Estimator, policies: Several) -> list[Scores]:
    """Several policies' scores from one pass, which has only their central cases.

    For the other two cases, the first step outside the data is charged as if it cost all of the episode.
    """
    if estimator.method.name == "wpdis":
        return [_score(estimator, rule).scores for rule in policies.rules]
    joint = _score(estimator, policies).scores
    lowest, highest = estimator.models.plausible
    separate = []
    for central, outside, acting in zip(joint.values, joint.outside.T, joint.acting.T, strict=True):
        mean = float(np.average(central, weights=estimator.dataset.weights))
        leaving = min(max(outside.sum(), 0.0), 1.0)
        worst = central + leaving * min(lowest - mean, 0)
        best = central + leaving * max(highest - mean, 0)
        values = np.array([central, worst, best])
        separate.append(joint._replace(values=values, outside=outside[:, None], acting=acting[:, None]))
    return separate


def _score(estimator: Estimator, rule: Rule, side: int | None = None, stride: int = 0) -> Scoring:
    method = estimator.method.name
    with threads.only_if(rule.thread_safe):
        if method == "dr":
            return cross_fitted.score(estimator, rule, stride)
        if method == "wpdis":
            return Scoring(importance_sampling(estimator.dataset, rule, estimator.problem.objective))
        scores = in_sample_scores(estimator.models, rule, side, variance_weighted=method == "va-ope", stride=stride)
        return Scoring(scores)


def _has_features_of_dynamics(estimator: Estimator) -> bool:
    """Dense features of states and actions describe the dynamics, and may not express the behavior policy."""
    return estimator.problem.features._form == "dense" and not estimator.problem.spaces.amounts


def _has_checks(estimator: Estimator) -> bool:
    """The checks are for one agent, under "auto" and "dr". They need importance ratios."""
    if estimator.settings.method not in ("auto", "dr") or estimator.problem.spaces.game:
        return False
    return estimator.models.uses_logged_probabilities or not _has_features_of_dynamics(estimator)


def _diagnostics(estimator: Estimator, scoring: Scoring) -> Diagnostics:
    problem, scores = estimator.problem, scoring.scores
    rows = ScoredRows.joined(scores.decisions)
    episode_weights = estimator.dataset.weights
    weights = episode_weights[rows.episodes] / episode_weights.mean()
    n_episodes = len(rows.steps) / problem.mean_length if problem.transitions else weights[rows.steps == 0].sum()
    return Diagnostics(
        dataset=estimator.models.dataset,
        rows=rows,
        weights=weights,
        n_episodes=float(n_episodes),
        value=float(np.average(scores.values[Case.CENTRAL], weights=episode_weights)),
        modelled=scores.modelled,
        plausible=estimator.models.plausible,
        uses_logged_probabilities=estimator.models.uses_logged_probabilities,
        cross_fitted=bool(estimator.folds),
        uses_products=scoring.uses_products,
        pooled=scoring.pooled,
        markov=estimator.markov,
        neighbours=scoring.neighbours,
    )
