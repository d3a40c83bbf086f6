"""Features of the state for sharp functions, such as a robot's controller: a Laplace kernel on landmarks."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from offline_linrl._runtime import threads
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl.features._base import FeatureMap, Sample
from offline_linrl.features._designs import Blocks, Design
from offline_linrl.features._inputs import Inputs
from offline_linrl.features._learned import Learned

_CANDIDATES = 8  # Rows drawn for each landmark.
_BATCHES = 20  # In which landmarks are drawn, each far from those before.
_POWER = 0.35  # Of the gradients' outer product. More fades the inputs that are seldom but vitally used.
_FLOOR = 0.01  # Of its mean eigenvalue, so that a direction that has faded can come back.
_CACHED_FLOATS = 2**16  # Kernel values are made in pieces that stay in the processor's cache.


def distances(points: Array, landmarks: Array, norms: Array) -> Array:
    """As (n, m), in single precision. `norms` are the landmarks' squared lengths."""
    squares = (-2 * points) @ landmarks.T
    squares += norms
    squares += np.vecdot(points, points)[:, None]
    rounded: Array = np.abs(squares, dtype=np.float32)
    return np.sqrt(rounded, out=rounded)


def _far_apart(points: Array, count: int, rng: np.random.Generator) -> Array:
    """Each is drawn where the earlier ones explain little, so that an episode's long idle part cannot take them all."""
    unexplained, chosen = np.ones(len(points)), []
    for batch in np.array_split(np.arange(count), min(count, _BATCHES)):
        new = points[rng.choice(len(points), len(batch), replace=False, p=unexplained / unexplained.sum())]
        nearest = distances(points, new, np.vecdot(new, new)).min(axis=1)
        unexplained = np.minimum(unexplained, 1 - np.exp(-2 * nearest) + 1e-6)
        chosen.append(new)
    return np.unique(np.concatenate(chosen), axis=0)


class Laplace(NamedTuple):
    """ψ = [1, exp(−‖z − landmark‖), z] − centre, for z = inputs[used]·metric."""

    used: Array
    metric: Array
    landmarks: Array
    norms: Array
    centre: Array

    @classmethod
    def fitted(cls, inputs: Array, used: Array, metric: Array, count: int, rng: np.random.Generator) -> "Laplace":
        """The metric is scaled so that two of the (n, inputs) rows lie about 1 apart."""
        some = inputs[rng.choice(len(inputs), _CANDIDATES * count)]
        metric = metric / (math.sqrt(2 * (some[:, used] @ metric).var(axis=0).sum()) or 1)
        landmarks = _far_apart(some[:, used] @ metric, count, rng)
        uncentred = cls(used, metric, landmarks, np.vecdot(landmarks, landmarks), np.zeros(1, np.float32))
        centre = uncentred(some[:count]).mean(axis=0)
        centre[0] = 0
        return uncentred._replace(centre=centre)

    @property
    def size(self) -> int:
        return 1 + len(self.landmarks) + len(self.used)

    def __call__(self, inputs: Array) -> Array:
        points, split = inputs[:, self.used] @ self.metric, 1 + len(self.landmarks)
        apart = distances(points, self.landmarks, self.norms)
        features = np.empty((len(points), self.size), np.float32)
        features[:, 0] = 1
        np.exp(np.negative(apart, out=apart), out=features[:, 1:split])
        features[:, split:] = points
        features -= self.centre
        return features

    def prior(self) -> Array:
        """K, for which wᵀKw is the squared norm of a function with weights w on all features but the constant."""
        count = len(self.landmarks)
        prior = np.eye(self.size - 1)
        prior[:count, :count] *= 1e-4  # Covers the rounding of the distances.
        prior[:count, :count] += np.exp(-distances(self.landmarks, self.landmarks, self.norms))
        return prior

    def better_metric(self, inputs: Array, weights: Array) -> Array:
        """A power of the mean outer product of the gradients of (size, C) functions (Radhakrishnan et al., 2024)."""
        points, split = inputs[:, self.used] @ self.metric, 1 + len(self.landmarks)
        apart = distances(points, self.landmarks, self.norms)
        slopes = np.exp(-apart) / np.maximum(apart, 1e-2)
        outer = np.zeros_like(self.metric)
        for function in weights.T:
            pull = slopes * function[1:split]
            gradients = pull @ self.landmarks - pull.sum(axis=1, keepdims=True) * points + function[split:]
            outer += gradients.T @ gradients
        values, vectors = np.linalg.eigh(self.metric @ outer @ self.metric.T)
        if not values.sum() > 0:
            return self.metric
        return np.asarray(vectors * (np.maximum(values / values.mean(), 0) + _FLOOR) ** _POWER)


class StepInputs(NamedTuple):
    """A state's inputs, and then the step if `horizon` is not 0."""

    of_state: Inputs
    horizon: int

    def __call__(self, states: Array, steps: Any) -> Array:
        inputs = self.of_state(states)
        if not self.horizon:
            return inputs
        share = np.minimum(np.broadcast_to(steps, len(states)) / self.horizon, 1)
        return np.column_stack([inputs, (share - 0.5) * math.sqrt(12)])


class Landmarks(FeatureMap):
    """Features that an agent learned for the states alone. Given to another, they start afresh as `Learned`."""

    _form, _approximate, _takes_amounts, _format_version = "block", True, True, 3
    _reads_encoded = True
    inputs: StepInputs
    kernel: Laplace

    @classmethod
    def of(cls, spaces: Spaces, inputs: StepInputs, kernel: Laplace) -> Self:
        return cls()._fit(spaces, _as_arrays(inputs, kernel), checked=False)  # type: ignore[no-any-return]

    def with_landmarks(self, states: Array, count: int) -> Self:
        """The same metric, with so many landmarks among these states."""
        count, rng = min(count, len(states)), np.random.default_rng(0)
        kernel = Laplace.fitted(self.inputs(states, 0), self.kernel.used, self.kernel.metric, count, rng)
        return self.of(self._require_fitted(), self.inputs, kernel)

    @property
    def columns_(self) -> dict[str, dict[str, float]]:
        """As `Learned.columns_`. One metric serves both the "value" and the "advantage"."""
        names = [*self._require_fitted().codec.names, "step"]
        columns = np.append(self.inputs.of_state.columns, len(names) - 1)[self.kernel.used]
        squares = np.bincount(columns, np.square(self.kernel.metric).sum(axis=1), len(names))
        shares = squares / (squares.sum() or 1)
        named = {names[i]: round(float(shares[i]), 3) for i in np.argsort(-shares) if shares[i] >= 0.01}
        return {"value": named, "advantage": dict(named)}

    def __call__(self, state: Any, *action: Any) -> Array:
        """ψ(state) at the first step, whatever the action."""
        return np.asarray(self.matrix(self._require_fitted().read(state)[0], 0)[0], np.float64)

    def matrix(self, states: Array, steps: Any) -> Array:
        """ψ at n states and their steps, in single precision."""
        inputs, matrix = self.inputs(states, steps), np.empty((len(states), self.kernel.size), np.float32)
        threads.each(lambda rows: np.copyto(matrix[rows], self.kernel(inputs[rows])), self._pieces(len(states)))
        return matrix

    def points(self, states: Array) -> Array:
        """The states under the metric, at the first step."""
        return np.asarray(self.inputs(states, 0)[:, self.kernel.used] @ self.kernel.metric)

    def predict(self, states: Array, steps: Any, weights: Array) -> Array:
        """ψᵀw for (size, C) weights, without holding all of ψ. A single row of weights is the constant's."""
        if len(weights) == 1:
            return np.repeat(weights, len(states), axis=0)
        inputs = self.inputs(states, steps)
        return np.concatenate(threads.each(lambda rows: self.kernel(inputs[rows]) @ weights, self._pieces(len(states))))

    def _pieces(self, count: int) -> list[slice]:
        return threads.slices(count, _CACHED_FLOATS // self.kernel.size + 1)

    def _fit(self, spaces: Spaces, sample: Sample | dict[str, Array], checked: bool = True) -> Any:
        if isinstance(sample, dict):
            return super()._fit(spaces, sample, checked)
        return Learned()._fit(spaces, sample, checked)

    def _ids(self) -> Array:
        return self.inputs.of_state.ids(self._require_fitted().codec)

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        return 1, self.kernel.size, self.kernel.size

    def _design(self, states: Array, keep: bool = False) -> Design:
        return Blocks(self.matrix(states, 0), 1, keep)

    def _arrays(self) -> dict[str, Array]:
        return _as_arrays(self.inputs, self.kernel)

    def _restore(self, arrays: dict[str, Array]) -> None:
        self.inputs = StepInputs(Inputs.restore(arrays), int(arrays["inputs_horizon"][0]))
        self.kernel = Laplace(*(arrays[f"kernel_{name}"] for name in Laplace._fields))


def _as_arrays(inputs: StepInputs, kernel: Laplace) -> dict[str, Array]:
    arrays = inputs.of_state.arrays() | {"inputs_horizon": np.array([inputs.horizon])}
    return arrays | {f"kernel_{name}": array for name, array in kernel._asdict().items()}
