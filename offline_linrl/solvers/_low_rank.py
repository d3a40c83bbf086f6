"""Σ = Σ weight·φφᵀ + λI without its matrix, for a step that has fewer rows than features.

Outside the span of the rows, Σ is λI. So on a board, where an action has hundreds of features and was played a few
times at each step, a basis of that span and a small factor on it say all that there is to say.
"""

from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from offline_linrl._util import Array
from offline_linrl._util.arrays import narrowed
from offline_linrl.features import FeatureMap
from offline_linrl.features._designs import Blocks, Factor
from offline_linrl.solvers._ridge import factorise


class Support(NamedTuple):
    """The p state-action pairs of a step, with the total weight of each one's rows. With λ, they determine Σ."""

    states: Array  # (p, width)
    actions: Array  # (p,)
    weights: Array  # (p,)


@dataclass(frozen=True)
class SupportSum:
    """Takes the place of a Gram matrix in a sum over blocks of rows. `features` is the (p, m) ψ of the states."""

    support: Support
    features: Array

    @classmethod
    def of(cls, support: Support, features: FeatureMap) -> "SupportSum":
        if not len(support.states):
            return cls(support, np.zeros((0, features._gram_shape[-1])))
        return cls(support, cast(Blocks, features._design(support.states)).matrix)

    def __add__(self, other: "SupportSum") -> "SupportSum":
        columns = map(np.concatenate, zip(self.support, other.support, strict=True))
        return SupportSum(Support(*columns), np.concatenate([self.features, other.features]))


class _ActionBlock(NamedTuple):
    """One action's block of Σ: Σ⁻¹ = QᵀWᵀWQ + (I − QᵀQ)/λ, for an orthonormal (r, m) basis Q of its rows."""

    basis: Array | None  # Q, or None for the identity.
    whitener: Array  # W, of shape (r, r).

    @classmethod
    def of(cls, rows: Array, ridge: float) -> "_ActionBlock":
        basis = None
        if len(rows) < rows.shape[1]:
            columns, triangle = np.linalg.qr(rows.T)
            basis = np.ascontiguousarray(columns.T)
            rows = triangle.T
        return cls(basis, factorise((rows.T @ rows)[None], ridge).whitener[0])

    def squared_widths(self, features: Array, ridge: float) -> Array:
        """φᵀΣ⁻¹φ for (n, m) features."""
        inside = features if self.basis is None else features @ self.basis.T
        white = inside @ self.whitener.T
        squares: Array = np.vecdot(white, white)
        if self.basis is None:
            return squares
        outside = features - inside @ self.basis
        return np.asarray(squares + np.vecdot(outside, outside) / ridge)

    def solve(self, moments: Array, ridge: float) -> Array:
        """Σ⁻¹b for (C, m) moments."""
        if self.basis is None:
            return np.asarray(moments @ self.whitener.T @ self.whitener)
        inside = moments @ self.basis.T
        outside = moments - inside @ self.basis
        outside -= outside @ self.basis.T @ self.basis  # Or a small λ would magnify the first projection's rounding.
        return np.asarray(inside @ self.whitener.T @ self.whitener @ self.basis + outside / ridge)


class LowRankFactor(Factor):
    """Σ for features with a block for each action. An action that has no rows takes no room."""

    def __init__(self, total: SupportSum, n_actions: int, ridge: float) -> None:
        super(Factor, self).__init__()
        object.__setattr__(self, "ridge", ridge)
        states, actions, weights = total.support
        rows = total.features * np.sqrt(weights, dtype=np.float64)[:, None]
        self.support = Support(narrowed(states), actions, weights)
        self._n_actions = n_actions
        self._size = rows.shape[1]
        self._blocks = {action: _ActionBlock.of(rows[actions == action], ridge) for action in set(actions.tolist())}

    def __repr__(self) -> str:
        return f"LowRankFactor({len(self.support.actions):,} pairs, ridge={self.ridge:g})"

    @property
    def shape(self) -> tuple[int, ...]:
        return self._n_actions, self._size, self._size

    @property
    def whitener(self) -> Array:
        """The full matrices, made anew at each call."""
        matrices = np.tile(np.eye(self._size) / np.sqrt(self.ridge), (self._n_actions, 1, 1))
        for action, (basis, whitener) in self._blocks.items():
            if basis is not None:
                root = np.vstack([whitener @ basis, (np.eye(self._size) - basis.T @ basis) / np.sqrt(self.ridge)])
                whitener = np.linalg.qr(root[:, ::-1]).R[::-1, ::-1]
            matrices[action] = whitener
        return matrices

    def solve(self, moments: Array) -> Array:
        by_action = moments.reshape(len(moments), self._n_actions, self._size)
        solved = by_action / self.ridge
        for action, block in self._blocks.items():
            solved[:, action] = block.solve(by_action[:, action], self.ridge)
        return solved.reshape(moments.shape)

    def widths(self, features: Array) -> Array:
        squares = np.tile(np.vecdot(features, features) / self.ridge, (self._n_actions, 1))
        for action, block in self._blocks.items():
            squares[action] = block.squared_widths(features, self.ridge)
        return np.asarray(np.sqrt(squares))
