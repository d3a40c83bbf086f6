"""Finite actions: the clone of format version 2 on `Learned` features."""

from offline_linrl._engine.behavior.overlap import ActionShares
from offline_linrl._util import Array
from offline_linrl.features._states import States
from offline_linrl.solvers._logistic import softmax


class SoftmaxShares(ActionShares):
    def q(self, states: States) -> Array:
        return softmax(super().q(states))
