"""Distances between points, and choosing landmarks that cover the points."""

import math

import numpy as np

from offline_linrl._util import Array

CANDIDATES = 10  # The rows that are drawn for each landmark. More would reach rarer regions, in more time.


def distances(points: Array, landmarks: Array, norms: Array) -> Array:
    """As (n, m), in single precision. `norms` are the landmarks' squared lengths."""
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
        new = rng.choice(len(points), len(batch), replace=False, p=unexplained / unexplained.sum())
        nearest = distances(points[new], points, norms).min(axis=0)
        unexplained = np.minimum(unexplained, 1 - np.exp(-2 * nearest) + 1e-6)
        chosen.append(new)
    return np.concatenate(chosen)
