"""Features of the state for sharp functions, such as a robot's controller: a Laplace kernel on landmarks."""

import math
from typing import Any, NamedTuple, Self

import numpy as np

from offline_linrl._runtime import threads
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl.features._base import FeatureMap, Sample
from offline_linrl.features._designs import CACHE_FLOATS, Blocks, Design
from offline_linrl.features._distances import CANDIDATES, distances, far_apart, usual_distance
from offline_linrl.features._inputs import Inputs
from offline_linrl.features._learned import Learned
from offline_linrl.features._tuning import METRIC_FLOOR, METRIC_POWER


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
        candidates = inputs[rng.permutation(len(inputs))[: CANDIDATES * count]]
        metric = metric / usual_distance(candidates[:, used] @ metric)
        points = candidates[:, used] @ metric
        landmarks = np.unique(points[far_apart(points, count, rng)], axis=0)
        no_centre = np.zeros(1 + len(landmarks) + len(used), np.float32)
        uncentred = cls(used, metric, landmarks, np.vecdot(landmarks, landmarks), no_centre)
        centre = uncentred(candidates[:count]).mean(axis=0)
        centre[0] = 0
        return uncentred._replace(centre=centre)

    @property
    def size(self) -> int:
        return 1 + len(self.landmarks) + len(self.used)

    def __call__(self, inputs: Array, out: Array | None = None) -> Array:
        points, split = inputs[:, self.used] @ self.metric, 1 + len(self.landmarks)
        features = np.empty((len(points), self.size), np.float32) if out is None else out
        features[:, 0] = 1
        features[:, split:] = points - self.centre[split:]
        if features.size < CACHE_FLOATS:  # Too few to repay loading the compiled loop.
            features[:, 1:split] = np.exp(-distances(points, self.landmarks, self.norms)) - self.centre[1:split]
        else:
            from offline_linrl.features._compiled import laplace

            extended = np.column_stack([-2 * points, np.vecdot(points, points), np.ones(len(points))])
            landmarks = np.column_stack([self.landmarks, np.ones(len(self.norms)), self.norms])
            laplace(extended @ landmarks.T, self.centre, features)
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
        return np.asarray(vectors * (np.maximum(values / values.mean(), 0) + METRIC_FLOOR) ** METRIC_POWER)


class StepInputs(NamedTuple):
    """A state's inputs, and then the step if `horizon` is not 0."""

    of_state: Inputs
    horizon: int

    def __call__(self, states: Array, steps: Any, precision: Any = np.float64) -> Array:
        inputs = self.of_state(states, precision)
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
        return self.kernel.matrix(self.inputs(states, steps))

    def points(self, states: Array) -> Array:
        """The states under the metric, at the first step."""
        return np.asarray(self.inputs(states, 0)[:, self.kernel.used] @ self.kernel.metric)

    def predict(self, states: Array, steps: Any, weights: Array) -> Array:
        """ψᵀw for (size, C) weights, without holding all of ψ. A single row of weights is the constant's."""
        if len(weights) == 1:
            return np.repeat(weights, len(states), axis=0)
        inputs = self.inputs(states, steps)
        return np.concatenate(
            threads.each(lambda rows: self.kernel(inputs[rows]) @ weights, self.kernel.pieces(len(states)))
        )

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
