"""Models that are linear in their features: P_t(·|x, a) = φ(x, a)ᵀμ_t and r_t(x, a) = φ(x, a)ᵀθ_t."""

import math
from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.spaces import Box, Discrete
from numpy.typing import ArrayLike

from offline_linrl._spaces import Spaces
from offline_linrl._spaces.actions import check_count
from offline_linrl._util import Array, InputError, checks
from offline_linrl._util.arrays import compact, draw, frozen
from offline_linrl.envs._model import Model
from offline_linrl.features._table import Interpolated, bernstein

_CHUNK_FLOATS = 2**22


class LinearModel(Model):
    """A linear model over finitely many states.

    Attributes
    ----------
    features : (S, A, d) array
    measures : (H, d, S) array
    reward_weights : (H, d) array
    """

    def __init__(
        self,
        features: Array,
        measures: ArrayLike,
        reward_weights: ArrayLike,
        initial: ArrayLike,
        reward_noise: str | None,
    ) -> None:
        n_states = len(features)
        d = features.shape[-1]
        self.shape = features.shape[1:-1]
        check_count(math.prod(self.shape))
        self.features = features.reshape(n_states, -1, d)
        self.measures = frozen(checks.numeric("measures", measures))
        self.reward_weights = frozen(checks.numeric("reward_weights", reward_weights))
        self.initial = frozen(checks.numeric("initial", initial))
        self.reward_noise = checks.choice("reward_noise", reward_noise, (None, "bernoulli", "gaussian"))
        self.horizon = max(1, len(self.measures) if self.measures.ndim else 0)
        checks.horizon(self.horizon)
        for name, symbols, shape in (
            ("measures", "(H, d, S)", (self.horizon, d, n_states)),
            ("reward_weights", "(H, d)", (self.horizon, d)),
            ("initial", "(S,)", (n_states,)),
        ):
            if getattr(self, name).shape != shape:
                raise InputError(
                    f"{name} must have shape {symbols} = {shape} to go with features of shape "
                    f"{features.shape}, but has {getattr(self, name).shape}."
                )
        checks.distributions("initial", self.initial)
        self._mixture = bool(self.features.min() >= 0 and self.measures.min() >= 0)
        self._check_transitions()
        self.reward_range = self._check_rewards()

    def _check_transitions(self) -> None:
        flat = self.features.reshape(-1, self.features.shape[-1])
        for step, measure in enumerate(self.measures):
            totals = flat @ measure.sum(axis=1)
            lowest = np.zeros(1)
            if not self._mixture:
                pieces = np.array_split(flat, 1 + len(flat) * measure.shape[1] // _CHUNK_FLOATS)
                lowest = np.concatenate([(piece @ measure).min(axis=1) for piece in pieces])
            bad = (np.abs(totals - 1) > 1e-6) | (lowest < -1e-9)
            if bad.any():
                first = int(bad.argmax())
                state, *action = map(int, np.unravel_index(first, (len(self.features), *self.shape)))
                raise InputError(
                    "features @ measures must be probabilities of the next state (none negative, summing to "
                    f"1), but at step {step}, state {state}, action {', '.join(map(str, action))} the sum is "
                    f"{totals[first]:.6g} and the smallest is {(flat[first] @ measure).min():.6g}. One way: "
                    "make each feature vector and each row of measures a distribution."
                )

    def _check_rewards(self) -> tuple[float, float]:
        extremes = [(means.min(), means.max()) for means in map(self.mean_rewards, range(self.horizon))]
        low, high = float(np.min(extremes)), float(np.max(extremes))
        if low > -1e-9 and high < 1 + 1e-9:
            return 0.0, 1.0
        if self.reward_noise == "bernoulli":
            raise InputError(f"Bernoulli rewards need means in [0, 1], but they span [{low:.6g}, {high:.6g}].")
        return min(low, 0.0), max(high, 0.0)

    def mean_rewards(self, step: int) -> Array:
        means: Array = self.features @ self.reward_weights[step]
        return means

    def expect(self, step: int, values: Array) -> Array:
        expected: Array = self.features @ (self.measures[step] @ values)
        return expected

    def advance(self, step: int, occupancy: Array) -> Array:
        following: Array = np.tensordot(occupancy, self.features, 2) @ self.measures[step]
        return following

    def _pair_features(self, states: Array, actions: Array) -> tuple[Array, Array]:
        """The features of the distinct pairs, and each pair's position among them."""
        n_states, n_actions, d = self.features.shape
        pairs, position = compact(states[:, 0] * n_actions + actions, n_states * n_actions)
        return self.features.reshape(-1, d)[pairs], position

    def _means(self, step: int, states: Array, actions: Array) -> Array:
        features, position = self._pair_features(states, actions)
        means: Array = (features @ self.reward_weights[step])[position]
        return means

    def _expect_at(self, step: int, values: Array, states: Array, actions: Array) -> Array:
        features, position = self._pair_features(states, actions)
        expected: Array = (features @ (self.measures[step] @ values))[position]
        return expected

    def _sample(self, step: int, states: Array, actions: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        features, position = self._pair_features(states, actions)
        rewards = (features @ self.reward_weights[step])[position]
        if self.reward_noise == "bernoulli":
            rewards = (rng.random(len(rewards)) < rewards).astype(np.float64)
        elif self.reward_noise == "gaussian":
            rewards += rng.standard_normal(len(rewards))
        return self._next_states(step, features, position, rng), rewards, np.zeros(len(states), bool)

    def _next_states(self, step: int, features: Array, position: Array, rng: np.random.Generator) -> Array:
        measure = self.measures[step]
        if len(features) * measure.shape[1] <= _CHUNK_FLOATS:
            return draw(np.maximum(features @ measure, 0), position, rng)[:, None]
        if self._mixture:  # Draw a feature, then a state from its measure: no (pairs × states) array.
            masses = measure.sum(axis=1)
            components = draw(features * masses, position, rng)
            drawable = measure + (masses == 0)[:, None]  # An empty row is never drawn, but must not divide by 0.
            return draw(drawable, components, rng)[:, None]
        pieces = np.array_split(position, min(len(position), 1 + len(position) * measure.shape[1] // _CHUNK_FLOATS))
        drawn = [draw(np.maximum(features[piece] @ measure, 0), np.arange(len(piece)), rng) for piece in pieces]
        return np.concatenate(drawn)[:, None]


class ContinuousModel(LinearModel):
    """A linear model on [0, 1]: feature j moves the state to a uniform point of one of d equal intervals.

    Sampling is from the continuous law. Planning integrates by the midpoint rule, so there the "states"
    are the midpoints of about 2,000 equal cells.
    """

    def __init__(self, knots: Array, destinations: Array, reward_weights: Array) -> None:
        d = knots.shape[-1]
        spaces = Spaces(self.state_space, [Discrete(n) for n in knots.shape[1:-1]])
        self._map = Interpolated(knots)._fit(spaces, {})
        self._destinations = destinations
        cells = math.ceil(2048 / d)
        self._points: Array = (np.arange(d * cells)[:, None] + 0.5) / (d * cells)
        measures = np.repeat(np.eye(d), cells, axis=1)[destinations] / cells
        features = self._map._across(self._points).reshape(d * cells, *knots.shape[1:])
        super().__init__(features, measures, reward_weights, np.full(d * cells, 1 / (d * cells)), "bernoulli")

    @property
    def state_space(self) -> Space[Array]:
        return Box(0.0, 1.0, (1,), np.float64)

    def _listed(self) -> Array:
        return self._points

    def _start(self, n: int, rng: np.random.Generator) -> Array:
        return rng.random((n, 1))

    def _pair_features(self, states: Array, actions: Array) -> tuple[Array, Array]:
        return self._map._at(states, actions), np.arange(len(states))

    def _next_states(self, step: int, features: Array, position: Array, rng: np.random.Generator) -> Array:
        interval = self._destinations[step, draw(features, position, rng)]
        states: Array = (interval + rng.random(len(interval)))[:, None] / features.shape[1]
        return states


class CurvedModel(LinearModel):
    """A linear model whose action is an amount in [0, 1]. Its three "actions" are the control points of `Curved`."""

    @property
    def action_spaces(self) -> list[Space[Any]]:
        return [Box(0.0, 1.0, (1,), np.float64)]

    def _pair_features(self, states: Array, actions: Array) -> tuple[Array, Array]:
        return (bernstein(actions)[:, None] @ self.features[states[:, 0]])[:, 0], np.arange(len(states))

    def best(self, q: Array) -> Array:
        """The maximum over amounts, from the (S, 3) values of the control points: at an end, or at the vertex."""
        bend = np.minimum(q @ [1, -2, 1], -1e-300)
        vertex = np.clip(np.clip(q[:, 0] - q[:, 1], bend, 0) / bend, 0, 1)
        return np.asarray(np.maximum(np.vecdot(bernstein(vertex[:, None]), q), q[:, ::2].max(axis=1)))
