"""A set of states, with their features computed once."""

from uuid import UUID

import numpy as np

from offline_linrl._arrays import Array, distinct_rows
from offline_linrl._spaces import Spaces
from offline_linrl.features._base import FeatureMap
from offline_linrl.features._designs import Design, Factor


class States:
    """(n, width) states and their (n, ΣA) action masks, if any.

    With `keep`, the states will be evaluated many times with one Gram matrix, so widths are remembered.
    """

    def __init__(
        self, rows: Array, masks: Array | None = None, features: FeatureMap | None = None, keep: bool = False
    ) -> None:
        self.rows, self.masks, self.features, self.keep = rows, masks, features, keep
        self.forget()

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
        self._design: Design | None = None
        self._width: tuple[UUID, Array] | None = None
        self._norms: Array | None = None
        self._other: States | None = None

    @property
    def cached_bytes(self) -> int:
        own = self._design.nbytes if self._design else 0
        return (
            own
            + (self._width[1].nbytes if self._width else 0)
            + (self._other.cached_bytes if self._other else 0)
        )

    def under(self, features: FeatureMap) -> "States":
        """The same states, seen through a feature map."""
        if features is self.features:
            return self
        if self._other is None or self._other.features is not features:
            self._other = States(self.rows, self.masks, features, self.keep)
        return self._other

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

    def predict_with_width(self, weights: Array, factor: Factor) -> tuple[Array, Array]:
        """φᵀw, of shape (C, n, A), and sqrt(φᵀΣ⁻¹φ), of shape (n, A)."""
        if self._width is not None and self._width[0] == factor.token:
            return self.design.predict(weights), self._width[1]
        values, width = self.design.predict_with_width(weights, factor)
        if self.keep:
            self._width = factor.token, width
        return values, width

    def unsupported(self, factor: Factor, width: Array) -> Array:
        """λφᵀΣ⁻¹φ / φᵀφ: from 0 where the data fixes the prediction to 1 where only the ridge does."""
        if self._norms is None:
            self._norms = np.maximum(self.design.norms(), np.finfo(float).tiny)
        share: Array = factor.ridge * width**2 / self._norms
        return share
