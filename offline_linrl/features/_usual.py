"""The logged policy when actions are amounts: where they lie in each state, how widely, and in what shape."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from offline_linrl._runtime.cache import Identified
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl.features._learned import Learned

REACH = 3.0  # Standard deviations. Nothing beyond is ever chosen.
BINS, BIN_WIDTH = 29, 0.25


class Usual(NamedTuple):
    """At n states. An amount's offset is its distance from the `centre`, over the `scale`, with correlations undone."""

    centre: Array  # (n, k)
    scale: Array  # (n, k)
    mixing: Array  # (k, k)
    shares: Array  # (n, k, BINS): the logarithm of each offset's share of the log, in bins around 0.
    peak: Array  # (n, 1): the sum of each offset's highest.

    def offsets(self, amounts: Array, states: Array | slice = slice(None)) -> Array:
        """Of (n, G, k) amounts."""
        offsets: Array = (amounts - self.centre[states, None]) / self.scale[states, None]
        return offsets if len(self.mixing) == 1 else offsets @ self.mixing

    def log_shares(self, offsets: Array) -> Array:
        """Of (n, G, k) offsets, by straight lines between the bins."""
        place = np.minimum(np.maximum(offsets / BIN_WIDTH + BINS // 2, 0), BINS - 1.001)
        left = place.astype(np.intp)
        place -= left
        left += BINS * np.arange(offsets.shape[-1] * len(offsets)).reshape(len(offsets), 1, -1)
        below = self.shares.take(left)
        return np.asarray(below + place * (self.shares.take(left + 1) - below))


def bins_of(offsets: Array) -> Array:
    return np.asarray(np.clip(np.round(offsets / BIN_WIDTH) + BINS // 2, 0, BINS - 1), np.intp)


@dataclass(frozen=True, eq=False)
class LoggedAmounts(Identified):
    """Regressions on `Learned` features of its own: (m, k) for the centres and the scales, and (m, k·BINS) logits."""

    features: Learned
    centres: Array
    scales: Array
    least_scales: Array
    mixing: Array
    logits: Array

    def at(self, states: Array) -> Usual:
        matrix = self.features._expand(states) if len(self.centres) > 1 else np.ones((len(states), 1))
        logits = (matrix @ self.logits).reshape(len(states), -1, BINS)
        logits -= logits.max(axis=-1, keepdims=True)
        logits -= np.log(np.exp(logits).sum(axis=-1, keepdims=True))
        return Usual(
            matrix @ self.centres,
            np.maximum(matrix @ self.scales, self.least_scales),
            self.mixing,
            logits,
            logits.max(axis=-1).sum(axis=-1, keepdims=True),
        )

    def arrays(self) -> dict[str, Array]:
        own = self.features._arrays() | {name: getattr(self, name) for name in _ARRAYS}
        return {f"usual_{name}": array for name, array in own.items()}

    @classmethod
    def restore(cls, arrays: dict[str, Array], spaces: Spaces) -> "LoggedAmounts":
        own = {name.removeprefix("usual_"): array for name, array in arrays.items() if name.startswith("usual_")}
        return cls(Learned()._fit(spaces, own), *(own[name] for name in _ARRAYS))


_ARRAYS = "centres", "scales", "least_scales", "mixing", "logits"
