"""Fitting the behavior policy, on a bounded sample.

It has separate features, since a model that shared the values' features would share their blind spots.
"""

from typing import NamedTuple

import numpy as np

from offline_linrl._display import progress
from offline_linrl._engine import limits, tuning
from offline_linrl._engine.behavior.distributions import BINS, bins_of
from offline_linrl._engine.behavior.models import Frequencies, LocationScale, Softmax, Tally, group_keys, nearness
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


ROUGH = Size(landmarks=FULL_SIZE, rows=limits.SMALL_SAMPLE)


def fine(memory: int) -> Size:
    """For a model to act by: as many rows as have their features within so many bytes."""
    bytes_per_row = limits.FINE_LANDMARKS * np.dtype(np.float32).itemsize
    return Size(landmarks=limits.FINE_LANDMARKS, rows=max(memory // bytes_per_row, limits.SMALL_SAMPLE))


def sample_decisions(dataset: Dataset, rows: int = limits.SAMPLE_ROWS) -> Decisions:
    """Where each group has one action, it counts once. Else a model would learn the groups by heart."""
    spaces = dataset._header.spaces
    sample = bounded(dataset, min(rows, limits.SAMPLE_VALUES // spaces.n_actions))._whole()
    decisions = Decisions.of(sample, spaces)
    if not sample.assigned_by_group:
        return decisions
    shuffled = np.argsort(scramble(np.arange(sample.n_steps)))
    groups = sample.own_groups[sample.episode()[shuffled]]
    _, first_of_group = np.unique(groups, return_index=True)
    return decisions.take(shuffled[first_of_group])


def learn_behavior(dataset: Dataset, timed: bool = False, size: Size = ROUGH) -> Softmax | LocationScale:
    """With `timed`, the step is an input too."""
    horizon = int(dataset.lengths.max()) if timed else 0
    return fit_behavior(dataset._header.spaces, sample_decisions(dataset, size.rows), horizon, size.landmarks)


@progress.stage("Modelling the logged policy", 0.2)
def fit_behavior(spaces: Spaces, rows: Decisions, horizon: int, landmarks: int) -> Softmax | LocationScale:
    targets = spaces.action.as_targets(rows.actions, rows.allowed)
    features = learn_landmarks(spaces, rows.states, rows.steps, targets, landmarks, horizon)
    regression = Regression.of(features.matrix(rows.states, rows.steps), features.kernel, rows.counts)
    if spaces.amounts:
        return _location_scale(features, regression, rows)
    return _softmax(features, regression, rows, targets)


def _softmax(features: Landmarks, regression: Regression, rows: Decisions, targets: Array) -> Softmax:
    """A linear fit to the targets says whether the state matters, and gives the ridge."""
    fit = regression.fit(targets)
    matrix, gram = regression.matrix, regression.gram
    if fit.evidence <= tuning.EVIDENCE:  # Then only the constant is kept.
        matrix = matrix[:, :1]
        gram = KernelRidge(basis=np.zeros((1, 0)), spectrum=np.zeros(0), rows=rows.counts.sum())
    weights = fit_softmax(
        matrix,
        gram,
        sample_weights=rows.counts,
        classes=rows.actions,
        n_classes=features._require_fitted().n_actions,
        ridge=fit.ridge * fit.variance,  # The same prior, on the scale of logits.
        allowed=rows.allowed,
    )
    return Softmax(features, weights)


def _location_scale(features: Landmarks, regression: Regression, rows: Decisions) -> LocationScale:
    """Fit the amounts, then the sizes of that fit's errors, and then histograms of the errors over their sizes."""
    amounts = rows.actions
    centre_weights = _regress_columns(regression, amounts, rows.sample_weights)
    centre = regression.predict(centre_weights)

    errors = np.abs(amounts - centre)
    scale_weights = _regress_columns(regression, errors, rows.sample_weights)
    negligible = 1e-3 * amounts.std(axis=0) + 1e-6 * np.abs(amounts).max(axis=0) + 1e-15
    least_scales = tuning.LEAST_SCALE * errors.mean(axis=0) + negligible

    offsets = (amounts - centre) / np.maximum(regression.predict(scale_weights), least_scales)
    deviations = np.maximum(np.sqrt(np.mean(np.minimum(offsets**2, 25), axis=0)), 0.1)
    offsets /= deviations  # From mean absolute errors to standard deviations.
    mixing = _decorrelation(offsets)

    weights = np.hstack([centre_weights, scale_weights * deviations])
    depends_on_state = weights[1:].any()
    knots = _knots(centre, least_range=negligible)
    return LocationScale(
        features,
        weights=weights if depends_on_state else weights[:1],
        least_scales=least_scales * deviations,
        mixing=mixing,
        knots=knots,
        shares=_histograms(offsets @ mixing, nearness(centre, knots) * rows.counts[:, None]),
    )


def _regress_columns(regression: Regression, columns: Array, sample_weights: Array | None) -> Array:
    """The (m, k) weights for (n, k) columns. One that shows no sign of depending on the state gets only its mean."""
    mean = np.average(columns, axis=0, weights=sample_weights)
    spread = columns.std(axis=0) + 1e-30
    fits = regression.fit_each((columns - mean) / spread)
    by_column = [fit.weights if fit.evidence > tuning.EVIDENCE else 0 * fit.weights for fit in fits]
    weights: Array = np.hstack(by_column) * spread
    weights[0] += mean
    return weights


def _knots(centre: Array, least_range: Array) -> Array:
    """As (k, knots), evenly spaced over the bulk of the (n, k) centres."""
    low, high = np.percentile(centre, [1, 99], axis=0)
    knots = np.linspace(low, high + least_range, tuning.COARSE_BINS + 1, axis=1)
    # Files give them back in row order, and products in another order would round differently.
    return np.ascontiguousarray(knots)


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
    if not len(rows.actions):
        return Frequencies({}, n_actions)
    tallies = {}
    chances = 1 / legal.sum(axis=1)  # Of each row's action, by the levels so far.
    for level, keys_of_rows in group_keys(rows.states, rows.steps).items():
        keys, group = np.unique(keys_of_rows, return_inverse=True)
        counts = np.bincount(group * n_actions + rows.actions, minlength=len(keys) * n_actions).reshape(len(keys), -1)
        others = np.vecdot(counts[group], legal) - 1  # The other rows of each row's group,
        agreeing = counts[group, rows.actions] - 1  # and those of them with its action.
        likelihoods = np.array([np.log((agreeing + pull * chances) / (others + pull)).sum() for pull in RIDGE_GRID])
        if likelihoods.max() > np.log(chances).sum() + tuning.EVIDENCE:
            pull = RIDGE_GRID[likelihoods.argmax()]
            tallies[level] = Tally(keys, counts, np.array([pull]))
            chances = (agreeing + pull * chances) / (others + pull)
    return Frequencies(tallies, n_actions)
