"""The wrappers of `environments.py`: each of Gymnasium's, around a small simulated task with features of its own."""

import tempfile
from collections.abc import Callable
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from gymnasium import wrappers
from gymnasium.spaces import Box, Dict, Discrete

import offline_linrl as ol


def level(obs):
    """The number from 0 to 1 that any of the observations shows."""
    value = np.asarray(obs["level"] if isinstance(obs, dict) else obs).mean()
    return value / 255 if np.ndim(obs) == 3 else value


class Guess(gym.Env):
    """Say whether a level is above a half. It is seen as a "number", in a "dict" or as a "picture"."""

    metadata = {"render_modes": ["rgb_array"], "render_fps": 1000}  # noqa: RUF012
    render_mode = "rgb_array"

    def __init__(self, seen="number", amounts=False):
        number = Box(0, 1, (1,), np.float64)
        spaces = {
            "number": number,
            "dict": Dict(level=number, noise=number),
            "picture": Box(0, 255, (4, 4, 3), np.uint8),
        }
        self.seen, self.observation_space = seen, spaces[seen]
        self.action_space = Box(0, 1, (1,), np.float64) if amounts else Discrete(2)
        self.features = ol.features.FromFunction(self.phi)
        self.behavior_policy = ol.policies.EpsilonGreedy(lambda obs: int(level(obs) > 0.8), 0.6)

    @staticmethod
    def phi(obs, action):
        return np.kron(np.eye(2)[int(level(obs) > 0.5)], [1, np.sum(action)])

    def render(self):
        return np.full((4, 4, 3), 255 * self.level, np.uint8)

    def observe(self):
        self.level, noise = self.np_random.integers(256, size=(2, 1)) / 255
        return {"number": self.level, "dict": {"level": self.level, "noise": noise}, "picture": self.render()}[
            self.seen
        ]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.observe(), {}

    def step(self, action):
        reward = 1 - abs(np.sum(action) - (self.level[0] > 0.5))
        self.steps += 1
        return self.observe(), float(reward), self.steps == 4, False, {}


class Case(NamedTuple):
    make: Callable
    keeps_features: bool
    policy: Any = None
    episodes: int = 200
    horizon: int | None = None


def atari():
    import ale_py

    gym.register_envs(ale_py)
    return wrappers.AtariPreprocessing(gym.make("ALE/Breakout-v5", frameskip=1), screen_size=16)


def converted(name, inner="numpy"):
    """A wrapper between array libraries, around the task as that wrapper expects it."""

    def make(module, env):
        if inner == "jax":
            import jax.numpy

            env = module.ArrayConversion(env, env_xp=np, target_xp=jax.numpy)
        return module.ArrayConversion(env, np, np) if name == "ArrayConversion" else getattr(module, name)(env)

    return make


NUMBER, DICT, PICTURE, AMOUNTS = {}, {"seen": "dict"}, {"seen": "picture"}, {"amounts": True}
HALF = np.float64(0.5)

# For each wrapper: the task, whether its features stay right, and the wrapper's arguments.
SETTINGS = {
    "AddRenderObservation": (NUMBER, False),
    "AddWhiteNoise": (PICTURE, True, 0.1),
    "Autoreset": (NUMBER, True),
    "ClipAction": (AMOUNTS, False),
    "ClipReward": (NUMBER, True, 0, 0.5),
    "DelayObservation": (NUMBER, False, 1),
    "DictInfoToList": (NUMBER, True),
    "DiscretizeAction": (AMOUNTS, False, 3),
    "DiscretizeObservation": (NUMBER, False, 4),
    "DtypeObservation": (NUMBER, True, np.float32),
    "FilterObservation": (DICT, False, ["level"]),
    "FlattenObservation": (DICT, False),
    "FrameStackObservation": (NUMBER, False, 2),
    "GrayscaleObservation": (PICTURE, False),
    "HumanRendering": (NUMBER, True),
    "MaxAndSkipObservation": (NUMBER, False, 2),
    "NormalizeObservation": (NUMBER, False),
    "NormalizeReward": (NUMBER, True),
    "ObstructView": (PICTURE, True, 0.25, 2),
    "OrderEnforcing": (NUMBER, True),
    "PassiveEnvChecker": (NUMBER, True),
    "RecordEpisodeStatistics": (NUMBER, True),
    "RecordVideo": (NUMBER, True, tempfile.gettempdir() + "/offline-linrl-videos"),
    "RenderCollection": (NUMBER, True),
    "RepeatAction": (NUMBER, False, 2),
    "RescaleAction": (AMOUNTS, False, -HALF, HALF),
    "RescaleObservation": (NUMBER, False, -HALF, HALF),
    "ReshapeObservation": (NUMBER, False, (1, 1)),
    "ResizeObservation": (PICTURE, False, (2, 2)),
    "StickyAction": (NUMBER, False, 0.25),
    "TimeAwareObservation": (NUMBER, False),
    "TimeLimit": (NUMBER, True, 3),
    "TransformAction": (NUMBER, False, lambda action: 1 - action, None),
    "TransformObservation": (NUMBER, False, np.square, None),
    "TransformReward": (NUMBER, True, np.negative),
    "VectorizeTransformAction": (AMOUNTS, False, wrappers.RescaleAction),
    "VectorizeTransformObservation": (DICT, False, wrappers.FlattenObservation),
    "VectorizeTransformReward": (NUMBER, True, wrappers.TransformReward),
}
KEYWORDS = {
    "RecordVideo": {"episode_trigger": lambda episode: episode == 0},
    "VectorizeTransformAction": {"min_action": -HALF, "max_action": HALF},
    "VectorizeTransformReward": {"func": np.negative},
}
CONVERSIONS = {
    "ArrayConversion": converted("ArrayConversion"),
    "JaxToNumpy": converted("JaxToNumpy", "jax"),
    "JaxToTorch": converted("JaxToTorch", "jax"),
    "NumpyToTorch": converted("NumpyToTorch"),
}


def case_of(module, name):
    if name == "AtariPreprocessing":
        return Case(atari, False, episodes=10, horizon=100)
    task, keeps_features, *arguments = (NUMBER, True) if name in CONVERSIONS else SETTINGS[name]

    def single():
        return wrappers.TimeLimit(Guess(**task), 4) if name == "TimeAwareObservation" else Guess(**task)

    def make():
        env = single() if module is wrappers else gym.vector.SyncVectorEnv([single] * 4)
        if name in CONVERSIONS:
            return CONVERSIONS[name](module, env)
        return getattr(module, name)(env, *arguments, **KEYWORDS.get(name, {}))

    return Case(make, keeps_features)


WRAPPERS = {f"`{name}`": case_of(wrappers, name) for name in sorted(wrappers.__all__) if name != "vector"}
WRAPPERS |= {f"`vector.{name}`": case_of(wrappers.vector, name) for name in sorted(wrappers.vector.__all__)}
