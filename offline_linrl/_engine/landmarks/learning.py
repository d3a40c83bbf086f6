"""Learning `Landmarks` for some targets, on a bounded sample: fit, weigh the inputs by the gradients, fit again."""

from typing import NamedTuple

import numpy as np

from offline_linrl._engine import limits, tuning
from offline_linrl._engine.landmarks.screening import binned, dependence, first_metric, screen
from offline_linrl._runtime import threads
from offline_linrl._runtime.memory import BATCH_ROWS
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.arrays import standardised
from offline_linrl.features._inputs import Inputs
from offline_linrl.features._kernel import principal
from offline_linrl.features._landmarks import Landmarks, Laplace, StepInputs
from offline_linrl.features._learned import FULL_SIZE
from offline_linrl.solvers._kernel_ridge import KernelRidge, Likeliest


def gram_matrix(matrix: Array, counts: Array) -> Array:
    """Σψψᵀ, where each of n rows counts as (n, 1) so many."""
    roots = np.sqrt(counts).astype(np.float32) if (counts != 1).any() else None

    def summed(rows: slice) -> Array:
        piece = matrix[rows] if roots is None else matrix[rows] * roots[rows]
        return np.asarray(piece.T @ piece)

    return np.asarray(np.sum(threads.each(summed, threads.slices(len(matrix), BATCH_ROWS)), axis=0, dtype=np.float64))


def moments_of(matrix: Array, targets: Array) -> Array:
    """Σψ·y, as (m, C), from (n, m) features and (n, C) targets."""
    rounded = targets.T.astype(np.float32)
    pieces = [rounded[:, rows] @ matrix[rows] for rows in threads.slices(len(matrix), BATCH_ROWS)]
    return np.asarray(np.sum(pieces, axis=0, dtype=np.float64).T)


class Regression(NamedTuple):
    """On rows that are held in memory. Each counts as (n, 1) so many."""

    matrix: Array
    gram: KernelRidge
    counts: Array

    @classmethod
    def of(cls, matrix: Array, kernel: Laplace, counts: Array | None = None) -> "Regression":
        counts = np.ones((len(matrix), 1)) if counts is None else counts[:, None]
        return cls(matrix, KernelRidge.of(gram_matrix(matrix, counts), kernel.prior()), counts)

    def _sums(self, targets: Array) -> tuple[Array, Array]:
        """The (m, C) Σψ·y and the (C,) Σy²."""
        return moments_of(self.matrix, self.counts * targets), (self.counts * np.square(targets)).sum(axis=0)

    def fit(self, targets: Array) -> Likeliest:
        return self.gram.likeliest(*self._sums(targets))

    def fit_each(self, targets: Array) -> list[Likeliest]:
        """With a separate ridge for each column."""
        moments, squares = self._sums(targets)
        return [self.gram.likeliest(moments[:, [column]], squares[[column]]) for column in range(len(squares))]

    def predict(self, weights: Array) -> Array:
        return np.asarray(self.matrix[:, : len(weights)] @ weights.astype(np.float32), np.float64)


def _screened_weights(inputs: Array, targets: Array, hints: Array | None) -> Array:
    """A first weight for each input, by the most that it tells of a target or a hint. Pairs try the first target."""
    bins = binned(inputs)
    signals = list(targets.T[: limits.FEW_TARGETS])
    if hints is not None:
        signals.extend(standardised(hints).T)
    alone = np.array([max(dependence(of_input, signal) for signal in signals) for of_input in bins])
    with_pairs = screen(bins, targets[:, 0]).scores
    return first_metric(np.maximum(alone, with_pairs)).weights


def learn_landmarks(
    spaces: Spaces, states: Array, steps: Array, targets: Array, count: int, horizon: int, hints: Array | None = None
) -> Landmarks:
    """For (n, C) targets of about one size. Unless `horizon` is 0, the step is an input.

    Inputs that tell of the (n, D) `hints` get a head start too, though those are not fitted.
    """
    rng = np.random.default_rng(0)
    sample = rng.permutation(len(states))[: limits.SMALL_SAMPLE]
    states, steps, targets = states[sample], steps[sample], targets[sample]
    targets = targets - targets.mean(axis=0)
    scaling = StepInputs(Inputs.fitted(spaces.codec, states, compress=False), horizon)
    inputs = scaling(states, steps, np.float32)

    weights = _screened_weights(inputs, targets, None if hints is None else hints[sample])
    used = np.sort(np.argsort(-weights, kind="stable")[:FULL_SIZE])
    metric = np.diag(weights[used])
    count = min(count, len(sample) // 4 + 1)
    for _ in range(tuning.METRIC_ROUNDS):
        kernel = Laplace.fitted(inputs, used, metric, min(count, FULL_SIZE), rng)
        fit = Regression.of(kernel.matrix(inputs), kernel).fit(targets)
        if fit.evidence <= tuning.EVIDENCE:
            break
        metric = kernel.better_metric(inputs[: limits.PROBES], principal(fit.weights.T).T)
        metric *= np.sqrt(weights[used, None])  # A fit to noise has gradients too, so the screening keeps a say.
    return Landmarks.of(spaces, scaling, Laplace.fitted(inputs, used, metric, count, rng))
