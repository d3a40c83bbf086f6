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
    steps, origins = chunk.steps() * (chunk.steps() >= steady), chunk.origins()
    order, found = np.argsort(steps, kind="stable"), []
    for rows in np.split(order, np.flatnonzero(np.diff(steps[order])) + 1):
        for part in (rows[span] for span in slices(len(rows), 2**11)):
            states = States(chunk.states[origins[part]], None if chunk.masks is None else chunk.masks[origins[part]])
            found.append(function(states, part, int(steps[part[0]])))
    return np.asarray(np.concatenate(found)[np.argsort(order)])


def replayed(rule: Any, chunk: Episodes) -> Array:
    """A rule's (N, A) probabilities, or its (N, k) amounts."""
    return at_each_row(
        chunk, lambda states, rows, step: rule.decide(states, step), chunk.n_steps if rule.stationary else rule.steady
    )
