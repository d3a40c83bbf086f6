"""An environment that keeps every episode that it plays, to compare a library's buffer with."""

from dataclasses import dataclass, field

import gymnasium as gym
import numpy as np
from gymnasium.spaces import Box, Dict, Discrete

TIME_LIMIT = 7


@dataclass
class Episode:
    observations: list
    actions: list = field(default_factory=list)
    rewards: list = field(default_factory=list)
    terminated: bool = False


class Recorded(gym.Env):
    """An environment with random observations and ends, so that no two steps are alike. It keeps its episodes."""

    def __init__(self, amounts=False, nested=False, masked=False):
        place = Box(0, 1, (2,), np.float32)
        self.observation_space = Dict(place=place, ward=Discrete(3)) if nested else place
        self.action_space = Box(0, 10, (1,), np.float32) if amounts else Discrete(3)
        self.nested = nested
        self.masked = masked
        self.episodes = []

    def _observe(self):
        self.place = self.np_random.random(2, np.float32)
        observation = {"place": self.place, "ward": int(3 * self.place[0])} if self.nested else self.place
        info = {"action_mask": self.action_masks()} if self.masked else {}
        return observation, info

    def action_masks(self):
        return np.arange(3) != int(3 * self.place[0])

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        observation, info = self._observe()
        self.episodes.append(Episode([self.place]))
        return observation, info

    def step(self, action):
        episode = self.episodes[-1]
        episode.actions.append(np.ravel(action)[0])
        episode.rewards.append(float(self.np_random.random()))
        episode.terminated = bool(self.np_random.random() < 0.15)
        truncated = len(episode.actions) == TIME_LIMIT
        observation, info = self._observe()
        episode.observations.append(self.place)
        return observation, episode.rewards[-1], episode.terminated, truncated, info


def held_episodes(envs, capacity=None):
    """The episodes that begin within each environment's last `capacity` steps, after the oldest of those."""
    held = []
    for env in envs:
        steps_left = sum(len(episode.actions) for episode in env.episodes)
        for episode in env.episodes:
            if episode.actions and (capacity is None or steps_left < capacity):
                held.append(episode)
            steps_left -= len(episode.actions)
    return held
