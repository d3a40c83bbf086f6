"""Fitting the probabilities of the logged actions, on a bounded sample: a softmax on learned features, and trees."""

from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.screening import binned, dependence, first_metric, screen, with_screened
from offline_linrl._util import Array
from offline_linrl.features._kernel import Metric, principal
from offline_linrl.solvers._logistic import fit_softmax, softmax
from offline_linrl.solvers._shrinkage import RidgeFit, likeliest_ridge


class Decisions(NamedTuple):
    """Rows of a log. `allowed` is None if every action always is."""

    states: Array
    steps: Array
    actions: Array
    allowed: Array | None

    def take(self, chosen: Array | slice) -> "Decisions":
        return Decisions(*(None if column is None else column[chosen] for column in self))  # type: ignore[arg-type]


def fit_kernel(
    features: Any, states: Array, targets: Array, groups: Array, thorough: bool
) -> tuple[Any, Array, list[RidgeFit]]:
    """`Learned` features with a metric for (n, C) centred targets, their values at the states, and each group's fit."""
    n_actions, inputs = features._require_fitted().n_actions, features._inputs(states)
    members, bins = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)], binned(inputs)
    cells = (own * np.int64(len(members)) + groups for own in bins)
    scores = np.array([max(dependence(own, y) for y in targets.T[:4]) for own in cells])
    metric = first_metric(scores := np.maximum(scores, screen(bins, targets[:, 0])[0]))
    ridge = 0.0
    rounds = tuning.METRIC_ROUNDS if thorough or inputs.shape[1] > tuning.BEHAVIOR_FEW_INPUTS else 1
    for number in range(rounds + 1):
        last = number == rounds
        features = features._with_metrics(
            metric, None, tuning.BEHAVIOR_FEATURES if last else tuning.METRIC_FEATURES, (ridge, 0)
        )
        matrix = features._expand(states).astype(np.float64)
        fits = [likeliest_ridge(matrix[own, 1:], targets[own]) for own in members]
        if last or (number and not any(fit.evidence > tuning.BEHAVIOR_EVIDENCE for fit in fits)):
            break
        ridge = min(fit.ridge for fit in fits) / n_actions
        functions = principal(np.concatenate([fit.weights for fit in fits]))
        gradients = features._kernels[0].gradients(inputs[:: len(inputs) // tuning.GRADIENT_ROWS + 1], functions)
        metric = Metric.from_gradients(gradients, mix=number > 0) or metric
        metric = with_screened(metric, scores) if number < rounds - 1 else metric
    return features, matrix, fits


def fit_kernel_softmax(features: Any, rows: Decisions, groups: Array, thorough: bool) -> tuple[Any, Array]:
    """`Learned` features with a metric for the logged actions, and the (groups, A, m) weights of their logits."""
    n_actions = features._require_fitted().n_actions
    common = np.argsort(-np.bincount(rows.actions, minlength=n_actions), kind="stable")[: tuning.BEHAVIOR_TARGETS]
    members = [np.flatnonzero(groups == group) for group in range(groups.max() + 1)]
    targets = 1.0 * (rows.actions[:, None] == common)
    if rows.allowed is not None:
        targets -= rows.allowed[:, common] / rows.allowed.sum(axis=1, keepdims=True)
    for own in members:
        targets[own] -= targets[own].sum(axis=0) / max(len(own), 1)
    features, matrix, fits = fit_kernel(features, rows.states, targets, groups, thorough)
    weights = np.zeros((len(members), n_actions, matrix.shape[1]))
    for group, (own, fit) in enumerate(zip(members, fits, strict=True)):
        # A log that shows no sign of looking at the state gets its frequencies alone, free of any noise of the fit.
        used = matrix.shape[1] if fit.evidence > tuning.BEHAVIOR_EVIDENCE else 1
        allowed = None if rows.allowed is None else rows.allowed[own]
        ridge = fit.ridge * fit.variance  # The same prior, on the scale of logits.
        weights[group, :, :used] = fit_softmax(matrix[own, :used], rows.actions[own], n_actions, ridge, allowed)
    return features, weights


class Trees(NamedTuple):
    """Boosted trees on the inputs and the step, and the share of the probabilities that they get."""

    model: Any
    share: float

    def blend(self, smooth: Array, inputs: Array, steps: Array, allowed: Array | None) -> Array:
        logits = np.full(smooth.shape, -30.0)
        logits[:, self.model.classes_] = np.log(self.model.predict_proba(np.column_stack([inputs, steps])) + 1e-12)
        blended: Array = (1 - self.share) * smooth + self.share * softmax(logits, allowed)
        return blended


def fit_trees(inputs: Array, rows: Decisions, smooth: Array, check: Array) -> Trees | None:
    """Trees find the sharp rules that a smooth model blurs. The rows flagged by `check`, which that model has not seen
    and for which it gives `smooth`, say when to stop and how much to trust them."""
    from sklearn.ensemble import HistGradientBoostingClassifier

    columns, taken = np.column_stack([inputs, rows.steps]), np.unique(rows.actions[~check])
    known = check & np.isin(rows.actions, taken)
    if not 1 < len(taken) <= tuning.TREE_ACTIONS or known.sum() < tuning.TREE_CHECK_ROWS:
        return None
    model = HistGradientBoostingClassifier(**tuning.TREES, early_stopping=True, random_state=0)
    model.fit(columns[~check], rows.actions[~check], X_val=columns[known], y_val=rows.actions[known])
    own = rows.take(check)
    rough = Trees(model, 1.0).blend(smooth, inputs[check], own.steps, own.allowed)
    shares, pick = np.linspace(0, 1, 11), (np.arange(len(smooth)), own.actions)
    likelihoods = np.log(np.outer(1 - shares, smooth[pick]) + np.outer(shares, rough[pick]) + 1e-12).sum(axis=1)
    best = int(likelihoods.argmax())
    return Trees(model, shares[best]) if likelihoods[best] > likelihoods[0] + 1 else None
