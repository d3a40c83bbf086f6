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
    log_shares = log_shares_at(usual, offsets)
    commonest = usual.log_shares.max(axis=-1).sum(axis=-1, keepdims=True)
    rarity = commonest - log_shares.sum(axis=-1)
    supported_rarity = math.log(BIN_WIDTH / least_share) + offsets.shape[-1] - 1
    too_rare_alone = np.maximum(math.log(least_share) - log_shares, 0).sum(axis=-1)
    too_rare_together = np.maximum(rarity - supported_rarity, 0)
    return rarity, too_rare_alone + too_rare_together


def log_shares_at(usual: Histograms, offsets: Array) -> Array:
    """Of (n, G, k) offsets, by straight lines between the bins."""
    n, _, k = offsets.shape
    place = np.minimum(np.maximum(offsets / BIN_WIDTH + BINS // 2, 0), BINS - 1.001)
    left = place.astype(np.intp)
    place -= left  # Now the share of the way from the left bin to the next.
    left += BINS * np.arange(n * k).reshape(n, 1, -1)  # Now an index into all the histograms, end to end.
    at_left = usual.log_shares.take(left)
    return np.asarray(at_left + place * (usual.log_shares.take(left + 1) - at_left))


def least_share(rows: int, min_count: float = 0.0) -> float:
    """Of the logged amounts, that a bin must hold for a search to go there. Asking for more rows narrows the search."""
    narrowed = tuning.SUPPORTED_SHARE * max(1, min_count / tuning.FEW_SAMPLES)
    return min(max(narrowed, tuning.FEW_SAMPLES / rows), 1 / BINS)


def offsets_of(chunk: Episodes, logged: Behavior, amounts: Array) -> Array:
    """Of (N, k) amounts, one for each of the chunk's rows."""
    states = chunk.states[chunk.origins()]
    parts = slices(chunk.n_steps, 2**14)
    return np.concatenate([logged.at(states[part], 0).offsets(amounts[part, None])[:, 0] for part in parts])


def with_actions(dataset: Dataset, space: Space[Any], chunks: list[Episodes]) -> Dataset:
    """These episodes, which have finite actions in place of the dataset's amounts."""
    old = dataset._header.spaces
    reading = replace(old.reading, amounts=()) if old.reading else None
    spaces = Spaces(old.observation_space, [space], reading=reading)
    return Dataset(replace(dataset._header, spaces=spaces, features=None), chunks)


def coarse(problem: Problem, logged: Behavior) -> Problem:
    """A sample with a few actions: how far one amount is from the usual, or which of several is farthest, and how."""
    chunk = bounded(problem.dataset, limits.SAMPLE_ROWS)._whole()
    offsets = offsets_of(chunk, logged, chunk.actions)
    k = offsets.shape[1]
    if k == 1:
        n_actions = tuning.COARSE_BINS
        edges = np.quantile(offsets, np.linspace(0, 1, n_actions + 1)[1:-1])
        actions = np.digitize(offsets[:, 0], edges)
    else:
        n_actions = 2 * k
        actions = np.hstack([offsets, -offsets]).argmax(axis=1)
    view = with_actions(problem.dataset, Discrete(n_actions), [replace(chunk, actions=actions, probabilities=None)])
    features = problem.features._unfitted() if isinstance(problem.features, Learned) else Learned()
    return Problem(view, features, problem.discount)
