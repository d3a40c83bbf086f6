"""Simulated logs that steer, and whose best policies are known in closed form."""

from functools import cache

import gymnasium as gym
import numpy as np

import offline_linrl as ol


def as_dataset(states, actions, rewards, action_space, **more):
    """From (episodes, steps + 1, inputs) states, and actions and rewards for each episode and step."""
    episodes, horizon = rewards.shape
    return ol.Dataset.from_arrays(
        observations=states[:, :-1].reshape(episodes * horizon, -1),
        next_observations=states[:, 1:].reshape(episodes * horizon, -1),
        actions=actions.reshape(episodes * horizon, *actions.shape[2:]),
        rewards=rewards.ravel(),
        terminations=np.zeros(rewards.size, bool),
        truncations=np.tile(np.arange(horizon) == horizon - 1, episodes),
        observation_space=gym.spaces.Box(-np.inf, np.inf, states.shape[2:], np.float64),
        action_space=action_space,
        horizon=horizon,
        **more,
    )


def cases(count, seed=1):
    return np.random.default_rng(seed).uniform(-1, 1, (count, 3))


def best_amounts(states, k):
    return states @ np.random.default_rng(k).normal(0, 0.5, (3, k))


@cache
def aiming(k, episodes=400, horizon=10):
    """The cost is the squared distance from `best_amounts`. The log aims 0.2 too high, with noise of 0.3."""
    rng = np.random.default_rng(0)
    states = rng.uniform(-1, 1, (episodes, horizon + 1, 3))
    best = best_amounts(states[:, :-1], k)
    amounts = rng.normal(best + 0.2, 0.3)
    return as_dataset(states, amounts, -np.square(amounts - best).mean(axis=-1), gym.spaces.Box(-9, 9, (k,), float))


def best_action(states):
    return np.where(states[..., 1] > 0.3, 2, states[..., 0] > 0)


@cache
def sorting(masked=False, episodes=200, horizon=30):
    """`best_action` earns 1. The log is right but for action 2, which it takes only when it explores."""
    rng = np.random.default_rng(0)
    states, shape = rng.uniform(-1, 1, (episodes, horizon + 1, 3)), (episodes, horizon)
    actions = np.where(rng.random(shape) < 0.3, rng.integers(3, size=shape), states[:, :-1, 0] > 0)
    rewards = rng.normal(actions == best_action(states[:, :-1]), 0.1)
    masks = (rng.random((actions.size, 3)) < 0.7) | (actions.reshape(-1, 1) == np.arange(3))
    return as_dataset(states, actions, rewards, gym.spaces.Discrete(3), **({"action_masks": masks} if masked else {}))
