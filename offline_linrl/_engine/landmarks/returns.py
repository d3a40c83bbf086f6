"""Discounted sums along episodes."""

from offline_linrl._util import Array


def look_ahead(terms: Array, decays: Array) -> Array:
    """The solution of s[t] = terms[t] + decays[t]·s[t + 1]. Each round doubles the rows that it has summed."""
    sums = terms.copy()
    decays = decays.copy()
    reach = 1
    while reach < len(sums) and decays.max() > 1e-6:
        sums[:-reach] += decays[:-reach] * sums[reach:]
        decays[:-reach] *= decays[reach:]
        reach *= 2
    return sums
