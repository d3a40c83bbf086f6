"""Each of Gymnasium's wrappers, around a small simulated task with features of its own."""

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
    mean = np.asarray(obs["level"] if isinstance(obs, dict) else obs).mean()
    return mean / 255 if np.ndim(obs) == 3 else mean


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
        self.seen = seen
        self.observation_space = spaces[seen]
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
        views = {"number": self.level, "dict": {"level": self.level, "noise": noise}, "picture": self.render()}
        return views[self.seen]

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.steps = 0
        return self.observe(), {}

    def step(self, action):
        answer = 1 if self.level[0] > 0.5 else 0
        reward = 1 - abs(np.sum(action) - answer)
        self.steps += 1
        return self.observe(), float(reward), self.steps == 4, False, {}


class Case(NamedTuple):
    """A wrapped environment, and how to log it."""

    make: Callable
    keeps_features: bool  # Whether the inner task's features are still right.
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


class Wrapping(NamedTuple):
    """How to apply one wrapper."""

    task: dict[str, Any]  # The arguments of `Guess`.
    keeps_features: bool
    arguments: tuple[Any, ...] = ()


NUMBER = {"seen": "number"}
DICT = {"seen": "dict"}
PICTURE = {"seen": "picture"}
AMOUNTS = {"amounts": True}
HALF = np.float64(0.5)

WRAPPINGS = {
    "AddRenderObservation": Wrapping(NUMBER, keeps_features=False),
    "AddWhiteNoise": Wrapping(PICTURE, keeps_features=True, arguments=(0.1,)),
    "Autoreset": Wrapping(NUMBER, keeps_features=True),
    "ClipAction": Wrapping(AMOUNTS, keeps_features=False),
    "ClipReward": Wrapping(NUMBER, keeps_features=True, arguments=(0, 0.5)),
    "DelayObservation": Wrapping(NUMBER, keeps_features=False, arguments=(1,)),
    "DictInfoToList": Wrapping(NUMBER, keeps_features=True),
    "DiscretizeAction": Wrapping(AMOUNTS, keeps_features=False, arguments=(3,)),
    "DiscretizeObservation": Wrapping(NUMBER, keeps_features=False, arguments=(4,)),
    "DtypeObservation": Wrapping(NUMBER, keeps_features=True, arguments=(np.float32,)),
    "FilterObservation": Wrapping(DICT, keeps_features=False, arguments=(["level"],)),
    "FlattenObservation": Wrapping(DICT, keeps_features=False),
    "FrameStackObservation": Wrapping(NUMBER, keeps_features=False, arguments=(2,)),
    "GrayscaleObservation": Wrapping(PICTURE, keeps_features=False),
    "HumanRendering": Wrapping(NUMBER, keeps_features=True),
    "MaxAndSkipObservation": Wrapping(NUMBER, keeps_features=False, arguments=(2,)),
    "NormalizeObservation": Wrapping(NUMBER, keeps_features=False),
    "NormalizeReward": Wrapping(NUMBER, keeps_features=True),
    "ObstructView": Wrapping(PICTURE, keeps_features=True, arguments=(0.25, 2)),
    "OrderEnforcing": Wrapping(NUMBER, keeps_features=True),
    "PassiveEnvChecker": Wrapping(NUMBER, keeps_features=True),
    "RecordEpisodeStatistics": Wrapping(NUMBER, keeps_features=True),
    "RecordVideo": Wrapping(NUMBER, keeps_features=True, arguments=(tempfile.gettempdir() + "/offline-linrl-videos",)),
    "RenderCollection": Wrapping(NUMBER, keeps_features=True),
    "RepeatAction": Wrapping(NUMBER, keeps_features=False, arguments=(2,)),
    "RescaleAction": Wrapping(AMOUNTS, keeps_features=False, arguments=(-HALF, HALF)),
    "RescaleObservation": Wrapping(NUMBER, keeps_features=False, arguments=(-HALF, HALF)),
    "ReshapeObservation": Wrapping(NUMBER, keeps_features=False, arguments=((1, 1),)),
    "ResizeObservation": Wrapping(PICTURE, keeps_features=False, arguments=((2, 2),)),
    "StickyAction": Wrapping(NUMBER, keeps_features=False, arguments=(0.25,)),
    "TimeAwareObservation": Wrapping(NUMBER, keeps_features=False),
    "TimeLimit": Wrapping(NUMBER, keeps_features=True, arguments=(3,)),
    "TransformAction": Wrapping(NUMBER, keeps_features=False, arguments=(lambda action: 1 - action, None)),
    "TransformObservation": Wrapping(NUMBER, keeps_features=False, arguments=(np.square, None)),
    "TransformReward": Wrapping(NUMBER, keeps_features=True, arguments=(np.negative,)),
    "VectorizeTransformAction": Wrapping(AMOUNTS, keeps_features=False, arguments=(wrappers.RescaleAction,)),
    "VectorizeTransformObservation": Wrapping(DICT, keeps_features=False, arguments=(wrappers.FlattenObservation,)),
    "VectorizeTransformReward": Wrapping(NUMBER, keeps_features=True, arguments=(wrappers.TransformReward,)),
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
    """The case of a wrapper in `gymnasium.wrappers`, or in its `vector`."""
    if name == "AtariPreprocessing":
        return Case(atari, keeps_features=False, episodes=10, horizon=100)
    wrapping = Wrapping(NUMBER, keeps_features=True) if name in CONVERSIONS else WRAPPINGS[name]

    def single():
        env = Guess(**wrapping.task)
        return wrappers.TimeLimit(env, 4) if name == "TimeAwareObservation" else env

    def make():
        env = single() if module is wrappers else gym.vector.SyncVectorEnv([single] * 4)
        if name in CONVERSIONS:
            return CONVERSIONS[name](module, env)
        return getattr(module, name)(env, *wrapping.arguments, **KEYWORDS.get(name, {}))

    return Case(make, wrapping.keeps_features)


WRAPPERS = {f"`{name}`": case_of(wrappers, name) for name in sorted(wrappers.__all__) if name != "vector"}
WRAPPERS |= {f"`vector.{name}`": case_of(wrappers.vector, name) for name in sorted(wrappers.vector.__all__)}
