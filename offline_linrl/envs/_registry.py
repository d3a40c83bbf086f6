"""The built-in environments, in Gymnasium's and PettingZoo's registries."""

import importlib
from functools import partial
from types import SimpleNamespace
from typing import Any

import gymnasium as gym
import pettingzoo

_MDPS = {
    "_linear": ["LinearMDP"],
    "_mdps": ["TwoState", "RandomLinear", "UnequalVariance", "ContinuousLinear", "AmountLinear"],
    "_lower_bound": ["LowerBound"],
}
_GAMES = {
    "_linear_game": ["LinearGame"],
    "_games": ["RandomLinearGame", "UnequalVarianceGame", "ContinuousLinearGame"],
    "_soccer": ["Soccer"],
    "_lower_bound": ["LowerBoundGame"],
}


def label(game: Any, name: str, arguments: dict[str, Any]) -> Any:
    """Note how a game was made, as Gymnasium's `make` does and PettingZoo's does not."""
    game.spec = game.unwrapped.spec = SimpleNamespace(id=name, kwargs=arguments)
    return game


def _make_game(module: str, name: str, /, **arguments: Any) -> Any:
    if "max_cycles" in arguments:  # PettingZoo's word for it.
        arguments["horizon"] = arguments.pop("max_cycles")
    game = getattr(importlib.import_module(f"offline_linrl.envs.{module}"), name)(**arguments)
    return label(game, f"offline_linrl/{name}-v0", arguments)


def register_all() -> None:
    for module, names in _MDPS.items():
        for name in names:
            gym.register(f"offline_linrl/{name}-v0", f"offline_linrl.envs.{module}:{name}")
    for module, names in _GAMES.items():
        for name in names:
            pettingzoo.register("parallel", f"offline_linrl/{name}-v0", partial(_make_game, module, name))


def registered() -> list[str]:
    """Every id that can be made without importing a module that the id names."""
    return [*gym.registry, *pettingzoo.parallel_registry, *pettingzoo.aec_registry]
