"""Fitting the behavior policy, on a bounded sample.

It has features of its own, since a model that shared the values' features would share their blind spots.
"""

from typing import NamedTuple

import numpy as np

from offline_linrl._display import progress
from offline_linrl._engine import limits, tuning
from offline_linrl._engine.behavior.distributions import BINS, bins_of
from offline_linrl._engine.behavior.models import (
    Frequencies,
    LocationScale,
    Softmax,
    Tally,
    group_keys,
    nearness,
)
from offline_linrl._engine.landmarks.learning import Regression, learn_landmarks
from offline_linrl._engine.rows.decisions import Decisions
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.arrays import scramble
from offline_linrl.data._dataset import Dataset
from offline_linrl.features._landmarks import Landmarks
from offline_linrl.features._learned import FULL_SIZE
from offline_linrl.solvers._kernel_ridge import KernelRidge
from offline_linrl.solvers._logistic import fit_softmax
from offline_linrl.solvers._ridge import RIDGE_GRID


class Size(NamedTuple):
    landmarks: int
    rows: int


ROUGH = Size(FULL_SIZE, limits.SMALL_SAMPLE)


def fine(memory: int) -> Size:
    """For a model to act by: as many rows as have their features within so many bytes."""
    return Size(limits.FINE_LANDMARKS, max(memory // (4 * limits.FINE_LANDMARKS), limits.SMALL_SAMPLE))


def sample_decisions(dataset: Dataset, rows: int = limits.SAMPLE_ROWS) -> Decisions:
    """Where each group has one action, it counts once. Else a model would learn the groups by heart."""
    spaces = dataset._header.spaces
    sample = bounded(dataset, min(rows, limits.SAMPLE_VALUES // spaces.n_actions))._whole()
    decisions = Decisions.of(sample, spaces)
    if not sample.assigned_by_group:
        return decisions
    order = np.argsort(scramble(np.arange(sample.n_steps)))
    return decisions.take(order[np.unique(sample.own_groups[sample.episode()[order]], return_index=True)[1]])


def learn_behavior(dataset: Dataset, timed: bool = False, size: Size = ROUGH) -> Softmax | LocationScale:
    """With `timed`, the step is an input too."""
    horizon = int(dataset.lengths.max()) if timed else 0
    return fit_behavior(dataset._header.spaces, sample_decisions(dataset, size.rows), horizon, size.landmarks)


@progress.stage("Modelling the logged policy", 0.2)
def fit_behavior(spaces: Spaces, rows: Decisions, horizon: int, landmarks: int) -> Softmax | LocationScale:
    targets = spaces.action.as_targets(rows.actions, rows.allowed)
    features = learn_landmarks(spaces, rows.states, rows.steps, targets, landmarks, horizon)
    regression = Regression.of(features.matrix(rows.states, rows.steps), features.kernel, rows.counts)
    return (_location_scale if spaces.amounts else _softmax)(features, regression, rows, targets)


def _softmax(features: Landmarks, regression: Regression, rows: Decisions, targets: Array) -> Softmax:
    fit = regression.fit(targets)
    matrix, gram = regression.matrix, regression.gram
    if fit.evidence <= tuning.EVIDENCE:
        matrix, gram = matrix[:, :1], KernelRidge(np.zeros((1, 0)), np.zeros(0), rows.counts.sum())
    ridge = fit.ridge * fit.variance  # The same prior, on the scale of logits.
    count = features._require_fitted().n_actions
    return Softmax(features, fit_softmax(matrix, gram, rows.counts, rows.actions, count, ridge, rows.allowed))


def _location_scale(features: Landmarks, regression: Regression, rows: Decisions, targets: Array) -> LocationScale:
    def regress(columns: Array) -> Array:
        """What shows no sign of depending on the state does not."""
        mean, spread = np.average(columns, axis=0, weights=rows.sample_weights), columns.std(axis=0) + 1e-30
        fits = regression.fit_each((columns - mean) / spread)
        weights: Array = np.hstack([fit.weights * (fit.evidence > tuning.EVIDENCE) for fit in fits]) * spread
        weights[0] += mean
        return weights

    amounts = rows.actions
    centres = regress(amounts)
    centre = regression.predict(centres)
    errors = np.abs(amounts - centre)
    scales = regress(errors)
    trace = 1e-3 * amounts.std(axis=0) + 1e-6 * np.abs(amounts).max(axis=0) + 1e-15
    least_scales = tuning.LEAST_SCALE * errors.mean(axis=0) + trace
    offsets = (amounts - centre) / np.maximum(regression.predict(scales), least_scales)
    deviations = np.maximum(np.sqrt(np.mean(np.minimum(offsets**2, 25), axis=0)), 0.1)
    offsets /= deviations
    mixing = _decorrelation(offsets)
    weights = np.hstack([centres, scales * deviations])
    weights = weights if weights[1:].any() else weights[:1]
    low, high = np.percentile(centre, [1, 99], axis=0)
    knots = np.linspace(low, high + trace, tuning.COARSE_BINS + 1, axis=1)
    # Files give them back in row order, and products in another order would round differently.
    knots = np.ascontiguousarray(knots)
    shares = _histograms(offsets @ mixing, nearness(centre, knots) * rows.counts[:, None])
    return LocationScale(features, weights, least_scales * deviations, mixing, knots, shares)


def _decorrelation(offsets: Array) -> Array:
    """The inverse root of their correlations."""
    correlations = 0.99 * offsets.T @ offsets / len(offsets)
    np.fill_diagonal(correlations, 1)
    values, vectors = np.linalg.eigh(correlations)
    return np.asarray(vectors / np.sqrt(np.maximum(values, 0.01)) @ vectors.T)


def _histograms(offsets: Array, weights: Array) -> Array:
    """From (n, k) offsets and (k, n, knots) weights. Each knot has one more row a bin, shared out as over all knots."""
    pairs = zip(bins_of(offsets).T, weights, strict=True)
    counts = np.array([[np.bincount(bins, knot, BINS) for knot in knots.T] for bins, knots in pairs])
    counts += BINS * counts.sum(axis=1, keepdims=True) / weights[0].sum() + 1e-3
    return np.asarray(counts / counts.sum(axis=-1, keepdims=True), np.float32)


def count_behavior(rows: Decisions, n_actions: int) -> Frequencies:
    """Each pull is the one that best predicts a decision from all the others. A level that adds nothing is left out."""
    if rows.allowed is not None:  # Some environments accept an action that they mask.
        rows = rows.take(rows.allowed[np.arange(len(rows.actions)), rows.actions])
    legal = np.ones((len(rows.actions), n_actions), bool) if rows.allowed is None else rows.allowed
    tallies, chances = {}, 1 / legal.sum(axis=1)
    for level, keys in group_keys(rows.states, rows.steps).items() if len(rows.actions) else ():
        keys, group = np.unique(keys, return_inverse=True)
        counts = np.bincount(group * n_actions + rows.actions, minlength=len(keys) * n_actions).reshape(len(keys), -1)
        same, others = counts[group, rows.actions] - 1, np.vecdot(counts[group], legal) - 1
        scores = np.array([np.log((same + pull * chances) / (others + pull)).sum() for pull in RIDGE_GRID])
        if scores.max() > np.log(chances).sum() + tuning.EVIDENCE:
            pull = RIDGE_GRID[scores.argmax()]
            tallies[level] = Tally(keys, counts, np.array([pull]))
            chances = (same + pull * chances) / (others + pull)
    return Frequencies(tallies, n_actions)
