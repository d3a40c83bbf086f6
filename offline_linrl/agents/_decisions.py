"""From action values to state values and to choices."""

import numpy as np

from offline_linrl._arrays import Array
from offline_linrl.features._states import States
from offline_linrl.solvers._planning import best

_ROUNDING = 1e-11


def state_values(q: Array, states: States) -> Array:
    """V = max_a Q over the legal actions: (C, n, A) to (C, n)."""
    return best(q, states.allowed)


def greedy(allowed: Array | None, *preferences: Array) -> Array:
    """The legal action that is best by the first preference; ties go to the next, and at last to the first index.

    Values that differ only by rounding are tied, so that rescaling the rewards changes no choice.
    """
    running = allowed
    for preference in preferences:
        values = preference if running is None else np.where(running, preference, -np.inf)
        top = values.max(axis=-1, keepdims=True)
        running = values >= top - _ROUNDING * np.abs(top)
        if np.count_nonzero(running) == top.size:
            break
    return np.argmax(running, axis=-1)  # type: ignore[arg-type, no-any-return]
