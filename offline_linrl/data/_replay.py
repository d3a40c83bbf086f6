"""What a policy would have done at each logged decision."""

from collections.abc import Callable
from typing import Any

import numpy as np

from offline_linrl._runtime.threads import slices
from offline_linrl._util import Array
from offline_linrl.data._episodes import Episodes
from offline_linrl.features._states import States


def at_each_row(chunk: Episodes, function: Callable[[States, Array, int], Array], steady: int = 0) -> Array:
    """Gather a function of some rows' states, those rows, and their step. The `steady` first steps count as one."""
    steps = chunk.steps()
    steps = np.where(steps >= steady, steps, 0)
    origins = chunk.origins()
    order = np.argsort(steps, kind="stable")
    results = []
    for rows_of_step in np.split(order, np.flatnonzero(np.diff(steps[order])) + 1):
        for span in slices(len(rows_of_step), 2**11):
            rows = rows_of_step[span]
            states = States(chunk.states[origins[rows]], None if chunk.masks is None else chunk.masks[origins[rows]])
            results.append(function(states, rows, int(steps[rows[0]])))
    return np.asarray(np.concatenate(results)[np.argsort(order)])


def replayed(rule: Any, chunk: Episodes) -> Array:
    """A rule's (N, A) probabilities, or its (N, k) amounts."""
    return at_each_row(
        chunk, lambda states, rows, step: rule.decide(states, step), chunk.n_steps if rule.stationary else rule.steady
    )
