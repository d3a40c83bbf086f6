"""Ridge regression of a shared value plus an advantage for each action, each shrunk by its own amount.

The features of a state are a constant, then `split − 1` for the advantages, then the rest for the shared value:

    y = ψ_shared·v + offset_a + ψ_advantage·w_a + noise

Read as Gaussian priors, the three ridges (of v, the offsets and the w_a) are chosen by marginal likelihood. All of it
needs only each action's Gram matrix and moments.
"""

from typing import NamedTuple

import numpy as np

from offline_linrl._util import Array
from offline_linrl.features._designs import Factor
from offline_linrl.solvers._ridge import factorise

_RIDGES = 10 ** np.arange(
    -2, 6.1, 0.5
)  # For features of norm about 1. Less would chase misfit; the most leaves nothing.
_START = 4, 6  # Places in that grid, of the offsets' ridge and the advantages'.
_INTERCEPT = 100.0  # The constant's size in the shared value, which leaves it all but unshrunk.


class Solution(NamedTuple):
    weights: Array  # (C, A·m): each action's block holds its offset, its advantage and the shared value.
    noise: Array  # (C,): the residual standard deviation.
    factor: Factor  # Of the offsets and advantages, with their ridges. It covers the first `split` features.
    place: tuple[int, int]  # Where the search ended.
    ridges: tuple[float, float]  # Of the advantages, and of the shared value.


class _Eliminated(NamedTuple):
    """The shared value's problem, once the advantages are solved for at one pair of ridges."""

    factor: Factor
    coupling: Array
    values: Array
    vectors: Array
    log_determinant: Array  # For each ridge of the shared value.


class SharedRidge:
    """For one (A, m, m) Gram matrix. Its factorisations serve any number of targets."""

    def __init__(self, gram: Array, split: int) -> None:
        self.gram, self.split, self.rows = gram, split, float(gram[:, 0, 0].sum())
        self.shared = np.r_[0, split : gram.shape[-1]]
        self.scale = np.where(self.shared == 0, _INTERCEPT, 1.0)
        self.shared_gram = gram.sum(axis=0)[np.ix_(self.shared, self.shared)] * np.outer(self.scale, self.scale)
        self.cross = gram[:, :split][:, :, self.shared] * self.scale
        self._known: dict[tuple[int, int], _Eliminated] = {}

    def _eliminated(self, place: tuple[int, int]) -> _Eliminated:
        if place not in self._known:
            k, ridge = self.split, _RIDGES[place[1]]
            own = self.gram[:, :k, :k].copy()
            own[:, 0, 0] += _RIDGES[place[0]] - ridge
            factor = factorise(own, ridge)
            coupling = (factor.whitener @ self.cross).reshape(-1, len(self.shared))
            values, vectors = np.linalg.eigh(self.shared_gram - coupling.T @ coupling)
            values, diagonal = np.maximum(values, 0), np.abs(np.diagonal(factor.whitener, axis1=1, axis2=2))
            prior = len(own) * (np.log(_RIDGES[place[0]]) + (k - 1) * np.log(ridge))
            determinant = np.log1p(values / _RIDGES[:, None]).sum(axis=1) - 2 * np.log(diagonal).sum() - prior
            self._known[place] = _Eliminated(factor, coupling, values, vectors, determinant)
        return self._known[place]

    def solve(self, moments: Array, squares: Array, start: tuple[int, int] | None = None) -> Solution:
        """From the (C, A·m) moments of C centred targets and their (C,) sums of squares. They share their ridges."""
        blocks = moments.reshape(len(moments), len(self.gram), -1)
        own, shared = blocks[..., : self.split].swapaxes(0, 1), blocks.sum(axis=1)[:, self.shared] * self.scale
        tried: dict[tuple[int, int], tuple[float, Array, Array, Array, float]] = {}

        def loss(place: tuple[int, int]) -> float:
            """Minus twice the log marginal likelihood, at the shared value's best ridge."""
            if place not in tried:
                part = self._eliminated(place)
                white = (own @ part.factor.whitener.mT).swapaxes(0, 1).reshape(len(moments), -1)
                projected = (shared - white @ part.coupling) @ part.vectors
                inverse = 1 / (part.values + _RIDGES[:, None])
                left = squares - np.vecdot(white, white) - inverse @ (projected**2).T
                left = np.maximum(left, 1e-9 * squares + 1e-200)
                losses = self.rows * np.log(left).mean(axis=1) + part.log_determinant
                best = int(losses.argmin())
                tried[place] = (
                    losses[best],
                    white,
                    (projected * inverse[best]) @ part.vectors.T,
                    left[best],
                    _RIDGES[best],
                )
            return tried[place][0]

        place, before = start or _START, None
        while place != before:  # Downhill, one ridge at a time. Next to no gain ends a run along a flat stretch.
            before = place
            for down, across in ((0, 1), (0, -1), (2, 0), (-2, 0)):
                while max(step := (place[0] + down, place[1] + across)) < len(_RIDGES) and min(step) >= 0:
                    if loss(step) > loss(place) - 0.05:
                        break
                    place = step
        (_, white, value, left, ridge), part = tried[place], self._eliminated(place)
        weights = np.zeros_like(blocks)
        rest = (white - value @ part.coupling.T).reshape(len(moments), len(self.gram), -1).swapaxes(0, 1)
        weights[..., : self.split] = (rest @ part.factor.whitener).swapaxes(0, 1)
        weights[..., self.shared] += (value * self.scale)[:, None]
        return Solution(
            weights.reshape(moments.shape), np.sqrt(left / self.rows), part.factor, place, (part.factor.ridge, ridge)
        )
