"""A set of states, with their features computed once."""

from typing import Any, cast

import numpy as np

from offline_linrl._runtime.cache import Memo, cached
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.arrays import distinct_rows, size_of
from offline_linrl.features._base import FeatureMap
from offline_linrl.features._designs import Design, Factor, OverAmounts
from offline_linrl.features._landmarks import Landmarks


class States:
    """(n, width) states and their (n, ΣA) action masks, if any. With `keep`, they will be read many times."""

    amounts: Any = None  # The (n, G, k) amounts that `at` made their options.

    def __init__(
        self, rows: Array, masks: Array | None = None, features: FeatureMap | None = None, keep: bool = False
    ) -> None:
        self.rows = rows
        self.masks = masks
        self.features = features
        self.keep = keep
        self.memo = Memo()
        self._design: Design | None = None
        self._other: States | None = None  # The last result of `under`,
        self._view: States | None = None  # and of `viewed_as`.

    @classmethod
    def distinct(cls, rows: Array, masks: Array | None) -> tuple["States", Array]:
        """The distinct states among rows, and each row's position among them."""
        keys = rows if masks is None else np.hstack([rows, np.packbits(masks, axis=1)])
        examples, position = distinct_rows(keys)
        if len(examples) == len(rows):
            return cls(rows, masks), np.arange(len(rows))
        return cls(rows[examples], None if masks is None else masks[examples]), position

    def __len__(self) -> int:
        return len(self.rows)

    def forget(self) -> None:
        """Drop all that can be computed again."""
        self._design = self._other = self._view = None
        self.memo.clear()

    @property
    def cached_bytes(self) -> int:
        of_view = 0 if self._view is None else self._view.rows.nbytes + self._view.cached_bytes
        of_other = 0 if self._other is None else self._other.cached_bytes
        return self.memo.nbytes + size_of(self._design) + of_view + of_other

    def under(self, features: FeatureMap) -> "States":
        """The same states, seen through a feature map."""
        if self.features is not None and features._token == self.features._token:
            return self
        if self._other is None or self._other._map()._token != features._token:
            feature_map = features._for_sums() if self.keep else features
            self._other = States(self.rows, self.masks, feature_map, self.keep)
        return self._other

    def viewed_as(self, rows: Array, masks: Array | None) -> "States":
        """The same situations, as a policy with other columns or actions sees them.

        A pooled pass asks at every step. While the view stays the same, so do its features.
        """
        view = self._view
        if view is None or not (np.array_equal(view.rows, rows) and np.array_equal(view.masks, masks)):  # type: ignore[arg-type]
            view = self._view = States(rows, masks, keep=self.keep)
        return view

    @cached()
    def without_repeats(self) -> tuple["States", Array]:
        """The distinct ones among these states, and each one's position among those."""
        distinct, position = States.distinct(self.rows, self.masks)
        distinct.keep = self.keep
        return distinct, position

    def at(self, amounts: Array) -> "States":
        """The same states, with (n, G, k) amounts as their G actions."""
        return _Options(self, amounts)

    @property
    def nbytes(self) -> int:
        return self.cached_bytes + size_of(self.amounts)

    def _map(self) -> FeatureMap:
        if self.features is None:
            raise RuntimeError("These states have no feature map.")
        return self.features

    @property
    def spaces(self) -> Spaces:
        return self._map()._require_fitted()

    @property
    def allowed(self) -> Array | None:
        """(n, A) flags of the legal (joint) actions, or None if all are."""
        return None if self.masks is None else self.spaces.allowed(self.masks)

    @property
    def design(self) -> Design:
        if self._design is None:
            self._design = self._map()._design(self.rows, self.keep)
        return self._design

    def unsupported(self, factor: Factor, width: Array) -> Array:
        """Flags of the pairs about which the data says nothing: there λφᵀΣ⁻¹φ is as large as φᵀφ."""
        flags: Array = factor.ridge * width**2 > (1 - 1e-9) * self._norms()
        return flags

    @cached()
    def _norms(self) -> Array:
        return self.design.norms()

    def predict(self, weights: Array) -> Array:
        """φᵀw at every action: (C, d) to (C, n, A)."""
        return self.design.predict(weights)


class _Options(States):
    """The result of `States.at`."""

    def __init__(self, states: States, amounts: Array) -> None:
        super().__init__(states.rows, None, states.features)
        self.amounts = amounts
        self._over_amounts = None if isinstance(states.features, Landmarks) else states.design

    @property
    def design(self) -> Design:
        if self._design is None:
            self._design = cast(OverAmounts, self._over_amounts).at(self.amounts)
        return self._design
