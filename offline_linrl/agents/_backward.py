"""The backward pass and its one regression, which every agent and estimator shares."""

from collections.abc import Callable
from typing import Protocol, TypeVar
from uuid import UUID

import numpy as np

from offline_linrl._arrays import Array
from offline_linrl.agents._blocks import Block
from offline_linrl.agents._source import Source, Sums
from offline_linrl.features._designs import Factor
from offline_linrl.features._states import States
from offline_linrl.solvers._ridge import factorise


class Stage(Protocol):
    """The value functions of one step."""

    @property
    def token(self) -> UUID:
        """Its identity, in any process."""

    def values(self, states: States) -> Array:
        """V at n states, of shape (C, n)."""


S = TypeVar("S")


def backward_pass(horizon: int, backup: Callable[[int, S | None], S]) -> list[S]:
    """For t = H−1 … 0, make step t's estimate from step t+1's, which is None at the horizon."""
    stages: list[S] = []
    for step in reversed(range(horizon)):
        stages.append(backup(step, stages[-1] if stages else None))
    return stages[::-1]


def next_values(block: Block, following: Stage | None, discount: float) -> Array:
    """γ·V_{t+1} at the block's next states."""
    if following is None:
        return np.zeros((1, len(block.there)))
    return block.memo.recall("values", following.token, lambda: discount * following.values(block.there))


def bellman_targets(following: Stage | None, discount: float) -> Callable[[Block], Array]:
    """The targets y = r + γ·V_{t+1}(x′), summed over the rows of each pair."""
    return lambda block: block.rewards + block.sum_next(next_values(block, following, discount))


def regress(
    source: Source,
    step: int,
    ridge: float,
    targets: Callable[[Block], Array],
    variances: Callable[[Block], Array] | None = None,
    count: int = 1,
) -> tuple[Array, Factor]:
    """Weighted ridge regression on the rows of a step: Σ = Σ φφᵀ/σ² + λI and w = Σ⁻¹ Σ φ·y/σ².

    Parameters
    ----------
    targets
        Gives a block's `count` targets, summed over the rows of each pair: (count, p).
    variances
        Gives a block's (p,) values of σ². By default 1.

    Returns
    -------
    The (count, d) weights, and Σ.
    """

    def sums(block: Block) -> Sums:
        precision = 1.0 if variances is None else 1 / variances(block)
        return block.pairs.gram(block.counts * precision), block.pairs.moments(targets(block) * precision)

    total = source.total(step, sums)
    if total is None:
        return np.zeros((count, source.layout.features.dimension)), source.prior(ridge)
    factor = factorise(total[0], ridge)
    return factor.solve(total[1]), factor


def pack_factors(factors: list[Factor]) -> dict[str, Array]:
    """Factors as arrays, each distinct one once."""
    distinct = {factor.token: factor for factor in factors}
    number = {token: index for index, token in enumerate(distinct)}
    return {
        "whiteners": np.stack([factor.whitener for factor in distinct.values()]),
        "ridges": np.array([factor.ridge for factor in distinct.values()]),
        "whitener_index": np.array([number[factor.token] for factor in factors]),
    }


def unpack_factors(arrays: dict[str, Array]) -> list[Factor]:
    distinct = [Factor(w, float(ridge)) for w, ridge in zip(arrays["whiteners"], arrays["ridges"], strict=True)]
    return [distinct[index] for index in arrays["whitener_index"]]
