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
    scaled, legendre = (offsets / REACH).clip(-1.0, 1.0).with_axis(3), features._legendre
    each = scaled.op("Pow", np.arange(len(legendre), dtype=float)) @ legendre
    factors = (each.take(amount, 2).take(powers, 2) for amount, powers in enumerate(features._powers.T))
    return math.prod(factors, start=1.0)  # type: ignore[return-value]


def rarities(usual: Histograms, offsets: Value, least_share: float) -> tuple[Value, Value]:
    log_shares = (usual.shares + 1e-30).op("Log")
    place = (offsets / BIN_WIDTH + float(BINS // 2)).clip(0.0, BINS - 1.001).op("Transpose", perm=[0, 2, 1])
    left = place.to(INT)
    below, above = (log_shares.op("GatherElements", own, axis=2) for own in (left, left + 1))
    shares = (below + (place - left.to(DOUBLE)) * (above - below)).op("Transpose", perm=[0, 2, 1])
    rarity = log_shares.reduce("Max", False).reduce("Sum") - shares.reduce("Sum", False)
    allowed = math.log(BIN_WIDTH / least_share) + len(usual.model.mixing) - 1
    too_rare = (math.log(least_share) - shares).op("Max", 0.0).reduce("Sum", False)
    return rarity, too_rare + (rarity - allowed).op("Max", 0.0)


def best_amounts(scores: Callable[[Value], Value], usual: Histograms, box: Amounts, rounds: int) -> Value:
    """The (n, k) amounts, for `scores` that take (n, G, k) amounts to (n, G)."""
    middle, half, (points, spacing) = usual.centre.with_axis(1), REACH * usual.scale.with_axis(1), grid(box.k)
    low, high = (middle - half).clip(box.low, box.high), (middle + half).clip(box.low, box.high)
    middle, lines = middle.clip(low, high), lines_along(box.k)
    amounts = middle + (high - middle) * np.maximum(points, 0) + (middle - low) * np.minimum(points, 0)
    found, moves = _highest(amounts, scores(amounts)), list[Value]()
    for narrowing in narrowings(box.k, rounds):
        step = half * (spacing * narrowing)
        amounts = middle.graph.node("Concat", found, found + step * lines, *moves, axis=1).clip(low, high)
        found_scores = scores(amounts)
        if box.k > 1:
            along = found_scores.take(np.arange(1, 1 + len(lines)), 1).shaped(0, box.k, len(LINE))
            better = along.reduce("Max", False) > found_scores.take([0], 1)
            steps = better.choose(middle.graph.constant(LINE).take(along.argmax()), 0.0).with_axis(1) * step
            moves = [found + steps * np.array([[0.5], [1.0]])]
        found = _highest(amounts, found_scores)
    return found.take(0, 1)


def _highest(amounts: Value, scores: Value) -> Value:
    """As (n, 1, k)."""
    return amounts.op("GatherND", scores.argmax().with_axis(1), batch_dims=1).with_axis(1)
