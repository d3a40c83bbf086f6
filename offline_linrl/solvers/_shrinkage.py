"""Ridge regression of a shared value plus an advantage for each action, each shrunk separately.

The features of a state are a constant, then `split − 1` for the advantages, then the rest for the shared value:

    y = ψ_shared·v + offset_a + ψ_advantage·w_a + noise

Read as Gaussian priors, the three ridges (of v, the offsets and the w_a) are chosen by marginal likelihood. All of it
needs only each action's Gram matrix and moments.
"""

from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from offline_linrl._util import Array
from offline_linrl.features._designs import Factor
from offline_linrl.features._learned import Ridges
from offline_linrl.features._tuning import LEAST_RIDGE
from offline_linrl.solvers._ridge import RIDGE_GRID, factorise


class Solution(NamedTuple):
    weights: Array  # (C, A·m): each action's block holds its offset, its advantage and the shared value.
    noise: Array  # (C,): the residual standard deviation.
    factor: Factor  # Of the offsets and advantages, with their ridges. It covers the first `split` features.
    ridges: Ridges


class _Place(NamedTuple):
    """Two of the ridges, by their indices in the grid. For each such pair, all ridges of the shared value are tried."""

    offsets: int
    advantages: int

    def neighbour(self, move: "_Place") -> "_Place | None":
        """None beyond the grid."""
        moved = _Place(self.offsets + move.offsets, self.advantages + move.advantages)
        return moved if min(moved) >= 0 and max(moved) < len(RIDGE_GRID) else None


def _descend(deviance: Callable[[_Place], float], place: _Place) -> _Place:
    """Go downhill from the place, one ridge at a time. Next to no gain ends a run along a flat stretch."""
    moves = _Place(0, 2), _Place(0, -2), _Place(4, 0), _Place(-4, 0)
    previous = None
    while place != previous:
        previous = place
        for move in moves:
            neighbour = place.neighbour(move)
            while neighbour is not None and deviance(neighbour) < deviance(place) - 0.05:
                place = neighbour
                neighbour = place.neighbour(move)
    return place


class _SchurComplement(NamedTuple):
    """The shared value's problem, once the offsets and advantages are solved for at one pair of ridges."""

    factor: Factor  # Of the offsets and advantages.
    coupling: Array  # Their whitened products with the shared value's features.
    eigenvalues: Array
    eigenvectors: Array
    log_determinants: Array  # Of the whole problem, for each ridge of the shared value.


class _Evidence(NamedTuple):
    """For some targets at one place, with the shared value's best ridge."""

    deviance: float  # Minus twice the log marginal likelihood.
    whitened_moments: Array  # Of the offsets and advantages.
    value_weights: Array
    value_ridge: float
    residual_squares: Array


class SharedRidge:
    """For one (A, m, m) Gram matrix. Its factorisations serve any number of targets."""

    def __init__(self, gram: Array, split: int) -> None:
        self.gram = gram
        self.split = split
        self.rows = float(gram[:, 0, 0].sum())
        self.shared = np.r_[0, split : gram.shape[-1]]  # The places of the shared value's features.
        self.scale = np.where(self.shared == 0, 1 / LEAST_RIDGE, 1.0)  # The constant is all but unshrunk.
        self.shared_gram = gram.sum(axis=0)[np.ix_(self.shared, self.shared)] * np.outer(self.scale, self.scale)
        self.cross_gram = gram[:, :split][:, :, self.shared] * self.scale
        self._complements: dict[_Place, _SchurComplement] = {}

    def solve(self, moments: Array, squares: Array, start: Ridges) -> Solution:
        """From the (C, A·m) moments of C centred targets and their (C,) sums of squares. They share their ridges.

        The search for those begins at the `start`.
        """
        by_action = moments.reshape(len(moments), len(self.gram), -1)

        @cache
        def evidence_at(place: _Place) -> _Evidence:
            return self._evidence(self._complement(place), by_action, squares)

        start_place = _Place(*RIDGE_GRID.searchsorted([start.offsets, start.advantages]).tolist())
        place = _descend(lambda place: evidence_at(place).deviance, start_place)
        evidence = evidence_at(place)
        complement = self._complement(place)
        return Solution(
            weights=self._weights(evidence, complement).reshape(moments.shape),
            noise=np.sqrt(evidence.residual_squares / self.rows),
            factor=complement.factor,
            ridges=Ridges(RIDGE_GRID[place.offsets], RIDGE_GRID[place.advantages], evidence.value_ridge),
        )

    def _complement(self, place: _Place) -> _SchurComplement:
        if place not in self._complements:
            self._complements[place] = self._eliminate(RIDGE_GRID[place.offsets], RIDGE_GRID[place.advantages])
        return self._complements[place]

    def _eliminate(self, offset_ridge: float, advantage_ridge: float) -> _SchurComplement:
        advantage_gram = self.gram[:, : self.split, : self.split].copy()
        advantage_gram[:, 0, 0] += offset_ridge - advantage_ridge
        factor = factorise(advantage_gram, advantage_ridge)
        coupling = (factor.whitener @ self.cross_gram).reshape(-1, len(self.shared))
        eigenvalues, eigenvectors = np.linalg.eigh(self.shared_gram - coupling.T @ coupling)
        eigenvalues = np.maximum(eigenvalues, 0)

        of_posterior = -2 * np.log(np.abs(np.diagonal(factor.whitener, axis1=1, axis2=2))).sum()
        of_prior = len(self.gram) * (np.log(offset_ridge) + (self.split - 1) * np.log(advantage_ridge))
        of_value = np.log1p(eigenvalues / RIDGE_GRID[:, None]).sum(axis=1)
        log_determinants = of_value + of_posterior - of_prior
        return _SchurComplement(factor, coupling, eigenvalues, eigenvectors, log_determinants)

    def _evidence(self, complement: _SchurComplement, moments: Array, squares: Array) -> _Evidence:
        """From (C, A, m) moments."""
        advantage_moments = moments[..., : self.split].swapaxes(0, 1)
        whitened = (advantage_moments @ complement.factor.whitener.mT).swapaxes(0, 1).reshape(len(moments), -1)
        value_moments = moments.sum(axis=1)[:, self.shared] * self.scale
        projected = (value_moments - whitened @ complement.coupling) @ complement.eigenvectors
        inverses = 1 / (complement.eigenvalues + RIDGE_GRID[:, None])

        residual_squares = squares - np.vecdot(whitened, whitened) - inverses @ (projected**2).T
        residual_squares = np.maximum(residual_squares, 1e-9 * squares + 1e-200)
        deviances = self.rows * np.log(residual_squares).mean(axis=1) + complement.log_determinants
        best = int(deviances.argmin())
        value_weights = (projected * inverses[best]) @ complement.eigenvectors.T
        return _Evidence(
            deviance=deviances[best],
            whitened_moments=whitened,
            value_weights=value_weights,
            value_ridge=RIDGE_GRID[best],
            residual_squares=residual_squares[best],
        )

    def _weights(self, evidence: _Evidence, complement: _SchurComplement) -> Array:
        """As (C, A, m)."""
        n_targets = len(evidence.value_weights)
        n_actions = len(self.gram)
        beyond_the_value = evidence.whitened_moments - evidence.value_weights @ complement.coupling.T
        by_action = beyond_the_value.reshape(n_targets, n_actions, -1).swapaxes(0, 1)
        weights = np.zeros((n_targets, n_actions, self.gram.shape[-1]))
        weights[..., : self.split] = (by_action @ complement.factor.whitener).swapaxes(0, 1)
        weights[..., self.shared] += (evidence.value_weights * self.scale)[:, None]
        return weights
