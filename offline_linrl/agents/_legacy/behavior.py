"""Behavior models of format version 2, which are regressions on `Learned` features."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from offline_linrl._engine.behavior import models
from offline_linrl._engine.behavior.distributions import BINS, Categorical, Histograms
from offline_linrl._engine.representation.products import LearnedAmounts
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl.features import Learned
from offline_linrl.solvers._logistic import softmax

_AMOUNT_ARRAYS = "centres", "scales", "least_scales", "mixing", "logits"


@dataclass(frozen=True, eq=False)
class GroupedSoftmax(models.Behavior):
    """(groups, A, m) logits: one set for each stretch of the horizon."""

    features: Learned
    logits: Array
    horizon: int
    format_version = 2

    @property
    def timed(self) -> bool:
        return len(self.logits) > 1

    def group(self, step: int) -> int:
        return min(step * len(self.logits) // self.horizon, len(self.logits) - 1)

    def at(self, states: Array, steps: Any, allowed: Array | None = None) -> Categorical:
        logits = self.features._expand(states) @ self.logits[self.group(steps)].T
        return Categorical(softmax(logits, allowed))

    def arrays(self) -> dict[str, Array]:
        return self.features._arrays() | {"logits": self.logits}


@dataclass(frozen=True, eq=False)
class RegressedHistograms(models.Behavior):
    """(m, k) weights of the centres and the scales, and (m, k·BINS) of the histograms' logits."""

    features: Learned
    centres: Array
    scales: Array
    least_scales: Array
    mixing: Array
    logits: Array
    format_version = 2

    @property
    def timed(self) -> bool:
        return False

    def at(self, states: Array, steps: Any, allowed: Array | None = None) -> Histograms:
        uses_state = len(self.centres) > 1
        matrix = self.features._expand(states) if uses_state else np.ones((len(states), 1))
        scale = np.maximum(matrix @ self.scales, self.least_scales)
        shares = softmax((matrix @ self.logits).reshape(len(states), -1, BINS))
        return Histograms(matrix @ self.centres, scale, self.mixing, np.linalg.inv(self.mixing), shares)

    def arrays(self) -> dict[str, Array]:
        return self.features._arrays() | {name: getattr(self, name) for name in _AMOUNT_ARRAYS}


def restore_behavior(arrays: dict[str, Array], spaces: Spaces) -> models.Behavior:
    """Of any format version."""
    if "logits" not in arrays:
        return models.restore_behavior(arrays, spaces)
    features = Learned()._fit(spaces, arrays)
    if "centres" in arrays:
        parts: dict[str, Any] = {name: arrays[name] for name in _AMOUNT_ARRAYS}
        return RegressedHistograms(features, **parts)
    horizon = int(arrays["steps"][0]) if "steps" in arrays else 1
    return GroupedSoftmax(features, arrays["logits"], horizon)


class StoredAmounts(LearnedAmounts):
    """Reads the features of any format version."""

    _restore_behavior = staticmethod(restore_behavior)
