"""Distances between points, and choosing landmarks that cover the points.

Both functions for distances use ‖x − y‖² = ‖x‖² − 2x·y + ‖y‖², which rounding can make slightly negative. They round
differently, so one cannot stand in for the other without changing what fitted features give.
"""

import math

import numpy as np

from offline_linrl._util import Array

CANDIDATES = 10  # The rows that are drawn for each landmark. More would reach rarer regions, in more time.


def double_distances(points: Array, landmarks: Array, norms: Array) -> Array:
    """As (n, m), in double precision, for the Matérn kernel. `norms` are the landmarks' squared lengths."""
    squares: Array = points @ landmarks.T
    squares *= -2
    squares += norms
    squares += np.vecdot(points, points)[:, None]
    return np.sqrt(np.maximum(squares, 0, out=squares), out=squares)


def single_distances(points: Array, landmarks: Array, norms: Array) -> Array:
    """The same in single precision, for the Laplace kernel and for choosing landmarks."""
    squares = (-2 * points) @ landmarks.T
    squares += norms
    squares += np.vecdot(points, points)[:, None]
    rounded: Array = np.abs(squares, dtype=np.float32)
    return np.sqrt(rounded, out=rounded)


def usual_distance(points: Array) -> float:
    """The root mean square distance between two of the points, or 1 if all are the same."""
    return math.sqrt(2 * points.var(axis=0).sum()) or 1.0


def far_apart(points: Array, count: int, rng: np.random.Generator) -> Array:
    """The indices of up to so many points. Each is drawn where the earlier ones explain little.

    An even draw would spend them where the log idles. The best states are often rare, like a pendulum's upright ones.
    """
    if count >= len(points):
        return np.arange(len(points))
    points = (points / usual_distance(points)).astype(np.float32)
    norms = np.vecdot(points, points)
    unexplained = np.ones(len(points))
    chosen = []
    for batch in np.array_split(np.arange(count), math.isqrt(count)):
        drawn = rng.choice(len(points), len(batch), replace=False, p=unexplained / unexplained.sum())
        nearest = single_distances(points[drawn], points, norms).min(axis=0)
        unexplained = np.minimum(unexplained, 1 - np.exp(-2 * nearest) + 1e-6)
        chosen.append(drawn)
    return np.concatenate(chosen)
