"""Features that are fitted to the log."""

import copy
import math
from typing import Any, Self
from uuid import uuid4

import numpy as np

from offline_linrl._runtime import threads
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, checks
from offline_linrl.features._base import FeatureMap, Sample
from offline_linrl.features._designs import Blocks, Design
from offline_linrl.features._inputs import Inputs
from offline_linrl.features._kernel import Kernel, Metric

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
    _takes_amounts = True
    _kernels: list[Kernel]  # Of the advantages, and of the shared value.

    def __init__(self, n_features: int | None = None, seed: int = 0) -> None:
        self.n_features = None if n_features is None else checks.integer("n_features", n_features, 2, 2000)
        self.seed = checks.integer("seed", seed, 0)

    @property
    def columns_(self) -> dict[str, dict[str, float]]:
        """For "value" and "advantage": each column's share of the squared metric, if at least 1%, largest first."""
        names, found = self._require_fitted().codec.names, {}
        for part, kernel in zip(("advantage", "value"), self._kernels, strict=True):
            squares = np.bincount(self._inputs.columns, kernel.weights**2, len(names)) * (kernel.size > 0)
            shares = squares / (squares.sum() or 1)
            found[part] = {names[i]: round(float(shares[i]), 3) for i in np.argsort(-shares) if shares[i] >= 0.01}
        return found

    def _ids(self) -> Array:
        return self._inputs.ids(self._require_fitted().codec)

    def _settings(self) -> dict[str, Any]:
        return {"n_features": self.n_features, "seed": self.seed}

    def _learn(self, spaces: Spaces, sample: Sample) -> None:
        """Start from even metrics. The engine then learns them, since that takes a backward pass."""
        states, self._rows = sample.states(), sample.size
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

    @property
    def _split(self) -> int:
        """ψ is a constant, the advantages' features up to here, and then the shared value's."""
        return 1 + self._kernels[0].size

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        size = self._split + self._kernels[1].size
        return spaces.n_actions, size, size

    def _expand(self, states: Array) -> Array:
        features, split = np.empty((len(states), self._gram_shape[-1]), np.float32), self._split

        def fill(part: slice) -> None:
            inputs = self._inputs(states[part])
            features[part, 0], features[part, 1:split] = 1, self._kernels[0](inputs)
            if self._kernels[1].size:
                features[part, split:] = self._kernels[1](inputs)

        threads.each(fill, threads.slices(len(states), _CACHED_ROWS))
        return features

    def _design(self, states: Array, keep: bool = False) -> Design:
        return Blocks(self._expand(states), self._gram_shape[0], keep)

    def _arrays(self) -> dict[str, Array]:
        parts: dict[str, Any] = {"inputs": self._inputs, "advantage": self._kernels[0], "value": self._kernels[1]}
        return {f"{part}_{name}": array for part, own in parts.items() for name, array in own._asdict().items()}

    def _restore(self, arrays: dict[str, Array]) -> None:
        self._inputs = Inputs(*(arrays[f"inputs_{name}"] for name in Inputs._fields))
        self._kernels = [
            Kernel(*(arrays[f"{part}_{name}"] for name in Kernel._fields)) for part in ("advantage", "value")
        ]
