"""Environments that are seen as pictures or as grids with a mission in words. All logs are of uniform play."""

from collections.abc import Callable
from functools import cache, partial

import gymnasium as gym
import numpy as np

from scripts.tasks.environments.discrete import EnvironmentTask, uniform


class Catch(gym.Env):
    """A ball falls at a slant and bounces off the walls, and a paddle moves under it. A catch earns 1, a miss -1."""

    cell = 8  # Pixels.
    size = 10  # Cells.
    horizon = 9
    observation_space = gym.spaces.Box(0, 255, (80, 80, 3), np.uint8)
    action_space = gym.spaces.Discrete(3)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.ball, self.paddle = self.np_random.integers(self.size, size=2)
        self.row = 0
        self.drift = self.np_random.integers(-1, 2)
        return self.picture(), {}

    def step(self, action):
        if not 0 <= self.ball + self.drift < self.size:
            self.drift = -self.drift
        self.row += 1
        self.ball += self.drift
        self.paddle = np.clip(self.paddle + action - 1, 0, self.size - 1)
        if self.row < self.size - 1:
            return self.picture(), 0.0, False, False, {}
        caught = abs(self.ball - self.paddle) <= 1
        return self.picture(), 1.0 if caught else -1.0, True, False, {}

    def picture(self):
        """The ball in red, its trail in green and the paddle in blue, with noise on every pixel."""
        cells = np.zeros((self.size, self.size, 3), np.uint8)
        cells[self.row, self.ball, 0] = 200
        cells[max(self.row - 1, 0), np.clip(self.ball - self.drift, 0, self.size - 1), 1] = 200
        cells[-1, self.paddle, 2] = 200
        noise = self.np_random.integers(20, size=self.observation_space.shape, dtype=np.uint8)
        return cells.repeat(self.cell, axis=0).repeat(self.cell, axis=1) + noise


@cache
def _digits():
    from sklearn.datasets import load_digits

    return load_digits()


class Digits(gym.Env):
    """Guess a handwritten digit that is enlarged, and shifted by up to 3 pixels."""

    horizon = 1
    observation_space = gym.spaces.Box(0, 255, (38, 38), np.uint8)
    action_space = gym.spaces.Discrete(10)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.number = self.np_random.integers(len(_digits().target))
        top, left = self.np_random.integers(7, size=2)
        self.picture = np.zeros(self.observation_space.shape, np.uint8)
        self.picture[top : top + 32, left : left + 32] = np.kron(_digits().images[self.number], np.full((4, 4), 15))
        return self.picture, {}

    def step(self, action):
        return self.picture, float(action == _digits().target[self.number]), True, False, {}


def minigrid(name: str, pixels: bool = False) -> gym.Env:
    from minigrid.wrappers import RGBImgPartialObsWrapper

    env = gym.make(f"MiniGrid-{name}-v0")
    return RGBImgPartialObsWrapper(env) if pixels else env


def uniformly_played(title: str, make: Callable[[], gym.Env], episodes: int) -> EnvironmentTask:
    return EnvironmentTask(title, make, uniform, episodes, exact=False)


PICTURES = {
    "catch": uniformly_played("Catch, 80×80 noisy pixels, 1,000", Catch, 1000),
    "digit-pictures": uniformly_played("Shifted digits, 38×38 pixels, 10,000", Digits, 10_000),
    "minigrid-empty": uniformly_played("MiniGrid Empty-Random-6x6, 200", partial(minigrid, "Empty-Random-6x6"), 200),
    "minigrid-pixels": uniformly_played(
        "The same as 56×56 pixels, 200", partial(minigrid, "Empty-Random-6x6", pixels=True), 200
    ),
    "minigrid-door": uniformly_played("MiniGrid DoorKey-5x5, 200", partial(minigrid, "DoorKey-5x5"), 200),
    "minigrid-lava": uniformly_played("MiniGrid LavaGapS5, 1,000", partial(minigrid, "LavaGapS5"), 1000),
    "minigrid-fetch": uniformly_played("MiniGrid Fetch-5x5-N2, 1,000", partial(minigrid, "Fetch-5x5-N2"), 1000),
}
