"""Finite actions: the logged policy as a regression on the values' own features, and games with penalised payoffs."""

from dataclasses import dataclass

import numpy as np

from offline_linrl._engine.backups.choice import LOWER, UPPER, served
from offline_linrl._engine.behavior.overlap import Overlap
from offline_linrl._util import Array
from offline_linrl.agents._learners.values import CautiousQ
from offline_linrl.features._states import States


@dataclass(frozen=True, eq=False, kw_only=True)
class RegressedOverlap(Overlap):
    weights: Array

    def probabilities(self, states: States) -> Array:
        predicted = np.maximum(states.design.predict(self.weights)[0], 0) + 1e-3 * self.counts(states).shares
        return np.asarray(predicted / predicted.sum(axis=1, keepdims=True))


class _LowerPayoffs(CautiousQ):
    def unsupported(self, states: States) -> Array:
        """Only a row with no reply at all counts as unseen."""
        unsupported = super().unsupported(states)
        matrices = unsupported.reshape(-1, *states.spaces.shape)
        reply_axis = 2 - served(states.spaces, self.sign)
        unseen = matrices.all(axis=reply_axis, keepdims=True)
        return np.broadcast_to(unseen, matrices.shape).reshape(unsupported.shape)


class _UpperPayoffs(_LowerPayoffs):
    sign = UPPER


PAYOFFS = {LOWER: _LowerPayoffs, UPPER: _UpperPayoffs}  # Of format version 1.
