"""Environments that expose their features, their true model and a behavior policy."""

from offline_linrl.envs import _registry
from offline_linrl.envs._linear import LinearMDP
from offline_linrl.envs._linear_game import LinearGame

__all__ = ["LinearGame", "LinearMDP"]

_registry.register_all()
