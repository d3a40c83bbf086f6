"""Environments that expose their features, their true model and a behavior policy."""

from offline_linrl.envs import _registry
from offline_linrl.envs._linear import LinearMDP
from offline_linrl.envs._linear_game import LinearGame
from offline_linrl.envs._wrappers import with_features

__all__ = ["LinearGame", "LinearMDP", "with_features"]

_registry.register_all()
