"""Features computed by a user's function."""

import inspect
from collections.abc import Callable
from typing import Any

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError, checks
from offline_linrl.features._base import DenseMap, Sample


class FromFunction(DenseMap):
    """φ(state, action) = function(state, action); where two players choose together, function(state, a, b).

    The state is the observation, or its "state" entry if observations are {"state": ..., "step": ...}.
    Files do not store the function: `load_agent(path, features=)` asks for it back.

    Parameters
    ----------
    function : callable
        Returns a vector of d numbers.
    dimension : int, optional
        d. By default, the length of the first vector.
    batched : bool
        The function takes n states and n actions, as arrays, and returns (n, d). This is much faster.
    """

    _thread_safe = False
    _takes_amounts = True
    _learned = ("_probe_states", "_probe")
    _probe_states: Array
    _probe: Array

    def __init__(self, function: Callable[..., Any], dimension: int | None = None, *, batched: bool = False):
        if not callable(function):
            raise InputError(f"FromFunction needs a function (state, action), but got {checks.show(function)}.")
        self.function = function
        self.batched = checks.flag("batched", batched)
        self._dimension = None if dimension is None else checks.integer("dimension", dimension)

    def __repr__(self) -> str:
        return f"FromFunction({getattr(self.function, '__name__', type(self.function).__name__)})"

    def _learn(self, spaces: Spaces, sample: Sample) -> None:
        """Keep a few outputs, by which to know the function again after loading."""
        if not checks.accepts(self.function, None, *spaces.joint.shape):
            wanted = "(state, a, b)" if len(spaces.joint.shape) == 2 else "(state, action)"
            raise InputError(f"{self!r} must take {wanted}, but takes {inspect.signature(self.function)}.")
        states = sample.states()
        self._probe_states = states[np.linspace(0, len(states) - 1, 8).astype(int)]
        self._probe = self._try_out(spaces)

    def _try_out(self, spaces: Spaces) -> Array:
        return self._at(self._probe_states, spaces.some_actions(8))

    def _shape(self, spaces: Spaces) -> tuple[int, ...]:
        outputs = self._try_out(spaces)
        if outputs.shape != self._probe.shape or not np.allclose(outputs, self._probe, rtol=1e-5, atol=1e-8):
            raise InputError(
                f"{self!r} must give the same features as during the fit, but gives {checks.show(outputs[0])} "
                f"where it gave {checks.show(self._probe[0])}. Pass the same, deterministic function."
            )
        self._dimension = outputs.shape[1]
        return 1, outputs.shape[1], outputs.shape[1]

    def _at(self, states: Array, actions: Array) -> Array:
        spaces = self._require_fitted()
        if self.batched:
            return self._checked(self.function(spaces.codec.decode_batch(states), *spaces.arguments(actions)), states)
        pairs = zip(states, actions, strict=True)
        return self._checked([self._call_once(spaces.codec.decode(row), action) for row, action in pairs], states)

    def _across(self, states: Array) -> Array:
        if self.batched:
            return super()._across(states)
        spaces = self._require_fitted()
        decoded = map(spaces.codec.decode, states)
        vectors = [self._call_once(state, action) for state in decoded for action in range(spaces.n_actions)]
        features = self._checked(vectors, np.repeat(states, spaces.n_actions, axis=0))
        return features.reshape(len(states), spaces.n_actions, -1)

    def _call_once(self, state: Any, action: Any) -> Any:
        spaces = self._require_fitted()
        label = spaces.label(action)
        vector = self.function(state, label) if len(spaces.joint.shape) == 1 else self.function(state, *label)
        return vector.copy() if isinstance(vector, np.ndarray | list) else vector

    def _checked(self, output: Any, states: Array) -> Array:
        rule = f"{self!r} must return {self._dimension or 'equally many'} numbers for each state and action"
        try:
            features = np.asarray(output, dtype=np.float64)
        except (TypeError, ValueError) as error:
            raise InputError(f"{rule}, but returned {checks.show(output)}.") from error
        if features.ndim != 2 or features.shape != (len(states), self._dimension or features.shape[1]):
            raise InputError(f"{rule}, but returned shape {features.shape} for {len(states)} pairs.")
        if not np.isfinite(features.sum()):
            row = int(np.isfinite(features).all(axis=1).argmin())
            raise InputError(
                f"{self!r} must return finite numbers, but returned {checks.show(features[row])} for the "
                f"state {checks.show(states[row])}."
            )
        return features
