"""The radius β of each algorithm: its order, and the value that its proof supports.

In the formulas K counts episodes and δ is the probability of failure. docs/algorithms.md derives them.
"""

from math import log, log1p, sqrt
from typing import NamedTuple


class Sizes(NamedTuple):
    d: int
    horizon: int
    episodes: int
    ridge: float
    delta: float


class Radius(NamedTuple):
    order: float  # What a numeric `bonus_scale` multiplies.
    theory: float


def uniform(sizes: Sizes) -> Radius:
    """PEVI: the Hoeffding bound, uniformly over an ε-cover of the value functions."""
    d, h, k, ridge, delta = sizes
    epsilon = h * sqrt(ridge) / k
    weights_cover = d * log1p(4 * h * sqrt(k * d / ridge) / epsilon)
    beta = float(d * h)
    for _ in range(20):  # The cover's size depends on β, through a logarithm.
        cover = weights_cover + d**2 * log1p(8 * sqrt(d) * beta**2 / (epsilon**2 * ridge))
        beta = h * sqrt(ridge * d) + h * sqrt(2 * (2 * (log(h / delta) + cover) + d * log1p(k / ridge)) + 8)
    return Radius(d * h, beta)


def advantage(sizes: Sizes) -> Radius:
    """LinPEVI-ADV: the Hoeffding bound for the one function V*."""
    d, h, k, _, delta = sizes
    return Radius(sqrt(d) * h, 4 * sqrt(d) * h * sqrt(log(2 * h**2 * k / delta)))


def finite(sizes: Sizes, n_vectors: int) -> Radius:
    """LinPEVI-ADV with M distinct feature vectors: a union bound over them."""
    order = sizes.horizon * sqrt(log(2 * sizes.horizon**2 * n_vectors / sizes.delta))
    return Radius(order, 2 * order + sizes.horizon * sqrt(sizes.ridge * sizes.d))


def bernstein(sizes: Sizes) -> Radius:
    """LinPEVI-ADV+ and VAPVI: the Bernstein bound, for noise of variance 1 and size H."""
    d, h, k, ridge, delta = sizes
    confidence = log(4 * k**2 * h / delta)
    noise = 8 * sqrt(d * log1p(k / (ridge * d)) * confidence) + 4 * h * confidence
    return Radius(sqrt(d), noise + h * sqrt(ridge * d))
