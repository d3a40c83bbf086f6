"""How much data stands behind each state and action."""

from typing import NamedTuple

from offline_linrl._runtime.cache import cached
from offline_linrl._util import Array
from offline_linrl.features._designs import Factor
from offline_linrl.features._states import States


class Counts(NamedTuple):
    """(n, A) arrays. 1/(φᵀΣ⁻¹φ) is the number of rows that a prediction is worth: with one-hot features, the visits."""

    effective: Array
    shares: Array  # Each action's part of its state's count.
    unsupported: Array


def effective_count(width: Array) -> Array:
    """1/width², where the width is sqrt(φᵀΣ⁻¹φ)."""
    counts: Array = 1 / (width * width + 1e-100)
    return counts


@cached(keep=2)  # Held-out states are asked about their own rows, and about those that the policy was fitted on.
def counts_at(states: States, factor: Factor) -> Counts:
    width = states.design.width(factor)
    counts = effective_count(width)
    return Counts(
        effective=counts,
        shares=counts / counts.sum(axis=1, keepdims=True),
        unsupported=states.unsupported(factor, width),
    )
