"""An environment as the wrappers around it and the environment itself, in Gymnasium and in PettingZoo."""

from typing import Any, NamedTuple

import gymnasium as gym
import pettingzoo
from gymnasium import wrappers
from pettingzoo.utils import AssertOutOfBoundsWrapper, OrderEnforcingWrapper, conversions

from offline_linrl.envs._wrappers import FEATURE_WRAPPERS

GAMES = pettingzoo.AECEnv, pettingzoo.ParallelEnv
CONVERSIONS = (
    conversions.aec_to_parallel_wrapper,
    conversions.parallel_to_aec_wrapper,
    conversions.turn_based_aec_to_parallel_wrapper,
)
SILENT = (wrappers.OrderEnforcing, wrappers.PassiveEnvChecker, wrappers.TimeLimit, *FEATURE_WRAPPERS)
WATCHING = (wrappers.RecordEpisodeStatistics, wrappers.RenderCollection, wrappers.HumanRendering, wrappers.RecordVideo)
_KNOWN = (*SILENT, *WATCHING, *CONVERSIONS, AssertOutOfBoundsWrapper, OrderEnforcingWrapper)


def layers_of(env: Any) -> list[Any]:
    """The wrappers from the outside in, then the environment itself."""
    if isinstance(env, GAMES):
        candidates = (vars(env).get(name) for name in ("env", "aec_env"))
        inner = next((candidate for candidate in candidates if isinstance(candidate, GAMES)), None)
    else:
        inner = env.env if isinstance(env, gym.Wrapper | gym.vector.VectorWrapper) else None
    return [env] if inner is None else [env, *layers_of(inner)]


def passes_through(layer: Any) -> bool:
    """Whether a layer need not be watched: its very class is known to hand on observations and actions as they are."""
    return type(layer) in _KNOWN or isinstance(layer, gym.vector.SyncVectorEnv | gym.vector.AsyncVectorEnv)


class LayerSpaces(NamedTuple):
    """A space for each player."""

    observations: list[Any]
    actions: list[Any]


def spaces_of(layer: Any) -> LayerSpaces:
    if isinstance(layer, GAMES):
        names = layer.possible_agents
        return LayerSpaces(list(map(layer.observation_space, names)), list(map(layer.action_space, names)))
    if isinstance(layer, gym.vector.VectorEnv):
        return LayerSpaces([layer.single_observation_space], [layer.single_action_space])
    return LayerSpaces([layer.observation_space], [layer.action_space])
