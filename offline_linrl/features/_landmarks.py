"""Features of the state for sharp functions, such as a robot's controller: a Laplace kernel on landmarks."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from offline_linrl._runtime import threads
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.arrays import prefixed
from offline_linrl.features._base import FeatureMap, Sample
from offline_linrl.features._designs import CACHE_FLOATS, Blocks, Design
from offline_linrl.features._distances import CANDIDATES, far_apart, single_distances, usual_distance
from offline_linrl.features._inputs import Inputs
from offline_linrl.features._learned import Learned, named_shares
from offline_linrl.features._tuning import METRIC_FLOOR, METRIC_POWER


class Laplace(NamedTuple):
    """ψ = [1, exp(−‖z − landmark‖), z] − centre, for z = inputs[used]·metric."""

    used: Array  # The indices of the inputs that it reads.
    metric: Array  # (used, used)
    landmarks: Array  # (landmarks, used), under the metric,
    norms: Array  # and their squared lengths.
    centre: Array  # (size,)

    @classmethod
    def fitted(cls, inputs: Array, used: Array, metric: Array, count: int, rng: np.random.Generator) -> "Laplace":
        """The metric is scaled so that two of the (n, inputs) rows lie about 1 apart."""
        candidates = inputs[rng.permutation(len(inputs))[: CANDIDATES * count]]
        metric = metric / usual_distance(candidates[:, used] @ metric)
        points = candidates[:, used] @ metric
        landmarks = np.unique(points[far_apart(points, count, rng)], axis=0)
        no_centre = np.zeros(1 + len(landmarks) + len(used), np.float32)
        uncentred = cls(used, metric, landmarks, norms=np.vecdot(landmarks, landmarks), centre=no_centre)
        centre = uncentred(candidates[:count]).mean(axis=0)
        centre[0] = 0  # The constant stays 1.
        return uncentred._replace(centre=centre)

    @property
    def size(self) -> int:
        return 1 + len(self.landmarks) + len(self.used)

    def points(self, inputs: Array) -> Array:
        """z: the inputs under the metric."""
        return np.asarray(inputs[:, self.used] @ self.metric)

    def __call__(self, inputs: Array, out: Array | None = None) -> Array:
        points = self.points(inputs)
        linear_start = 1 + len(self.landmarks)
        features = np.empty((len(points), self.size), np.float32) if out is None else out
        features[:, 0] = 1
        features[:, linear_start:] = points - self.centre[linear_start:]
        if features.size < CACHE_FLOATS:  # Too few to repay loading the compiled loop.
            distances = single_distances(points, self.landmarks, self.norms)
            features[:, 1:linear_start] = np.exp(-distances) - self.centre[1:linear_start]
        else:
            from offline_linrl.features._compiled import laplace

            extended = np.column_stack([-2 * points, np.vecdot(points, points), np.ones(len(points))])
            landmarks = np.column_stack([self.landmarks, np.ones(len(self.norms)), self.norms])
            squared_distances = extended @ landmarks.T
            laplace(squared_distances, self.centre, features)
        return features

    def matrix(self, inputs: Array) -> Array:
        """The same as calling it, for any number of inputs."""
        matrix = np.empty((len(inputs), self.size), np.float32)
        threads.each(lambda rows: self(inputs[rows], matrix[rows]), self.pieces(len(inputs)))
        return matrix

    def pieces(self, count: int) -> list[slice]:
        """Of so many rows. The features of one piece stay in the processor's cache."""
        return threads.slices(count, 2 * CACHE_FLOATS // self.size + 1)

    def prior(self) -> Array:
        """K, for which wᵀKw is the squared norm of a function with weights w on all features but the constant."""
        count = len(self.landmarks)
        prior = np.eye(self.size - 1)
        prior[:count, :count] *= 1e-4  # Covers the rounding of the distances.
        prior[:count, :count] += np.exp(-single_distances(self.landmarks, self.landmarks, self.norms))
        return prior

    def better_metric(self, inputs: Array, weights: Array) -> Array:
        """A power of the mean outer product of the gradients of (size, C) functions (Radhakrishnan et al., 2024)."""
        points = self.points(inputs)
        linear_start = 1 + len(self.landmarks)
        distances = single_distances(points, self.landmarks, self.norms)
        slopes = np.exp(-distances) / np.maximum(distances, 1e-2)
        outer = np.zeros_like(self.metric)
        for function in weights.T:
            pull = slopes * function[1:linear_start]
            gradients = pull @ self.landmarks - pull.sum(axis=1, keepdims=True) * points + function[linear_start:]
            outer += gradients.T @ gradients
        spectrum, vectors = np.linalg.eigh(self.metric @ outer @ self.metric.T)
        if not spectrum.sum() > 0:
            return self.metric
        return np.asarray(vectors * (np.maximum(spectrum / spectrum.mean(), 0) + METRIC_FLOOR) ** METRIC_POWER)


class StepInputs(NamedTuple):
    """A state's inputs, and then the step if `horizon` is not 0."""

    of_state: Inputs
    horizon: int

    def __call__(self, states: Array, steps: Any, precision: Any = np.float64) -> Array:
        inputs = self.of_state(states, precision)
        if not self.horizon:
            return inputs
        elapsed = np.minimum(np.broadcast_to(steps, len(states)) / self.horizon, 1)
        return np.column_stack([inputs, (elapsed - 0.5) * math.sqrt(12)])  # Mean 0 and variance 1, if steps are even.


class Landmarks(FeatureMap):
    """Features that an agent learned for the states alone. Given to another, they start afresh as `Learned`."""

    _form = "block"
    _format_version = 3
    _approximate = True
    _takes_amounts = True
    _reads_encoded = True
    inputs: StepInputs
    kernel: Laplace

    @classmethod
    def of(cls, spaces: Spaces, inputs: StepInputs, kernel: Laplace) -> Self:
        return cls()._fit(spaces, _as_arrays(inputs, kernel), checked=False)  # type: ignore[no-any-return]

    def with_landmarks(self, states: Array, count: int) -> Self:
        """The same metric, with so many landmarks among these states."""
        count = min(count, len(states))
        rng = np.random.default_rng(0)
        kernel = Laplace.fitted(self.inputs(states, 0), self.kernel.used, self.kernel.metric, count, rng)
        return self.of(self._require_fitted(), self.inputs, kernel)

    @property
    def columns_(self) -> dict[str, dict[str, float]]:
        """As `Learned.columns_`. One metric serves both the "value" and the "advantage"."""
        names = [*self._require_fitted().codec.names, "step"]
        columns = np.append(self.inputs.of_state.columns, len(names) - 1)[self.kernel.used]
        squares = np.bincount(columns, np.square(self.kernel.metric).sum(axis=1), len(names))
        named = named_shares(names, squares / (squares.sum() or 1))
        return {"value": named, "advantage": dict(named)}

    def __call__(self, state: Any, *action: Any) -> Array:
        """ψ(state) at the first step, whatever the action."""
        return np.asarray(self.matrix(self._require_fitted().read(state)[0], 0)[0], np.float64)

    def matrix(self, states: Array, steps: Any) -> Array:
        """ψ at n states and their steps, in single precision."""
        return self.kernel.matrix(self.inputs(states, steps))

    def points(self, states: Array) -> Array:
        """The states under the metric, at the first step."""
        return self.kernel.points(self.inputs(states, 0))

    def predict(self, states: Array, steps: Any, weights: Array) -> Array:
        """ψᵀw for (size, C) weights, without holding all of ψ. A single row of weights is the constant's."""
        if len(weights) == 1:
            return np.repeat(weights, len(states), axis=0)
        inputs = self.inputs(states, steps)
        pieces = self.kernel.pieces(len(states))
        return np.concatenate(threads.each(lambda rows: self.kernel(inputs[rows]) @ weights, pieces))

    def _fit(self, spaces: Spaces, sample: Sample | dict[str, Array], checked: bool = True) -> Any:
        if isinstance(sample, dict):
            return super()._fit(spaces, sample, checked)
        return Learned()._fit(spaces, sample, checked)

    def _ids(self) -> Array:
        return self.inputs.of_state.ids(self._require_fitted().codec)

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        return 1, self.kernel.size, self.kernel.size

    def _design(self, states: Array, keep: bool = False) -> Design:
        return Blocks(self.matrix(states, 0), n_actions=1, keep=keep)

    def _arrays(self) -> dict[str, Array]:
        return _as_arrays(self.inputs, self.kernel)

    def _restore(self, arrays: dict[str, Array]) -> None:
        self.inputs = StepInputs(Inputs.restore(arrays), int(arrays["inputs_horizon"][0]))
        self.kernel = Laplace(*(arrays[f"kernel_{name}"] for name in Laplace._fields))


def _as_arrays(inputs: StepInputs, kernel: Laplace) -> dict[str, Array]:
    arrays = inputs.of_state.arrays() | {"inputs_horizon": np.array([inputs.horizon])}
    return arrays | prefixed("kernel", kernel._asdict())
