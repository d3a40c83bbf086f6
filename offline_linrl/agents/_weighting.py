"""What the residuals say: each row's precision, and how much the actions of a state differ."""

from collections.abc import Callable
from typing import NamedTuple
from uuid import uuid4

import numpy as np

from offline_linrl._arrays import Array
from offline_linrl.agents._blocks import Block
from offline_linrl.agents._source import Source, Sums
from offline_linrl.agents._support import Precision, Support, evidence, measure

_VARIANCE_PRIOR = 2.0  # Rows' worth of pull from a local variance toward the pooled one.
_VARIANCE_FLOOR = 0.005  # As a share of the pooled variance. Its inverse is the ceiling.
_SHRINKAGE = 0.05  # The share of the empirical Bayes pull toward a state's mean that is applied.
_MAX_SHRINKAGE = 20.0
_GAME_SHRINKAGE = 0.1  # The least in a game, where it fills in the replies that were never seen.


class Weighting(NamedTuple):
    precision: Precision | None
    support: Support
    shrinkage: Array
    effects: Array


def weigh(
    source: Source,
    step: int,
    support: Support,
    targets: Callable[[Block], tuple[Array, Array]],
    weights: Array,
    centre: Array,
    noise: Array,
) -> Weighting:
    """From the residuals of the plain regression: each row's precision, and how much a state's actions differ."""
    factor, scale = support.factor, np.where(noise > 0, noise, np.inf)[:, None]
    rewards = factor.solve((source.total(step, lambda block: (block.pairs.moments(block.rewards[None]),)) or ())[0])

    # In a linear MDP, z = y − E[r] has its mean and its mean square linear in φ. Its variance is that of y.
    def sums(block: Block) -> Sums:
        seen, (y, squares) = evidence(block.here, factor), targets(block)
        base = block.pairs.predict(rewards) + centre[:, None]
        z_squares = ((squares - 2 * base * y + base**2 * block.counts) / scale**2).sum(axis=0, keepdims=True)
        q = block.here.design.predict(weights)
        counts, shares = seen.counts[block.states, block.actions], seen.shares[block.states, block.actions]
        advantage = (q[:, block.states, block.actions] - np.vecdot(q, seen.shares)[:, block.states]) / scale
        spread = (advantage**2 - (1 - shares) / counts) @ block.counts
        by_action = np.vstack([advantage, 1 - shares]) * block.counts
        return (
            block.pairs.moments(z_squares),
            spread,
            np.array([np.bincount(block.actions, row, q.shape[-1]) for row in by_action]),
        )

    total = source.total(step, sums) or ()
    z_weights = np.vstack([factor.solve(total[0]), (weights - rewards) / scale])
    token, varying = uuid4(), np.count_nonzero(noise)

    def precision(block: Block) -> Array:
        def compute() -> Array:
            counts = evidence(block.here, factor).counts[block.states, block.actions]
            fitted = block.pairs.predict(z_weights)
            local = np.maximum(fitted[0] - (fitted[1:] ** 2).sum(axis=0), 0) / varying
            shrunk = (counts * local + _VARIANCE_PRIOR) / (np.maximum(counts - 1, 0) + _VARIANCE_PRIOR)
            precisions: Array = 1 / np.clip(shrunk, _VARIANCE_FLOOR, 1 / _VARIANCE_FLOOR)
            return precisions

        return block.memo.recall("precision", token, compute)

    advantages, comparisons = total[2][:-1], total[2][-1]
    between = np.maximum(total[1] / max(comparisons.sum(), 1e-12), _SHRINKAGE / _MAX_SHRINKAGE)  # In units of σ².
    least = _GAME_SHRINKAGE if source.layout.features._require_fitted().game else 0
    shrinkage = np.where(noise > 0, np.maximum(_SHRINKAGE / between, least), 0)
    effects = noise[:, None] * advantages / (comparisons + 1 / between[:, None])
    return Weighting(precision, measure(source, step, precision), shrinkage, effects)
