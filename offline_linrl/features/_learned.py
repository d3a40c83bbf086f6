"""Features that are fitted to the log."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self
from uuid import uuid4

import numpy as np

from offline_linrl._runtime import threads
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, checks
from offline_linrl._util.arrays import prefixed, within
from offline_linrl.features._base import FeatureMap, Sample
from offline_linrl.features._boxes import NO_BOXES, Boxes, weights_for
from offline_linrl.features._designs import CACHE_FLOATS, LARGE_GRAM, Blocks, Design
from offline_linrl.features._distances import CANDIDATES, far_apart
from offline_linrl.features._inputs import Inputs
from offline_linrl.features._kernel import LEADING, Kernel, Metric, SingleKernel

PARTS = "advantage", "value"
ADVANTAGE, VALUE = range(len(PARTS))

FULL_SIZE = 200  # The most features in each set, by default.
ROUGH_SIZE = 50  # The same while the metrics are learned, and the most leaves that one regression chooses.


class Ridges(NamedTuple):
    """How far a regression on learned features shrinks each action's offset, its advantage, and the shared value."""

    offsets: float = 1.0
    advantages: float = 1.0
    value: float = 1.0


def named_shares(names: Sequence[str], shares: Array) -> dict[str, float]:
    """Each column's share, if at least 1%, largest first."""
    return {names[column]: round(float(shares[column]), 3) for column in np.argsort(-shares) if shares[column] >= 0.01}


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

    _form = "block"
    _format_version = 2
    _approximate = True
    _learns_metric = True
    _takes_amounts = True
    _reads_encoded = True
    _kernels: list[Kernel]  # Of the advantages, and of the shared value.
    _boxes: Sequence[Boxes] = NO_BOXES, NO_BOXES  # The leaves that stand beside each,
    _leaf_shares: Array = np.zeros(2)  # and their weight against it.
    _ignored: Sequence[int] = ()  # Columns of the states that are no inputs.
    _ridges = Ridges()  # Those that the last fit chose.
    _is_single = False  # Whether its arithmetic is in single precision.

    def __init__(self, n_features: int | None = None, seed: int = 0) -> None:
        self.n_features = None if n_features is None else checks.integer("n_features", n_features, 2, 2000)
        self.seed = checks.integer("seed", seed, 0)

    @property
    def columns_(self) -> dict[str, dict[str, float]]:
        """For "value" and "advantage": each column's share of the fit, if at least 1%, largest first."""
        names = self._require_fitted().codec.names
        columns = self._inputs.columns
        by_part = {}
        for part, kernel, boxes, share in zip(PARTS, self._kernels, self._boxes, self._leaf_shares, strict=True):
            smooth = np.bincount(columns, kernel.weights**2, len(names)) if kernel.size else np.zeros(len(names))
            by_condition = np.abs(boxes.signs) * boxes.heights[:, None] ** 2
            sharp = np.bincount(columns[boxes.inputs.ravel()], by_condition.ravel(), len(names))
            shares = (1 - share) * smooth / (smooth.sum() or 1) + share * sharp / (sharp.sum() or 1)
            by_part[part] = named_shares(names, shares)
        return by_part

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
        states = sample.states().copy()
        states[:, list(self._ignored)] = 0  # A constant column gives no input.
        self._rows = sample.size
        self._boxes = Learned._boxes  # Forget any earlier fit.
        self._leaf_shares = Learned._leaf_shares
        self._ridges = Learned._ridges
        self._inputs = Inputs.fitted(spaces.codec, states)
        order = np.random.default_rng(self.seed).permutation(len(states))
        most_landmarks = max(self.n_features or 0, FULL_SIZE)
        self._candidates = self._inputs(states[order[: CANDIDATES * most_landmarks]])
        even = Metric.diagonal(np.ones(self._candidates.shape[1]))
        kernel = self._kernel(even, rows=self._rows / spaces.n_actions, most=ROUGH_SIZE)
        self._kernels = [kernel, kernel.times(0)]  # Under one metric, a second set would only repeat the first.

    @property
    def _rough_size(self) -> int:
        """Of each set while the metrics are learned. It takes two features an input to show all their gradients."""
        return min(max(ROUGH_SIZE, 2 * len(self._inputs.columns)), FULL_SIZE // 2)

    def _kernel(self, metric: Metric, rows: float, most: int | None, least_variance: float = 0.0) -> Kernel:
        """With at `most` so many features, for weights that will be fitted on so many rows."""
        n_actions = self._require_fitted().n_actions
        affordable = math.isqrt(LARGE_GRAM // n_actions) // len(PARTS)
        size = self.n_features or max(LEADING, min(FULL_SIZE, affordable, int(rows // 3)))
        size = min(size, most or size)
        n_landmarks = min(2 * max(size, ROUGH_SIZE), max(size, FULL_SIZE))  # Two a feature, while that is cheap.
        candidates = self._candidates[: CANDIDATES * n_landmarks]
        chosen = far_apart(metric(candidates), n_landmarks, np.random.default_rng(self.seed))
        kernel = Kernel.fitted(candidates[chosen], metric, size)
        return kernel.without_faint(candidates, least_variance) if least_variance else kernel

    def _with_metrics(
        self, metrics: Sequence[Metric], most: int | None, ridges: Ridges | None, sample_rows: float
    ) -> Self:
        """A copy under a metric for each part, with at most so many features in each set.

        It leaves out the directions that these ridges shrink away on a sample of so many rows.
        """
        n_actions = self._require_fitted().n_actions
        shrinkage = ridges or Ridges(advantages=0.0, value=0.0)

        def kernel_of(part: int) -> Kernel:
            if part == ADVANTAGE:  # Each action's weights are fitted on its share of the rows.
                least_variance = shrinkage.advantages * n_actions / sample_rows
                return self._kernel(metrics[part], self._rows / n_actions, most, least_variance)
            return self._kernel(metrics[part], self._rows, most, least_variance=shrinkage.value / sample_rows)

        fitted = copy.copy(self)
        fitted._kernels = threads.each(kernel_of, [ADVANTAGE, VALUE])
        fitted._ridges = ridges or self._ridges
        fitted._mark_changed()
        return fitted

    def _with_leaves(self, boxes: Sequence[Boxes], shares: Array) -> Self:
        """A copy with these leaves in each set, whose kernel keeps the rest of the weight."""
        weights = [weights_for(share) for share in shares]
        joined = copy.copy(self)
        joined._kernels = [kernel.times(weight.kernel) for kernel, weight in zip(self._kernels, weights, strict=True)]
        joined._boxes = [leaves.times(weight.leaves) for leaves, weight in zip(boxes, weights, strict=True)]
        joined._leaf_shares = shares
        joined._mark_changed()
        return joined

    def _mark_changed(self) -> None:
        """A copy with other features needs a new identity, since caches know a map by it, and a new shape."""
        self._token = uuid4()
        self._gram_shape = self._shape(self._require_fitted())

    @property
    def _split(self) -> int:
        """ψ is a constant, the advantages' features up to here, and then the shared value's."""
        return 1 + self._kernels[ADVANTAGE].size + self._boxes[ADVANTAGE].size

    @property
    def _n_shared(self) -> int:
        return self._kernels[VALUE].size + self._boxes[VALUE].size

    @property
    def _sets(self) -> list[Kernel | Boxes]:
        """Those that have any features, in the order of ψ."""
        sets = self._kernels[ADVANTAGE], self._boxes[ADVANTAGE], self._kernels[VALUE], self._boxes[VALUE]
        return [part for part in sets if part.size]

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        size = self._split + self._n_shared
        if self._leaf_shares.any():
            self._format_version = 3
        return spaces.n_actions, size, size

    def _for_sums(self) -> Self:
        single = copy.copy(self)
        single._is_single = True
        return single

    def _expand(self, states: Array) -> Array:
        precision = np.float32 if self._is_single else np.float64
        return self._in_pieces(len(states), lambda rows: self._inputs(states[rows], precision))

    def _expand_inputs(self, inputs: Array) -> Array:
        return self._in_pieces(len(inputs), lambda rows: inputs[rows])

    def _in_pieces(self, count: int, inputs_of: Callable[[slice], Array]) -> Array:
        """ψ for so many rows, a piece at a time. `inputs_of` gives a piece's inputs."""
        features = np.empty((count, self._gram_shape[-1]), np.float32)
        features[:, 0] = 1
        sets: Sequence[Kernel | SingleKernel | Boxes] = self._sets
        if self._is_single:
            sets = [part.in_single_precision() if isinstance(part, Kernel) else part for part in sets]

        def fill(rows: slice) -> None:
            inputs = inputs_of(rows)
            start = 1
            for part in sets:
                features[rows, start : start + part.size] = part(inputs)
                start += part.size

        threads.each(fill, threads.slices(count, 2 * CACHE_FLOATS // features.shape[1] + 1))
        return features

    def _design(self, states: Array, keep: bool = False) -> Design:
        return Blocks(self._expand(states), n_actions=self._gram_shape[0], keep=keep, is_single=self._is_single)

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

    _format_version = 3
    _takes_amounts = False

    def __init__(self, seed: int = 0) -> None:
        super().__init__(seed=seed)

    def _settings(self) -> dict[str, Any]:
        return {"seed": self.seed}
