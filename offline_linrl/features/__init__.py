"""Feature maps: (state, action) -> R^d."""

from offline_linrl.features._base import FeatureMap
from offline_linrl.features._function import FromFunction
from offline_linrl.features._learned import Learned, Leaves
from offline_linrl.features._onehot import OneHot
from offline_linrl.features._smooth import Linear, Polynomial, RandomFourier
from offline_linrl.features._table import Table

__all__ = [
    "FeatureMap",
    "FromFunction",
    "Learned",
    "Leaves",
    "Linear",
    "OneHot",
    "Polynomial",
    "RandomFourier",
    "Table",
]
