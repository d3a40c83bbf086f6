"""`Learned` features for amounts: Q(x, a) = ψ_value(x)·v + Σ_j b_j(u)·ψ_advantage(x)·w_j.

u is the amounts' offset from the usual ones at x, and the b_j are Legendre polynomials in it. So a search over amounts
reads the state's kernels once.

There are k amounts, J polynomials and m features ψ of the state. Only the larger products of a feature and a
polynomial are kept. With a constant and ψ_value they make the d features φ.
"""

import itertools
from typing import Any, NamedTuple, Self, cast

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.behavior.distributions import REACH
from offline_linrl._engine.behavior.models import Behavior, restore_behavior
from offline_linrl._runtime.cache import Memo, cached, cached_property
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


def _scaled_legendre(max_degree: int) -> Array:
    """Column j holds the coefficients of 1, u, u², … in the Legendre polynomial of degree j.

    Each is scaled to a mean square of 1 on [−1, 1], and then decays with each degree beyond the first.
    """
    count = max_degree + 1
    degrees = np.arange(count)
    decay = tuning.POLYNOMIAL_DECAY
    sizes = np.sqrt(2 * degrees + 1) * decay**degrees / decay ** np.minimum(degrees, 1)
    coefficients = [np.polynomial.legendre.leg2poly(series) for series in np.diag(sizes)]
    return np.array([np.pad(row, (0, count - len(row))) for row in coefficients]).T


class _Factors(NamedTuple):
    """For each product, the indices of its two factors."""

    feature: Array  # Of the state: the constant, or one of the advantages'.
    polynomial: Array


def _largest_products(of_states: Learned, powers: Array, sample: Array) -> Array:
    """Their `_Factors`, as (2, products). A product's size is its feature's over the sample, times its decay."""
    advantage_features = of_states._expand(sample)[:, : of_states._split]
    feature_sizes = np.sqrt(np.mean(advantage_features**2, axis=0))
    sizes = np.outer(feature_sizes, tuning.POLYNOMIAL_DECAY ** powers.sum(axis=1))
    n_kept = min(3 * FULL_SIZE, max(len(powers), of_states._rows // 3))
    kept = np.sort(np.argsort(-sizes, axis=None, kind="stable")[:n_kept])
    return np.array(np.unravel_index(kept, sizes.shape))


class LearnedAmounts(Learned):
    """φ is a constant, then the products of a state's feature and a polynomial, and then ψ_value."""

    _form = "dense"  # type: ignore[assignment]
    _restore_behavior = staticmethod(restore_behavior)
    _states: Learned  # Gives ψ.
    _logged: Behavior  # Gives the usual amounts.
    _powers: Array  # (J, k)
    _products: Array  # (2, products): the `_factors`, as files hold them.

    @classmethod
    def over(cls, of_states: Learned, spaces: Spaces, logged: Behavior, sample: Array) -> "LearnedAmounts":
        """From features that were learned for the states, and a sample of the states."""
        powers = _powers(cast(Amounts, spaces.amounts).k)
        products = _largest_products(of_states, powers, sample)
        arrays = of_states._arrays() | _amount_arrays(logged, powers, products)
        fitted: LearnedAmounts = cls(of_states.n_features, of_states.seed)._fit(spaces, arrays)
        return fitted

    def __repr__(self) -> str:
        return repr(Learned(self.n_features, self.seed))

    def _fit(self, spaces: Spaces, sample: Any, checked: bool = True) -> Any:
        """On new data it starts afresh."""
        if isinstance(sample, dict):
            return super()._fit(spaces, sample, checked)
        return Learned(self.n_features, self.seed)._fit(spaces, sample, checked)

    def _arrays(self) -> dict[str, Array]:
        return super()._arrays() | _amount_arrays(self._logged, self._powers, self._products)

    def _restore(self, arrays: dict[str, Array]) -> None:
        super()._restore(arrays)
        spaces = self._require_fitted()
        self._states = Learned()._fit(spaces, arrays)
        self._logged = self._restore_behavior(within("usual", arrays), spaces)
        self._format_version = self._logged.format_version
        self._powers = arrays["powers"]
        self._products = arrays["products"]
        self._legendre = _scaled_legendre(self._powers.max())

    @property
    def _factors(self) -> _Factors:
        return _Factors(*self._products)

    @property
    def _split(self) -> int:
        """Where ψ_value starts in φ."""
        return 1 + int(self._products.shape[1])

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        dimension = self._split + self._n_shared
        return 1, dimension, dimension

    def table(self, weights: Array) -> Array:
        """(d,) weights as (m, 1 + J) on the state's features: of the shared value, and of each polynomial."""
        factors = self._factors
        table = np.zeros((self._states._gram_shape[-1], 1 + len(self._powers)))
        table[0, 0] = weights[0]
        table[factors.feature, 1 + factors.polynomial] = weights[1 : self._split]
        table[self._states._split :, 0] = weights[self._split :]
        return table

    def _from_table(self, table: Array) -> Array:
        """The reverse of `table`: the (d,) entries that belong to a feature."""
        factors = self._factors
        of_products = table[factors.feature, 1 + factors.polynomial]
        return np.concatenate([table[:1, 0], of_products, table[self._states._split :, 0]])

    def _polynomials(self, offsets: Array) -> Array:
        """(..., k) offsets to (..., J). Each is a product of Legendre polynomials, one in each amount."""
        scaled = np.minimum(np.maximum(offsets.ravel() / REACH, -1), 1)
        monomials = np.vander(scaled, len(self._legendre), increasing=True)
        by_degree = (monomials @ self._legendre).reshape(*offsets.shape, -1)
        values: Array = by_degree[..., 0, self._powers[:, 0]]
        for amount in range(1, offsets.shape[-1]):
            values *= by_degree[..., amount, self._powers[:, amount]]
        return values

    def _for_sums(self) -> Self:
        single = super()._for_sums()
        single._states = self._states._for_sums()
        return single

    def _design(self, states: Array, keep: bool = False) -> Design:
        return _Products(self, states, keep)


def _amount_arrays(logged: Behavior, powers: Array, products: Array) -> dict[str, Array]:
    """What files hold besides the features of the states."""
    return prefixed("usual", logged.arrays()) | {"powers": powers, "products": products}


class _Products(OverAmounts):
    """The design at n states. It holds ψ as `Blocks`, whose "actions" are the 1 + J columns of the `table`."""

    def __init__(self, features: LearnedAmounts, states: Array, keep: bool) -> None:
        self.map = features
        self.dimension = features._gram_shape[-1]
        self.usual = features._logged.at(states, 0)
        self.blocks = Blocks(
            features._states._expand(states),
            n_actions=1 + len(features._powers),
            keep=keep,
            is_single=features._is_single,
        )
        self.matrix = self.blocks.matrix
        self.nbytes = self.matrix.nbytes + self.usual.nbytes
        self.memo = Memo()

    def shared(self) -> Blocks:
        """The features of the states alone."""
        return self.blocks.shared()

    def polynomials(self, states: Array, amounts: Array) -> Array:
        """The (p, J) polynomials of p states, given by their index, each with its k amounts."""
        return self.map._polynomials(self.usual.offsets(amounts[:, None], states))[:, 0]

    def spelled_out(self, states: Array, polynomials: Array) -> Array:
        """φ itself, as (p, d)."""
        factors = self.map._factors
        of_states = self.matrix[states].astype(np.float64)
        constant = of_states[:, :1]
        products = of_states[:, factors.feature] * polynomials[:, factors.polynomial]
        of_value = of_states[:, self.map._states._split :]
        return np.hstack([constant, products, of_value])

    def _features_of(self, states: Array, amounts: Array) -> Array:
        return self.spelled_out(states, self.polynomials(states, amounts))

    @cached(keep=3)  # An evaluation has three cases.
    def coefficients(self, weights: Array) -> Array:
        """At each state, the shared value and then each polynomial's coefficient: (d,) to (n, 1 + J)."""
        return np.asarray(self.blocks.predict(self.map.table(weights).T.reshape(1, -1))[0])

    def pairs(self, states: Array, actions: Array) -> Pairs:
        return _ProductPairs(self, states, self.polynomials(states, actions))

    def at(self, amounts: Array) -> Design:
        return _ProductsAt(self, amounts)


class _ProductsAt(Design):
    """At (n, G, k) amounts. Predictions go by the polynomials' coefficients. All else spells the features out."""

    def __init__(self, design: _Products, amounts: Array) -> None:
        self.design = design
        self.amounts = amounts
        self.offsets = design.usual.offsets(amounts)
        self.polynomials = design.map._polynomials(self.offsets)  # (n, G, J)
        self.nbytes = self.polynomials.nbytes + self.offsets.nbytes

    def predict(self, weights: Array) -> Array:
        return np.array([self._predict_one(row) for row in weights])

    def _predict_one(self, weights: Array) -> Array:
        coefficients = self.design.coefficients(weights)
        shared_value = coefficients[:, :1]
        advantages = (self.polynomials @ coefficients[:, 1:, None])[..., 0]
        return np.asarray(shared_value + advantages)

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
    """p states, by their index, with their (p, J) polynomials. Only the Gram matrix spells the features out."""

    def __init__(self, design: _Products, states: Array, polynomials: Array) -> None:
        self.design = design
        self.states = states
        self.polynomials = polynomials
        self.nbytes = polynomials.nbytes

    def gram(self, weights: Array) -> Array:
        gram = np.zeros((1, self.design.dimension, self.design.dimension))
        for part in slices(len(weights), 2048):
            rows = self.design.spelled_out(self.states[part], self.polynomials[part]) * np.sqrt(weights[part])[:, None]
            gram += rows.T @ rows
        return gram

    def moments(self, targets: Array) -> Array:
        return np.array([self._moments_of_one(row) for row in targets])

    def _moments_of_one(self, targets: Array) -> Array:
        """Sum y and each y·b_j by state. Their products with ψ then fill a `table`."""
        n_states = len(self.design.matrix)
        terms = [targets, *(targets * self.polynomials.T)]
        by_state = np.array([np.bincount(self.states, term, n_states) for term in terms])
        table = self.design.blocks.moments(by_state.T[None]).reshape(len(terms), -1).T
        return self.design.map._from_table(table)

    def predict(self, weights: Array) -> Array:
        return np.array([self._predict_one(row) for row in weights])

    def _predict_one(self, weights: Array) -> Array:
        coefficients = self.design.coefficients(weights)[self.states]
        shared_value = coefficients[:, 0]
        return np.asarray(shared_value + np.vecdot(self.polynomials, coefficients[:, 1:]))
