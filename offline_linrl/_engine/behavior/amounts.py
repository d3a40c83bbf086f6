"""Continuous actions as the behavior policy sees them: how rare they are, and as a few finite actions."""

import math
from dataclasses import replace
from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.spaces import Discrete

from offline_linrl._engine import limits, tuning
from offline_linrl._engine.behavior.distributions import BIN_WIDTH, BINS, Histograms
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._runtime.threads import slices
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.features import Learned


def rarities(usual: Histograms, offsets: Array, least_share: float) -> tuple[Array, Array]:
    """For (n, G, k) offsets: by what power of e each is rarer than the commonest, and rarer than is supported."""
    shares = log_shares_at(usual, offsets)
    rarity = usual.log_shares.max(axis=-1).sum(axis=-1, keepdims=True) - shares.sum(axis=-1)
    allowed = math.log(BIN_WIDTH / least_share) + offsets.shape[-1] - 1
    return rarity, np.maximum(math.log(least_share) - shares, 0).sum(axis=-1) + np.maximum(rarity - allowed, 0)


def log_shares_at(usual: Histograms, offsets: Array) -> Array:
    """Of (n, G, k) offsets, by straight lines between the bins."""
    place = np.minimum(np.maximum(offsets / BIN_WIDTH + BINS // 2, 0), BINS - 1.001)
    left = place.astype(np.intp)
    place -= left
    left += BINS * np.arange(offsets.shape[-1] * len(offsets)).reshape(len(offsets), 1, -1)
    below = usual.log_shares.take(left)
    return np.asarray(below + place * (usual.log_shares.take(left + 1) - below))


def least_share(rows: int, min_count: float = 0.0) -> float:
    """Of the logged amounts, that a bin must hold for a search to go there. Asking for more rows narrows the search."""
    narrowed = tuning.SUPPORTED_SHARE * max(1, min_count / tuning.FEW_SAMPLES)
    return min(max(narrowed, tuning.FEW_SAMPLES / rows), 1 / BINS)


def offsets_of(chunk: Episodes, logged: Behavior, amounts: Array) -> Array:
    """Of (N, k) amounts, one for each of the chunk's rows."""
    states, parts = chunk.states[chunk.origins()], slices(chunk.n_steps, 2**14)
    return np.concatenate([logged.at(states[part], 0).offsets(amounts[part, None])[:, 0] for part in parts])


def with_actions(dataset: Dataset, space: Space[Any], chunks: list[Episodes]) -> Dataset:
    """These episodes, which have finite actions in place of the dataset's amounts."""
    old = dataset._header.spaces
    spaces = Spaces(old.observation_space, [space], reading=old.reading and replace(old.reading, amounts=()))
    return Dataset(replace(dataset._header, spaces=spaces, features=None), chunks)


def coarse(problem: Problem, logged: Behavior) -> Problem:
    """A sample with a few actions: how far one amount is from the usual, or which of several is farthest, and how."""
    chunk = bounded(problem.dataset, limits.SAMPLE_ROWS)._whole()
    offsets = offsets_of(chunk, logged, chunk.actions)
    k = offsets.shape[1]
    if k == 1:
        count, actions = (
            tuning.COARSE_BINS,
            np.digitize(offsets[:, 0], np.quantile(offsets, np.linspace(0, 1, tuning.COARSE_BINS + 1)[1:-1])),
        )
    else:
        count, actions = 2 * k, np.hstack([offsets, -offsets]).argmax(axis=1)
    view = with_actions(problem.dataset, Discrete(count), [replace(chunk, actions=actions, probabilities=None)])
    features = problem.features._unfitted() if isinstance(problem.features, Learned) else Learned()
    return Problem(view, features, problem.discount)
