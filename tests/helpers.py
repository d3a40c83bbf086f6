"""Small datasets and environments that many tests share."""

from pathlib import Path

import gymnasium as gym
import numpy as np
import pettingzoo

import offline_linrl as ol

ROOT = Path(__file__).parent.parent
AGENTS = [getattr(ol, name) for name in ol.__all__ if hasattr(getattr(ol, name), "learn")]


def make(name, **arguments):
    key = f"offline_linrl/{name}-v0"
    return gym.make(key, **arguments) if key in gym.registry else pettingzoo.make("parallel", key, **arguments)


def columns(*episodes):
    """Columns from episodes, each a list of (state, action, reward, next state) and then how it ended."""
    rows = [(*row, end if i == len(steps) - 1 else "") for *steps, end in episodes for i, row in enumerate(steps)]
    states, actions, rewards, following, ends = zip(*rows, strict=True)
    return {
        "observations": np.array(states),
        "actions": np.array(actions),
        "rewards": np.array(rewards, float),
        "next_observations": np.array(following),
        "terminations": np.array([end in ("terminated", "both") for end in ends]),
        "truncations": np.array([end in ("truncated", "both") for end in ends]),
    }


def from_episodes(*episodes, **settings):
    return ol.Dataset.from_arrays(**columns(*episodes), **settings)


def columns_of(dataset):
    names = ("observations", "actions", "rewards", "next_observations", "terminations", "truncations")
    return {name: getattr(dataset, name) for name in names}


def rebuilt(dataset, **changes):
    settings = {name: getattr(dataset, name) for name in ("horizon", "observation_space", "action_space", "features")}
    return ol.Dataset.from_arrays(**{**columns_of(dataset), **settings, **changes})


def assert_same_data(first, second):
    np.testing.assert_equal(columns_of(first), columns_of(second))
    assert first.horizon == second.horizon


def at(state, step):
    return {"state": state, "step": step}


def q_table(agent, n_states):
    return np.array([[agent.q_values(s, step=t) for s in range(n_states)] for t in range(agent.horizon_)])


class Scripted(gym.Env):
    """Counts its steps in an array that it reuses, and ends after `length` steps, or never."""

    observation_space = gym.spaces.Box(0, np.inf, (1,), np.float64)
    action_space = gym.spaces.Discrete(2)

    def __init__(self, length=None, info=lambda count: {}, reward=lambda count: 1.0):
        self.length = length
        self.info = info
        self.reward = reward
        self.count = np.zeros(1)

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.count[:] = 0
        return self.count, self.info(0)

    def step(self, action):
        self.count += 1
        count = int(self.count[0])
        return self.count, self.reward(count), count == self.length, False, self.info(count)
