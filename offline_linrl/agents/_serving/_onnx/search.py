"""The exact learner's search among continuous actions, as a graph. It follows `Search.best` and `Supported.scores`."""

import math
from collections.abc import Callable

import numpy as np

from offline_linrl._engine.backups.search import LINE, grid, lines_along, narrowings
from offline_linrl._engine.behavior.distributions import BIN_WIDTH, BINS, REACH
from offline_linrl._engine.representation.products import LearnedAmounts
from offline_linrl._spaces import Amounts
from offline_linrl.agents._serving._onnx.behavior import Histograms
from offline_linrl.agents._serving._onnx.graph import DOUBLE, INT, Value


def polynomials(features: LearnedAmounts, offsets: Value) -> Value:
    """(n, G, k) offsets to (n, G, J)."""
    scaled = (offsets / REACH).clip(-1.0, 1.0).with_axis(3)
    by_degree = scaled.op("Pow", np.arange(len(features._legendre), dtype=float)) @ features._legendre
    factors = (by_degree.take(amount, 2).take(powers, 2) for amount, powers in enumerate(features._powers.T))
    return math.prod(factors, start=1.0)  # type: ignore[return-value]


def rarities(usual: Histograms, offsets: Value, least_share: float) -> tuple[Value, Value]:
    """How much rarer each of the (n, G) offsets is than the commonest, and how far beyond the limit, in logarithms."""
    log_shares = (usual.shares + 1e-30).op("Log")
    place = (offsets / BIN_WIDTH + float(BINS // 2)).clip(0.0, BINS - 1.001).op("Transpose", perm=[0, 2, 1])
    left = place.to(INT)
    below, above = (log_shares.op("GatherElements", bins, axis=2) for bins in (left, left + 1))
    shares = (below + (place - left.to(DOUBLE)) * (above - below)).op("Transpose", perm=[0, 2, 1])
    rarity = log_shares.reduce("Max", False).reduce("Sum") - shares.reduce("Sum", False)
    allowed = math.log(BIN_WIDTH / least_share) + len(usual.model.mixing) - 1
    too_rare = (math.log(least_share) - shares).op("Max", 0.0).reduce("Sum", False)
    return rarity, too_rare + (rarity - allowed).op("Max", 0.0)


def best_amounts(scores: Callable[[Value], Value], usual: Histograms, box: Amounts, rounds: int) -> Value:
    """The (n, k) amounts, for `scores` that take (n, G, k) amounts to (n, G)."""
    centre = usual.centre.with_axis(1)
    reach = REACH * usual.scale.with_axis(1)
    low, high = (centre - reach).clip(box.low, box.high), (centre + reach).clip(box.low, box.high)
    middle = centre.clip(low, high)
    points, spacing = grid(box.k)
    amounts = middle + (high - middle) * np.maximum(points, 0) + (middle - low) * np.minimum(points, 0)
    best = _highest(amounts, scores(amounts))

    lines = lines_along(box.k)
    diagonal_moves: list[Value] = []
    for narrowing in narrowings(box.k, rounds):
        step = reach * (spacing * narrowing)
        amounts = middle.graph.node("Concat", best, best + step * lines, *diagonal_moves, axis=1).clip(low, high)
        tried = scores(amounts)
        if box.k > 1:
            along = tried.take(np.arange(1, 1 + len(lines)), 1).shaped(0, box.k, len(LINE))
            better = along.reduce("Max", False) > tried.take([0], 1)
            steps = better.choose(middle.graph.constant(LINE).take(along.argmax()), 0.0).with_axis(1) * step
            diagonal_moves = [best + steps * np.array([[0.5], [1.0]])]
        best = _highest(amounts, tried)
    return best.take(0, 1)


def _highest(amounts: Value, scores: Value) -> Value:
    """The (n, 1, k) amounts with the highest scores."""
    return amounts.op("GatherND", scores.argmax().with_axis(1), batch_dims=1).with_axis(1)
