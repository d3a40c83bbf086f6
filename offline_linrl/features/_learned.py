"""Features that are fitted to the log."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, Self
from uuid import uuid4

import numpy as np

from offline_linrl._runtime import threads
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, checks
from offline_linrl._util.arrays import prefixed, within
from offline_linrl.features._base import FeatureMap, Sample
from offline_linrl.features._boxes import NO_BOXES, Boxes, weights_for
from offline_linrl.features._designs import Blocks, Design
from offline_linrl.features._inputs import Inputs
from offline_linrl.features._kernel import Kernel, Metric

PARTS = "advantage", "value"
ADVANTAGE, VALUE = range(len(PARTS))

_SIZE = 200  # Of each kernel, by default.
_FEWEST_LANDMARKS = 100
_GRAM_FLOATS = 1_000_000  # With many actions the kernels shrink, so that a step's Gram matrices stay within this.
_CACHED_ROWS = 512  # Kernel values are made in pieces that stay in the processor's cache.


class Learned(FeatureMap):
    """Kernel features under metrics learned from the log, so that columns that do not matter fade out.

    There are two sets, each with its own metric: one for the value that all actions share, and one for their
    advantages. Numbers and categories enter together. Ids, constant columns and outliers do no harm. With
    amounts as actions, the advantages' features are multiplied by polynomials in the amounts.

    Parameters
    ----------
    n_features : int, optional
        The most features in each set. By default 200, or fewer if rows are few, actions many or episodes long.
    seed : int
        Fixes the landmarks.
    """

    _form, _approximate, _learns_metric, _format_version = "block", True, True, 2
    _takes_amounts = _reads_encoded = True
    _kernels: list[Kernel]  # Of the advantages, and of the shared value.
    _boxes: Sequence[Boxes] = NO_BOXES, NO_BOXES  # The leaves that stand beside each,
    _leaf_shares: Array = np.zeros(2)  # and their weight against it.
    _ignored: Sequence[int] = ()  # Columns of the states that are no inputs.

    def __init__(self, n_features: int | None = None, seed: int = 0) -> None:
        self.n_features = None if n_features is None else checks.integer("n_features", n_features, 2, 2000)
        self.seed = checks.integer("seed", seed, 0)

    @property
    def columns_(self) -> dict[str, dict[str, float]]:
        """For "value" and "advantage": each column's share of the fit, if at least 1%, largest first."""
        names, columns, found = self._require_fitted().codec.names, self._inputs.columns, {}
        for part, kernel, boxes, share in zip(PARTS, self._kernels, self._boxes, self._leaf_shares, strict=True):
            smooth = np.bincount(columns, kernel.weights**2, len(names)) * (kernel.size > 0)
            by_condition = np.abs(boxes.signs) * boxes.heights[:, None] ** 2
            sharp = np.bincount(columns[boxes.inputs.ravel()], by_condition.ravel(), len(names))
            shares = (1 - share) * smooth / (smooth.sum() or 1) + share * sharp / (sharp.sum() or 1)
            found[part] = {names[i]: round(float(shares[i]), 3) for i in np.argsort(-shares) if shares[i] >= 0.01}
        return found

    @property
    def leaves_(self) -> dict[str, int]:
        """For "value" and "advantage": the number of leaves, if there are any."""
        return {part: boxes.size for part, boxes in zip(PARTS, self._boxes, strict=True) if boxes.size}

    def _ids(self) -> Array:
        return self._inputs.ids(self._require_fitted().codec)

    def _settings(self) -> dict[str, Any]:
        return {"n_features": self.n_features, "seed": self.seed}

    @classmethod
    def _ignoring(cls, columns: Sequence[int]) -> Self:
        features = cls()
        features._ignored = columns
        return features

    def _unfitted(self) -> Self:
        fresh = type(self)(self.n_features, self.seed)
        fresh._ignored = self._ignored
        return fresh

    def _learn(self, spaces: Spaces, sample: Sample) -> None:
        """Start from even metrics. The engine then learns them, since that takes a backward pass."""
        states, self._rows = sample.states().copy(), sample.size
        states[:, list(self._ignored)] = 0  # A constant column gives no input.
        self._boxes, self._leaf_shares = Learned._boxes, Learned._leaf_shares
        self._inputs = Inputs.fitted(spaces.codec, states)
        order = np.random.default_rng(self.seed).permutation(len(states))
        self._landmarks = self._inputs(states[order[: 2 * max(self.n_features or 0, _SIZE)]])
        even = Metric.diagonal(np.ones(self._landmarks.shape[1]))
        self._kernels = self._with_metrics(even, even, 40)._kernels
        self._ridges: Any = (0, 0)

    def _with_metrics(self, advantage: Metric, value: Metric | None, most: int | None, ridges: Any = (0, 0)) -> Self:
        """A copy under these metrics, for about these ridges, with at most so many features in each set.

        With no metric for the value, it has no set.
        """
        n_actions, own = self._require_fitted().n_actions, copy.copy(self)
        room = min(_SIZE, max(12, math.isqrt(_GRAM_FLOATS // n_actions) // 2 if n_actions > 25 else _SIZE))
        own._kernels, own._ridges = [], ridges
        for metric, rows, ridge in zip((advantage, value), (self._rows / n_actions, self._rows), ridges, strict=True):
            size = int(min(self.n_features or min(room, max(8, rows // 3)), most or math.inf)) * (metric is not None)
            landmarks = self._landmarks[: max(2 * size, _FEWEST_LANDMARKS) if size else 1]
            own._kernels.append(Kernel.fitted(landmarks, metric or advantage, size, ridge / rows))
        own._token, own._gram_shape = uuid4(), own._shape(self._require_fitted())
        return own

    def _with_leaves(self, boxes: Sequence[Boxes], shares: Array) -> Self:
        """A copy with these leaves in each set, whose kernel keeps the rest of the weight."""
        joined = copy.copy(self)
        joined._kernels = [
            kernel.times(weights_for(share).kernel) for kernel, share in zip(self._kernels, shares, strict=True)
        ]
        joined._boxes = [leaves.times(weights_for(share).leaves) for leaves, share in zip(boxes, shares, strict=True)]
        joined._leaf_shares = shares
        joined._token, joined._gram_shape = uuid4(), joined._shape(self._require_fitted())
        return joined

    @property
    def _split(self) -> int:
        """ψ is a constant, the advantages' features up to here, and then the shared value's."""
        return 1 + self._kernels[0].size + self._boxes[0].size

    @property
    def _n_shared(self) -> int:
        return self._kernels[1].size + self._boxes[1].size

    @property
    def _sets(self) -> list[Kernel | Boxes]:
        """In the order of ψ."""
        return [part for pair in zip(self._kernels, self._boxes, strict=True) for part in pair if part.size]

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        size = self._split + self._n_shared
        if self._leaf_shares.any():
            self._format_version = 3
        return spaces.n_actions, size, size

    def _expand(self, states: Array) -> Array:
        return self._in_pieces(len(states), lambda rows: self._inputs(states[rows]))

    def _expand_inputs(self, inputs: Array) -> Array:
        return self._in_pieces(len(inputs), inputs.__getitem__)

    def _in_pieces(self, count: int, inputs_of: Callable[[slice], Array]) -> Array:
        features, sets = np.empty((count, self._gram_shape[-1]), np.float32), self._sets
        features[:, 0] = 1

        def fill(rows: slice) -> None:
            inputs, start = inputs_of(rows), 1
            for part in sets:
                features[rows, start : start + part.size] = part(inputs)
                start += part.size

        threads.each(fill, threads.slices(count, _CACHED_ROWS))
        return features

    def _design(self, states: Array, keep: bool = False) -> Design:
        return Blocks(self._expand(states), self._gram_shape[0], keep)

    def _arrays(self) -> dict[str, Array]:
        arrays = self._inputs.arrays()
        for part, kernel in zip(PARTS, self._kernels, strict=True):
            arrays |= prefixed(part, kernel._asdict())
        if self._leaf_shares.any():
            arrays["leaves_shares"] = self._leaf_shares
            for part, boxes in zip(PARTS, self._boxes, strict=True):
                arrays |= prefixed(f"leaves_{part}", boxes._asdict())
        return arrays

    def _restore(self, arrays: dict[str, Array]) -> None:
        self._inputs = Inputs.restore(arrays)
        self._kernels = [Kernel(*(arrays[f"{part}_{name}"] for name in Kernel._fields)) for part in PARTS]
        if "leaves_shares" in arrays:
            self._boxes = [Boxes(**within(f"leaves_{part}", arrays)) for part in PARTS]
            self._leaf_shares = arrays["leaves_shares"]


class Leaves(Learned):
    """The leaves of small boosted trees that are fitted to the log, for outcomes that jump at thresholds.

    A feature is 1 if the state lies in a leaf, and else 0. Some serve the value that all actions share, and some their
    advantages. Held-out episodes say how many to keep. The default agent joins such leaves to its kernel by itself.

    Parameters
    ----------
    seed : int
        Fixes which episodes are held out.
    """

    _takes_amounts, _format_version = False, 3

    def __init__(self, seed: int = 0) -> None:
        super().__init__(None, seed)

    def _settings(self) -> dict[str, Any]:
        return {"seed": self.seed}
