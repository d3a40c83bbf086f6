"""Environments that expose their features, their true model and a behavior policy."""

import gymnasium as gym

from offline_linrl.envs._linear import LinearMDP

__all__ = ["LinearMDP"]

for _name in ("TwoState", "RandomLinear", "UnequalVariance", "ContinuousLinear"):
    gym.register(f"offline_linrl/{_name}-v0", f"offline_linrl.envs._mdps:{_name}")
gym.register("offline_linrl/LinearMDP-v0", "offline_linrl.envs:LinearMDP")
