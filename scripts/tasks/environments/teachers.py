"""Trains the linear policies that make the robots' logs, by augmented random search.

python -m scripts.tasks.environments.teachers [ROBOT ...]

It takes about an hour in all, so its results are kept in teachers.npz. It needs the `benchmarks` extra.
"""

import sys
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np

FILE = Path(__file__).with_name("teachers.npz")
CHECKPOINTS = 10


class Search(NamedTuple):
    steps: int  # Of the environment, in all.
    step_size: float
    noise: float
    directions: int
    kept: int  # The best directions, which make the update.
    alive_bonus: float = 0.0  # Taken off each reward, or the robot would learn to stand still.


SEARCHES = {
    "Hopper-v5": Search(2_000_000, 0.02, 0.025, 8, 4, 1.0),
    "HalfCheetah-v5": Search(2_500_000, 0.02, 0.03, 8, 4),
    "Swimmer-v5": Search(400_000, 0.02, 0.02, 2, 2),
    "Walker2d-v5": Search(4_000_000, 0.03, 0.025, 16, 8, 0.8),
    "Humanoid-v5": Search(1_000_000, 0.02, 0.0075, 32, 16, 4.0),
}


def play(env: gym.Env, policy: np.ndarray, seen: list[np.ndarray]) -> tuple[float, int]:
    """The return and the length of one episode. The policy's last column is its constant."""
    gain, constant = policy[:, :-1], policy[:, -1]
    observation, _ = env.reset()
    total, length, done = 0.0, 0, False
    while not done:
        seen.append(observation)
        action = np.clip(gain @ observation + constant, env.action_space.low, env.action_space.high)
        observation, reward, terminated, truncated, _ = env.step(action)
        total += reward
        length += 1
        done = terminated or truncated
    return total, length


def on_raw_inputs(weights: np.ndarray, mean: np.ndarray, spread: np.ndarray) -> np.ndarray:
    gain = weights / spread
    return np.column_stack([gain, -gain @ mean])


def train(robot: str) -> np.ndarray:
    """The policies at evenly spaced points of the search: (checkpoints, actions, observations + 1)."""
    search, env, rng = SEARCHES[robot], gym.make(robot), np.random.default_rng(0)
    env.reset(seed=0)
    size = env.observation_space.shape[0]
    weights = np.zeros((env.action_space.shape[0], size))
    mean, spread = np.zeros(size), np.ones(size)
    steps, sums, squares = 0, np.zeros(size), np.zeros(size)
    checkpoints = []
    while len(checkpoints) < CHECKPOINTS:
        directions = rng.normal(size=(search.directions, *weights.shape))
        returns, seen = np.zeros((search.directions, 2)), []
        for index, direction in enumerate(directions):
            for side, sign in enumerate((1, -1)):
                total, length = play(env, on_raw_inputs(weights + sign * search.noise * direction, mean, spread), seen)
                returns[index, side] = total - search.alive_bonus * length
        best = np.argsort(-returns.max(axis=1))[: search.kept]
        slopes = (returns[best, 0] - returns[best, 1]) / returns[best].std()
        weights += search.step_size / search.kept * np.tensordot(slopes, directions[best], 1)
        steps += len(seen)
        sums += np.sum(seen, axis=0)
        squares += np.square(seen).sum(axis=0)
        mean = sums / steps
        variance = squares / steps - mean**2
        spread = np.sqrt(np.where(variance > 1e-8, variance, np.inf))
        if steps >= search.steps * (len(checkpoints) + 1) / CHECKPOINTS:
            checkpoints.append(on_raw_inputs(weights, mean, spread))
            print(f"{robot}, {steps:,} steps: return {play(env, checkpoints[-1], [])[0]:.0f}", flush=True)
    return np.array(checkpoints, np.float32)


if __name__ == "__main__":
    for name in sys.argv[1:] or SEARCHES:
        trained = {name: train(name)}
        np.savez_compressed(FILE, **(dict(np.load(FILE)) if FILE.exists() else {}) | trained)
