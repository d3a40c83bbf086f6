"""Finding the best of the policies that made a log. A model of them all would average them, and can fall over.

An episode's style is how its actions depart from the behavior model, as a function of the state. Its return is
predicted from the other episodes of a like style, so that its own luck has no say.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple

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
    shuffled_ranks = np.argsort(np.argsort(scramble(np.arange(dataset.n_episodes))))
    in_sample = shuffled_ranks < limits.PROBES
    sample = dataset._subset(in_sample)
    styles_of = partial(_styles, behavior, features, _whitener(sample, features))
    returns = _beyond_the_start(problem, sample, features)
    promise = _promise(_predict_by_halves(dataset, in_sample, sample._gather(styles_of), styles_of, returns))

    best = np.quantile(promise, tuning.BEST_STYLES, weights=dataset.lengths, method="inverted_cdf")
    luck = np.std(returns - promise[in_sample])
    kept = promise >= best - tuning.STYLE_MARGIN * luck
    return dataset if kept.all() else dataset._subset(kept)


def _predict_by_halves(
    dataset: Dataset, in_sample: Array, styles: Array, styles_of: Callable[[Episodes], Array], returns: Array
) -> Array:
    """(episodes, 2): each return as either half's style predicts it. `styles` and `returns` are the sample's."""
    predictions = np.empty((dataset.n_episodes, 2))
    slopes = np.empty(styles.shape[1:])
    for half, half_styles in enumerate(styles.swapaxes(0, 1)):
        fit = _regress(half_styles @ half_styles.T, returns)
        predictions[in_sample, half] = fit.left_out
        slopes[half] = fit.dual @ half_styles
    if not in_sample.all():
        others = dataset._subset(~in_sample)
        predictions[~in_sample] = others._gather(lambda chunk: np.vecdot(styles_of(chunk), slopes))
    return predictions


def _promise(predictions: Array) -> Array:
    """The halves' mean prediction, shrunk to what they agree on, since noise differs between them."""
    mean = predictions.mean(axis=1)
    covariance = np.cov(predictions.T)[0, 1]
    reliability = max(covariance, 0) / (mean.var(ddof=1) + 1e-300)
    return np.asarray(mean * reliability)


def _whitener(sample: Dataset, features: Landmarks) -> Array:
    """The matrix that decorrelates the features, so that no direction of them rules a style."""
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
            length = stop - start
            quarters = np.arange(length) // max(length // 4, 1)
            halves = (start + np.flatnonzero(quarters % 2 == parity) for parity in (0, 1))
            sums.append([scores[half].T @ matrix[half] for half in halves])
        return np.asarray(np.array(sums) @ whitener).reshape(len(sums), 2, -1)

    styles = np.concatenate(threads.each(of_episodes, list(chunk.chunks(limits.SMALL_SAMPLE))))
    return np.asarray(styles / (np.linalg.norm(styles, axis=-1, keepdims=True) + np.float32(1e-30)))


def _beyond_the_start(problem: Problem, sample: Dataset, features: Landmarks) -> Array:
    """Each return, less what its first state explains. An episode that was cut short goes on at its own pace."""
    returns = sample._gather(lambda chunk: chunk.returns(problem.discount))
    discounted_lengths = np.cumsum(problem.discount ** np.arange(problem.horizon))
    to_horizon = discounted_lengths[-1] / discounted_lengths[sample.lengths - 1]
    returns = returns * np.where(sample._endings, 1, to_horizon)
    returns = returns - returns.mean()

    starts = features.matrix(sample._gather(lambda chunk: chunk.states[chunk.firsts()]), 0)
    starts = starts - starts.mean(axis=0)
    kernel = starts @ starts.T / (np.square(starts).sum(axis=1).mean() + 1e-30)
    return np.asarray(returns - _regress(kernel, returns).left_out)


class _KernelFit(NamedTuple):
    dual: Array  # The dual weights.
    left_out: Array  # Each target as the others predict it.


def _regress(kernel: Array, targets: Array) -> _KernelFit:
    """Kernel ridge regression, with the ridge of the highest marginal likelihood."""
    eigenvalues, eigenvectors = np.linalg.eigh(kernel.astype(np.float64))
    variances = np.maximum(eigenvalues, 0) + RIDGE_GRID[:, None]  # A row for each ridge.
    projected = eigenvectors.T @ targets
    losses = np.log(variances).mean(axis=1) + np.log((projected**2 / variances).mean(axis=1) + 1e-300)
    precision = eigenvectors / variances[losses.argmin()] @ eigenvectors.T
    dual = precision @ targets
    return _KernelFit(dual=dual, left_out=targets - dual / np.diagonal(precision))
