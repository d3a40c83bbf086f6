"""What is learned of a log of amounts before its backward pass: the logged policy, and the features."""

import math
from dataclasses import replace
from typing import Any, cast

import numpy as np
from gymnasium import Space
from gymnasium.spaces import Discrete

from offline_linrl._engine import tuning
from offline_linrl._engine.classifier import fit_kernel
from offline_linrl._engine.problem import Problem
from offline_linrl._engine.sample import DatasetSample, bounded
from offline_linrl._runtime.cache import cached
from offline_linrl._runtime.threads import slices
from offline_linrl._spaces import Amounts, Spaces
from offline_linrl._util import Array
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.features import Learned
from offline_linrl.features._states import States
from offline_linrl.features._usual import BIN_WIDTH, BINS, LoggedAmounts, Usual, bins_of
from offline_linrl.solvers._logistic import fit_softmax
from offline_linrl.solvers._shrinkage import likeliest_ridge


def learn_amounts(dataset: Dataset) -> LoggedAmounts:
    """The logged policy, from a bounded sample. What shows no sign of depending on the state does not."""
    sample = bounded(dataset, tuning.BEHAVIOR_ROWS)
    episodes, features = sample._whole(), Learned()._fit(dataset._header.spaces, DatasetSample(sample))
    states, amounts = episodes.states[episodes.origins()], episodes.actions
    spread = amounts.std(axis=0) + 1e-9 * np.abs(amounts).max(axis=0) + 1e-30
    standard = (amounts - amounts.mean(axis=0)) / spread
    targets = np.hstack([standard, np.abs(standard) - np.abs(standard).mean(axis=0)])
    features, matrix, _ = fit_kernel(features, states, targets, np.zeros(len(states), np.intp), True)

    def regress(columns: Array) -> Array:
        weights = np.zeros((matrix.shape[1], columns.shape[1]))
        for own, column in zip(weights.T, columns.T, strict=True):
            fit = likeliest_ridge(matrix[:, 1:] - matrix[:, 1:].mean(axis=0), column[:, None] - column.mean())
            own[1:] = fit.weights[0] * (fit.evidence > tuning.BEHAVIOR_EVIDENCE)
            own[0] = column.mean() - matrix[:, 1:].mean(axis=0) @ own[1:]
        return weights

    residuals = amounts - matrix @ (centres := regress(amounts))
    scales, least = regress(np.abs(residuals)), 0.2 * np.abs(residuals).mean(axis=0) + 1e-3 * spread
    offsets = residuals / np.maximum(matrix @ scales, least)
    size = np.maximum(np.sqrt(np.mean(np.minimum(offsets**2, 25), axis=0)), 0.1)
    offsets /= size
    correlations = 0.99 * offsets.T @ offsets / len(offsets)
    np.fill_diagonal(correlations, 1)
    values, vectors = np.linalg.eigh(correlations)
    mixing, logits = (
        vectors / np.sqrt(np.maximum(values, 0.01)) @ vectors.T,
        np.zeros((matrix.shape[1], len(size), BINS)),
    )
    for amount, bins in enumerate(bins_of(offsets @ mixing).T):
        flags = bins[:, None] == np.arange(BINS)
        fit = likeliest_ridge(matrix[:, 1:], flags - flags.mean(axis=0))
        used = matrix.shape[1] if fit.evidence > tuning.BEHAVIOR_EVIDENCE * BINS else 1
        logits[:used, amount] = fit_softmax(matrix[:, :used], bins, BINS, fit.ridge * fit.variance, None).T
    used = len(centres) if centres[1:].any() or scales[1:].any() or logits[1:].any() else 1
    return LoggedAmounts(
        features, centres[:used], scales[:used] * size, least * size, mixing, logits[:used].reshape(used, -1)
    )


@cached()
def usual_at(states: States, logged: LoggedAmounts) -> Usual:
    """Learned features have found it already."""
    usual: Usual | None = getattr(states.design, "usual", None)
    return usual or logged.at(states.rows)


def rarities(usual: Usual, offsets: Array, least_share: float) -> tuple[Array, Array]:
    """For (n, G, k) offsets: by what power of e each is rarer than the commonest, and rarer than is supported."""
    shares = usual.log_shares(offsets)
    rarity = usual.peak - shares.sum(axis=-1)
    allowed = math.log(BIN_WIDTH / least_share) + offsets.shape[-1] - 1
    return rarity, np.maximum(math.log(least_share) - shares, 0).sum(axis=-1) + np.maximum(rarity - allowed, 0)


def least_share(rows: int) -> float:
    return min(max(tuning.SUPPORTED_SHARE, tuning.SUPPORTED_ROWS / rows), 1 / BINS)


def offsets_of(chunk: Episodes, logged: LoggedAmounts, amounts: Array) -> Array:
    """Of (N, k) amounts, one for each of the chunk's rows."""
    states = chunk.states[chunk.origins()]
    return np.concatenate(
        [logged.at(states[part]).offsets(amounts[part, None])[:, 0] for part in slices(len(states), 2**14)]
    )


def with_actions(dataset: Dataset, space: Space[Any], chunks: list[Episodes]) -> Dataset:
    """These episodes, which have finite actions in place of the dataset's amounts."""
    old = dataset._header.spaces
    spaces = Spaces(old.observation_space, [space], schema=old.schema and replace(old.schema, amounts=()))
    return Dataset(replace(dataset._header, spaces=spaces, features=None), chunks)


def coarse(problem: Problem, logged: LoggedAmounts) -> Problem:
    """A sample with a few actions: how far one amount is from the usual, or which of several is farthest, and how."""
    chunk = bounded(problem.dataset, tuning.SELECTION_ROWS)._whole()
    offsets, k = offsets_of(chunk, logged, chunk.actions), cast(Amounts, problem.spaces.amounts).k
    if k == 1:
        count, actions = (
            tuning.AMOUNT_LEVELS,
            np.digitize(offsets[:, 0], np.quantile(offsets, np.linspace(0, 1, tuning.AMOUNT_LEVELS + 1)[1:-1])),
        )
    else:
        count, actions = 2 * k, np.hstack([offsets, -offsets]).argmax(axis=1)
    view = with_actions(problem.dataset, Discrete(count), [replace(chunk, actions=actions, probabilities=None)])
    own = problem.features if isinstance(problem.features, Learned) else Learned()
    return Problem(view, Learned(own.n_features, own.seed), problem.discount)


def explained_share(problem: Problem, logged: LoggedAmounts) -> float:
    """Of the variance of the logged amounts, by the state."""
    chunk = bounded(problem.dataset, tuning.BEHAVIOR_ROWS)._whole()
    residuals = chunk.actions - logged.at(chunk.states[chunk.origins()]).centre
    return float(1 - np.mean((residuals.var(axis=0) + 1e-100) / (chunk.actions.var(axis=0) + 1e-100)))
