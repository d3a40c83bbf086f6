"""Finding the best of the policies that made a log. A model of them all would average them, and can fall over.

An episode's style is how its actions depart from the behavior model, as a function of the state. Its return is
predicted from the other episodes of a like style, so that its own luck has no say.
"""

from functools import partial
from itertools import pairwise

import numpy as np

from offline_linrl._engine import limits, tuning
from offline_linrl._engine.behavior.learning import sample_decisions
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.landmarks.learning import Regression
from offline_linrl._engine.rows.decisions import Decisions
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._runtime import threads
from offline_linrl._util import Array
from offline_linrl._util.arrays import scramble
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.features._landmarks import Landmarks
from offline_linrl.solvers._ridge import RIDGE_GRID


def best_episodes(problem: Problem, behavior: Behavior, features: Landmarks) -> Dataset:
    """Those whose style promises about as much as the best. If styles tell nothing, that is all of them."""
    dataset = problem.dataset
    if problem.transitions or dataset.n_episodes < 10:
        return dataset
    fitted = np.argsort(np.argsort(scramble(np.arange(dataset.n_episodes)))) < limits.PROBES
    sample = dataset._subset(fitted)
    styles_of = partial(_styles, behavior, features, _whitener(sample, features))
    styles, returns = sample._gather(styles_of), _beyond_the_start(problem, sample, features)
    halves, slopes = np.empty((dataset.n_episodes, 2)), np.empty(styles.shape[1:])
    for half, own in enumerate(styles.swapaxes(0, 1)):
        dual, halves[fitted, half] = _regress(own @ own.T, returns)
        slopes[half] = dual @ own
    if not fitted.all():
        halves[~fitted] = dataset._subset(~fitted)._gather(lambda chunk: np.vecdot(styles_of(chunk), slopes))
    promise = halves.mean(axis=1)
    promise *= max(np.cov(halves.T)[0, 1], 0) / (promise.var(ddof=1) + 1e-300)  # Noise differs between the halves.
    best = np.quantile(promise, tuning.BEST_STYLES, weights=dataset.lengths, method="inverted_cdf")
    kept = promise >= best - tuning.STYLE_MARGIN * np.std(returns - promise[fitted])
    return dataset if kept.all() else dataset._subset(kept)


def _whitener(sample: Dataset, features: Landmarks) -> Array:
    rows = sample_decisions(sample, limits.SMALL_SAMPLE)
    gram = Regression.of(features.matrix(rows.states, rows.steps), features.kernel).gram
    return gram.factor(tuning.VALUE_RIDGE).whitener.T


def _styles(behavior: Behavior, features: Landmarks, whitener: Array, chunk: Episodes) -> Array:
    """For two halves of each episode: Σ scores ⊗ whitened features, at length 1.

    The halves are alternate quarters, since alternate rows would share any noise that drifts.
    """

    def of_episodes(episodes: Episodes) -> Array:
        rows = Decisions.of(episodes, features._require_fitted())
        matrix = features.matrix(rows.states, rows.steps)
        scores = rows.under(behavior).scores(rows.actions).astype(np.float32)
        sums = []
        for start, stop in pairwise(episodes.offsets):
            quarters = np.arange(stop - start) // max((stop - start) // 4, 1)
            halves = (start + np.flatnonzero(quarters % 2 == half) for half in (0, 1))
            sums.append([scores[half].T @ matrix[half] for half in halves])
        return np.asarray(np.array(sums) @ whitener).reshape(len(sums), 2, -1)

    styles = np.concatenate(threads.each(of_episodes, list(chunk.chunks(limits.SMALL_SAMPLE))))
    return np.asarray(styles / (np.linalg.norm(styles, axis=-1, keepdims=True) + np.float32(1e-30)))


def _beyond_the_start(problem: Problem, sample: Dataset, features: Landmarks) -> Array:
    """Each return, less what its first state explains. An episode that was cut short goes on at its own pace."""
    returns = sample._gather(lambda chunk: chunk.returns(problem.discount))
    weights = np.cumsum(problem.discount ** np.arange(problem.horizon))
    returns = returns * np.where(sample._endings, 1, weights[-1] / weights[sample.lengths - 1])
    starts = features.matrix(sample._gather(lambda chunk: chunk.states[chunk.firsts()]), 0)
    starts = starts - starts.mean(axis=0)
    returns = returns - returns.mean()
    _, explained = _regress(starts @ starts.T / (np.square(starts).sum(axis=1).mean() + 1e-30), returns)
    return np.asarray(returns - explained)


def _regress(kernel: Array, targets: Array) -> tuple[Array, Array]:
    """Kernel ridge regression by marginal likelihood: the dual weights, and each target as the others predict it."""
    values, vectors = np.linalg.eigh(kernel.astype(np.float64))
    variances, projected = np.maximum(values, 0) + RIDGE_GRID[:, None], vectors.T @ targets
    losses = np.log(variances).mean(axis=1) + np.log((projected**2 / variances).mean(axis=1) + 1e-300)
    precision = vectors / variances[losses.argmin()] @ vectors.T
    dual = precision @ targets
    return dual, targets - dual / np.diagonal(precision)
