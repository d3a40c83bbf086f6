"""The features of many states at once, in three forms that never build a (states × actions × d) array.

A `Design` covers every action at n states; its `Pairs` cover p chosen (state, action) pairs. Weights come
C at a time, as (C, d) arrays, so that several regressions share one pass over the features.

========  ==============================  ===============
Form      Features                        Gram matrix
========  ==============================  ===============
diagonal  one-hot                         (d,)
block     ψ(state) in the action's block  (A, d/A, d/A)
dense     any φ(state, action)            (1, d, d)
========  ==============================  ===============
"""

from offline_linrl.features._designs.base import (
    CACHE_FLOATS,
    LARGE_GRAM,
    Design,
    Pairs,
    at_pairs,
    by_action,
    over_actions,
)
from offline_linrl.features._designs.blocks import Blocks
from offline_linrl.features._designs.dense import Dense, OverAmounts
from offline_linrl.features._designs.diagonal import Diagonal
from offline_linrl.features._designs.factor import Factor

__all__ = [
    "CACHE_FLOATS",
    "LARGE_GRAM",
    "Blocks",
    "Dense",
    "Design",
    "Diagonal",
    "Factor",
    "OverAmounts",
    "Pairs",
    "at_pairs",
    "by_action",
    "over_actions",
]
