"""Giving anyone's environment a feature map."""

from typing import Any

import gymnasium as gym
import pettingzoo
from pettingzoo.utils import BaseParallelWrapper, BaseWrapper

from offline_linrl._util import InputError
from offline_linrl._util.checks import show
from offline_linrl.features import FeatureMap
from offline_linrl.features._catalog import as_features


class _Single(gym.Wrapper[Any, Any, Any, Any], gym.utils.RecordConstructorArgs):
    def __init__(self, env: gym.Env[Any, Any], features: FeatureMap | None) -> None:
        gym.utils.RecordConstructorArgs.__init__(self, features=features, _disable_deepcopy=True)
        gym.Wrapper.__init__(self, env)
        self.features = features


class _Vector(gym.vector.VectorWrapper):
    def __init__(self, env: Any, features: FeatureMap | None) -> None:
        super().__init__(env)
        self.features = features


class _Game(BaseParallelWrapper):  # type: ignore[misc]
    def __init__(self, env: Any, features: FeatureMap | None) -> None:
        super().__init__(env)
        self.features = features


class _Turns(BaseWrapper):  # type: ignore[misc]
    def __init__(self, env: Any, features: FeatureMap | None) -> None:
        super().__init__(env)
        self.features = features


FEATURE_WRAPPERS = (_Single, _Vector, _Game, _Turns)


def with_features(env: Any, features: FeatureMap) -> Any:
    """Wrap a Gymnasium or PettingZoo environment so that it exposes `features`, which `collect` then stores."""
    kinds = gym.Env, gym.vector.VectorEnv, pettingzoo.ParallelEnv, pettingzoo.AECEnv
    for kind, wrapper in zip(kinds, FEATURE_WRAPPERS, strict=True):
        if isinstance(env, kind):
            return wrapper(env, as_features(features))
    raise InputError(f"env must be a Gymnasium or PettingZoo environment, but is {show(env)}.")
