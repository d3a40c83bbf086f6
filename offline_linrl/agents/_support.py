"""How much data stands behind each state and action, and regressions that are centred on a chosen value."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, TypeAlias

import numpy as np

from offline_linrl._arrays import Array
from offline_linrl.agents._blocks import Block
from offline_linrl.agents._source import Source, Sums
from offline_linrl.features._designs import Factor
from offline_linrl.features._states import States
from offline_linrl.solvers._ridge import factorise

Precision: TypeAlias = Callable[[Block], Array]  # The weight of each pair's rows.


class Evidence(NamedTuple):
    """(n, A) arrays. The count 1/(φᵀΣ⁻¹φ) is the number of rows that a prediction is worth: with one-hot
    features, the number of visits."""

    counts: Array
    shares: Array  # Each action's part of its state's counts.
    unsupported: Array


def counts_of(width: Array) -> Array:
    counts: Array = 1 / (width * width + 1e-100)
    return counts


def evidence(states: States, factor: Factor, name: str = "evidence") -> Evidence:
    def compute() -> Evidence:
        width = states.design.width(factor)
        counts = counts_of(width)
        return Evidence(counts, counts / counts.sum(axis=1, keepdims=True), states.unsupported(factor, width))

    return states.memo.recall(name, factor.token, compute)


def worth(states: States, factor: Factor) -> Array:
    """The (n, A) counts, with 0 where the data says nothing."""
    seen = evidence(states, factor)
    return np.where(seen.unsupported, 0.0, seen.counts)


def habits(states: States, factor: Factor, behavior: Array | None) -> Array:
    """The (n, A) probabilities with which the log takes each action.

    They are the shares of the counts, unless `behavior` holds weights that predict them. Broad features need
    those: their counts hardly tell the actions apart.
    """
    shares = evidence(states, factor).shares
    if behavior is None:
        return shares

    def compute() -> Array:
        predicted: Array = np.maximum(states.design.predict(behavior)[0], 0) + 1e-3 * shares
        predicted /= predicted.sum(axis=1, keepdims=True)
        return predicted

    return states.memo.recall("habits", factor.token, compute)


@dataclass(frozen=True, eq=False)
class Support:
    """The Gram matrix of a step's rows, with a ridge that is slight at the scale of the features.

    Attributes
    ----------
    rows, freedom
        The (weighted) number of rows, and the number of parameters that they determine.
    ones : (1, d) array
        The moments of the target 1.
    has_constant
        Whether the features can express a constant. Only then can targets be centred without bias.
    """

    factor: Factor
    rows: float
    freedom: float
    ones: Array
    has_constant: bool
    behavior: Array | None  # See `habits`.
    action_counts: Array
    of_states: Factor | None = None  # For state features: their Gram matrix over the rows of all actions.

    def centre(self, values: Array) -> Array:
        """The (C,) values if targets can be centred on them, else zeros."""
        return values if self.has_constant else np.zeros_like(values)

    def solve(self, moments: Array, centre: Array) -> tuple[Array, Array]:
        """The (C, d) weights that predict y − centre from the moments of y, and the (C,) squares they explain."""
        centred = moments - centre[:, None] * self.ones
        weights = self.factor.solve(centred)
        return weights, np.vecdot(weights, centred + self.factor.ridge * weights)


def measure(source: Source, step: int, precision: Precision | None = None) -> Support:
    """The support of a step, with each row weighted by its precision if one is given."""
    n_actions = source.layout.features._require_fitted().n_actions

    def sums(block: Block) -> Sums:
        weights = block.counts if precision is None else block.counts * precision(block)
        return (
            block.pairs.gram(weights),
            block.pairs.moments(weights[None]),
            np.bincount(block.actions, weights, n_actions),
        )

    total, approximate = source.total(step, sums), source.layout.features._approximate
    if total is None:
        blank = np.zeros((1, source.layout.features.dimension))
        return Support(source.prior(1.0), 0, 0, blank, True, blank if approximate else None, np.zeros(n_actions))
    gram, ones, action_counts = total
    rows = float(action_counts.sum())
    factor = factorise(gram, slight_ridge(gram, rows, approximate))
    freedom = ones.size - factor.ridge * np.vdot(factor.whitener, factor.whitener)
    weights = factor.solve(ones)
    missed = rows - np.vdot(weights, ones + factor.ridge * weights)
    behavior = of_states = None
    if approximate:  # Regress each action's indicator on the state's features.
        of_states = factorise(gram.sum(axis=0, keepdims=True), 1.0)
        behavior = of_states.solve(ones.reshape(len(gram), -1)).reshape(1, -1)
    return Support(factor, rows, float(freedom), ones, bool(missed < 1e-3 * rows), behavior, action_counts, of_states)


def support_of(source: Source, step: int) -> Support:
    """The unweighted support, measured once for all the steps that share their rows."""
    return source.memo.recall("support", source.layout.groups(step), lambda: measure(source, step))


def due(source: Source, step: int, ahead: int) -> bool:
    """Whether to renew the weights. Pooled steps share theirs until the look-ahead has doubled."""
    return not source.layout.pooled or ahead & (ahead - 1) == 0 or source.layout.clock == step + 1


def slight_ridge(gram: Array, rows: float, approximate: bool) -> float:
    if gram.ndim == 1:
        return 1e-7
    if approximate:  # These features have a known scale, and many directions that are barely seen.
        return 1e-2
    squares = np.diagonal(gram[0]) / rows
    used = squares[squares > 1e-12 * squares.max()]
    return 1e-3 * float(used.min()) if len(used) else 1.0
