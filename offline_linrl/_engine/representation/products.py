"""`Learned` features for amounts: Q(x, a) = ψ_value(x)·v + Σ_j b_j(u)·ψ_advantage(x)·w_j.

u is the amounts' offset from the usual ones at x, and the b_j are Legendre polynomials in it. So a search over amounts
reads the state's kernels once.
"""

import itertools
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.behavior.distributions import REACH
from offline_linrl._engine.behavior.models import Behavior, restore_behavior
from offline_linrl._runtime.cache import Memo, cached
from offline_linrl._runtime.threads import slices
from offline_linrl._spaces import Amounts, Spaces
from offline_linrl._util import Array
from offline_linrl._util.arrays import prefixed, within
from offline_linrl.features._designs import Blocks, Design, Factor, OverAmounts, Pairs
from offline_linrl.features._learned import FULL_SIZE, Learned


def _powers(k: int) -> Array:
    """The (J, k) degrees of each polynomial in each amount.

    More amounts than are searched get a slope and a curvature each, and no products with each other.
    """
    if k not in tuning.POLYNOMIAL_DEGREES:
        return np.vstack([np.eye(k, dtype=np.int64), 2 * np.eye(k, dtype=np.int64)])
    degree = tuning.POLYNOMIAL_DEGREES[k]
    return np.array([powers for powers in itertools.product(range(degree + 1), repeat=k) if 0 < sum(powers) <= degree])


class LearnedAmounts(Learned):
    """The features are a constant, the `_products` (pairs of a state's feature and a polynomial), and ψ_value."""

    _form = "dense"  # type: ignore[assignment]
    _restore_behavior = staticmethod(restore_behavior)
    _logged: Behavior
    _powers: Array  # (J, k)
    _products: Array  # (2, products)

    @classmethod
    def over(cls, states: Learned, spaces: Spaces, logged: Behavior, sample: Array) -> "LearnedAmounts":
        """From features that were learned for the states, and some states."""
        powers = _powers(cast(Amounts, spaces.amounts).k)
        sizes = np.outer(
            np.sqrt(np.mean(states._expand(sample)[:, : states._split] ** 2, axis=0)),
            tuning.POLYNOMIAL_DECAY ** powers.sum(axis=1),
        )
        kept = np.sort(
            np.argsort(-sizes, axis=None, kind="stable")[: min(3 * FULL_SIZE, max(len(powers), states._rows // 3))]
        )
        arrays = {"powers": powers, "products": np.array(np.unravel_index(kept, sizes.shape))}
        return cls(states.n_features, states.seed)._fit(  # type: ignore[no-any-return]
            spaces, states._arrays() | prefixed("usual", logged.arrays()) | arrays
        )

    def __repr__(self) -> str:
        return repr(Learned(self.n_features, self.seed))

    def _fit(self, spaces: Spaces, sample: Any, checked: bool = True) -> Any:
        """On new data it starts afresh."""
        own: Any = super() if isinstance(sample, dict) else Learned(self.n_features, self.seed)
        return own._fit(spaces, sample, checked)

    def _arrays(self) -> dict[str, Array]:
        return (
            super()._arrays()
            | prefixed("usual", self._logged.arrays())
            | {"powers": self._powers, "products": self._products}
        )

    def _restore(self, arrays: dict[str, Array]) -> None:
        super()._restore(arrays)
        self._states = Learned()._fit(self._require_fitted(), arrays)
        self._logged = self._restore_behavior(within("usual", arrays), self._require_fitted())
        self._powers, self._products = arrays["powers"], arrays["products"]
        self._format_version = self._logged.format_version
        top = self._powers.max() + 1
        sizes = (
            np.sqrt(2 * np.arange(top) + 1)
            * tuning.POLYNOMIAL_DECAY ** np.arange(top)
            / tuning.POLYNOMIAL_DECAY ** (np.arange(top) > 0)
        )
        self._legendre = np.array(
            [np.pad(np.polynomial.legendre.leg2poly(row), (0, top))[:top] for row in np.diag(sizes)]
        ).T

    @property
    def _split(self) -> int:
        return 1 + int(self._products.shape[1])

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        return 1, self._split + self._n_shared, self._split + self._n_shared

    def table(self, weights: Array) -> Array:
        """(d,) weights as (m, 1 + J) on the state's features: of the shared value, and of each polynomial."""
        table, (first, second) = np.zeros((self._states._gram_shape[-1], 1 + len(self._powers))), self._products
        table[0, 0] = weights[0]
        table[first, 1 + second] = weights[1 : self._split]
        table[self._states._split :, 0] = weights[self._split :]
        return table

    def _polynomials(self, offsets: Array) -> Array:
        """(..., k) offsets to (..., J)."""
        scaled = np.minimum(np.maximum(offsets.ravel() / REACH, -1), 1)
        each = (np.vander(scaled, len(self._legendre), increasing=True) @ self._legendre).reshape(*offsets.shape, -1)
        values: Array = each[..., 0, self._powers[:, 0]]
        for amount in range(1, offsets.shape[-1]):
            values *= each[..., amount, self._powers[:, amount]]
        return values

    def _for_sums(self) -> Self:
        single = super()._for_sums()
        single._states = self._states._for_sums()
        return single

    def _design(self, states: Array, keep: bool = False) -> Design:
        return _Products(self, states, keep)


class _Products(OverAmounts):
    def __init__(self, features: LearnedAmounts, states: Array, keep: bool) -> None:
        self.map, self.dimension, self.usual = features, features._gram_shape[-1], features._logged.at(states, 0)
        self.blocks = Blocks(features._states._expand(states), 1 + len(features._powers), keep, features._is_single)
        self.matrix, self.split = self.blocks.matrix, features._states._split
        self.nbytes = self.matrix.nbytes + self.usual.nbytes
        self.memo = Memo()

    def shared(self) -> Blocks:
        """The features of the states alone."""
        return self.blocks.shared()

    def polynomials(self, states: Any, amounts: Array) -> Array:
        return self.map._polynomials(self.usual.offsets(amounts, states))

    def spelled_out(self, states: Array, polynomials: Array) -> Array:
        own, (first, second) = self.matrix[states].astype(np.float64), self.map._products
        return np.hstack([own[:, :1], own[:, first] * polynomials[:, second], own[:, self.split :]])

    def _of(self, states: Array, amounts: Array) -> Array:
        return self.spelled_out(states, self.polynomials(states, amounts[:, None])[:, 0])

    @cached(keep=3)  # An evaluation has three cases.
    def coefficients(self, weights: Array) -> Array:
        """At each state, the shared value and then each polynomial's coefficient: (d,) to (n, 1 + J)."""
        return np.asarray(self.blocks.predict(self.map.table(weights).T.reshape(1, -1))[0])

    def pairs(self, states: Array, actions: Array) -> Pairs:
        return _ProductPairs(self, states, self.polynomials(states, actions[:, None])[:, 0])

    def at(self, amounts: Array) -> Design:
        return _ProductsAt(self, amounts)


class _ProductsAt(Design):
    """Predictions go by the polynomials' coefficients. All else spells the features out."""

    def __init__(self, design: _Products, amounts: Array) -> None:
        self.design, self.amounts, self.offsets = design, amounts, design.usual.offsets(amounts)
        self.polynomials = design.map._polynomials(self.offsets)
        self.nbytes = self.polynomials.nbytes + self.offsets.nbytes

    def predict(self, weights: Array) -> Array:
        each = map(self.design.coefficients, weights)
        return np.array([own[:, :1] + (self.polynomials @ own[:, 1:, None])[..., 0] for own in each])

    @cached_property
    def _dense(self) -> Design:
        return OverAmounts.at(self.design, self.amounts)

    def pairs(self, states: Array, actions: Array) -> Pairs:
        return self._dense.pairs(states, actions)

    def moments(self, targets: Array) -> Array:
        return self._dense.moments(targets)

    def width(self, factor: Factor) -> Array:
        return self._dense.width(factor)

    def norms(self) -> Array:
        return self._dense.norms()


class _ProductPairs(Pairs):
    def __init__(self, design: _Products, states: Array, polynomials: Array) -> None:
        self.design, self.states, self.polynomials, self.nbytes = design, states, polynomials, polynomials.nbytes

    def gram(self, weights: Array) -> Array:
        gram = np.zeros((1, self.design.dimension, self.design.dimension))
        for part in slices(len(weights), 2048):
            rows = self.design.spelled_out(self.states[part], self.polynomials[part]) * np.sqrt(weights[part])[:, None]
            gram += rows.T @ rows
        return gram

    def moments(self, targets: Array) -> Array:
        design, (first, second), found = self.design, self.design.map._products, []
        for own in targets:
            spread = np.array(
                [np.bincount(self.states, column, len(design.matrix)) for column in (own, *(own * self.polynomials.T))]
            )
            table = design.blocks.moments(spread.T[None]).reshape(len(spread), -1).T
            found.append(np.concatenate([table[:1, 0], table[first, 1 + second], table[design.split :, 0]]))
        return np.array(found)

    def predict(self, weights: Array) -> Array:
        each = (self.design.coefficients(own)[self.states] for own in weights)
        return np.array([own[:, 0] + np.vecdot(self.polynomials, own[:, 1:]) for own in each])
