"""Trains the linear policies that make the robots' logs, by augmented random search.

python -m scripts.tasks.environments.teachers [ROBOT ...]

It takes about an hour in all, so its results are kept in teachers.npz. It needs the `benchmarks` extra.
"""

from pathlib import Path
from typing import NamedTuple

import gymnasium as gym
import numpy as np

from scripts.common.console import parser_for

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


def act(policy: np.ndarray, observation: np.ndarray) -> np.ndarray:
    """The action of a linear policy: a matrix whose last column is its constant."""
    return policy[:, :-1] @ observation + policy[:, -1]


def play(env: gym.Env, policy: np.ndarray) -> tuple[float, list[np.ndarray]]:
    """The return of one episode, and the observations that were acted on."""
    observation, _ = env.reset()
    observations = []
    total = 0.0
    done = False
    while not done:
        observations.append(observation)
        action = np.clip(act(policy, observation), env.action_space.low, env.action_space.high)
        observation, reward, terminated, truncated, _ = env.step(action)
        total += reward
        done = terminated or truncated
    return total, observations


class Standardiser:
    """The running mean and spread of the observations. The search works on standardised ones."""

    def __init__(self, size: int) -> None:
        self.count = 0
        self.sums, self.squares = np.zeros((2, size))
        self.mean = np.zeros(size)
        self.spread = np.ones(size)

    def add(self, observations: list[np.ndarray]) -> None:
        self.count += len(observations)
        self.sums += np.sum(observations, axis=0)
        self.squares += np.square(observations).sum(axis=0)
        self.mean = self.sums / self.count
        variance = self.squares / self.count - self.mean**2
        self.spread = np.sqrt(np.where(variance > 1e-8, variance, np.inf))

    def policy(self, weights: np.ndarray) -> np.ndarray:
        """The policy on raw observations that has these weights on standardised ones."""
        gain = weights / self.spread
        return np.column_stack([gain, -gain @ self.mean])


def train(robot: str) -> np.ndarray:
    """The policies at evenly spaced points of the search: (checkpoints, actions, observations + 1)."""
    search = SEARCHES[robot]
    rng = np.random.default_rng(0)
    env = gym.make(robot)
    env.reset(seed=0)
    size = env.observation_space.shape[0]
    weights = np.zeros((env.action_space.shape[0], size))
    standardiser = Standardiser(size)
    checkpoints = []
    while len(checkpoints) < CHECKPOINTS:
        directions = rng.normal(size=(search.directions, *weights.shape))
        returns = np.zeros((search.directions, 2))  # A step along each direction, and a step against it.
        seen = []
        for index, direction in enumerate(directions):
            for side, sign in enumerate((1, -1)):
                total, observations = play(env, standardiser.policy(weights + sign * search.noise * direction))
                returns[index, side] = total - search.alive_bonus * len(observations)
                seen += observations
        best = np.argsort(-returns.max(axis=1))[: search.kept]
        along, against = returns[best].T
        slopes = (along - against) / returns[best].std()
        weights += search.step_size / search.kept * np.tensordot(slopes, directions[best], 1)
        standardiser.add(seen)
        if standardiser.count >= search.steps * (len(checkpoints) + 1) / CHECKPOINTS:
            checkpoints.append(standardiser.policy(weights))
            total, _ = play(env, checkpoints[-1])
            print(f"{robot}, {standardiser.count:,} steps: return {total:.0f}", flush=True)
    return np.array(checkpoints, np.float32)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("robots", nargs="*", default=list(SEARCHES), help=", ".join(SEARCHES))
    for robot in parser.parse_args().robots:
        trained = train(robot)
        stored = dict(np.load(FILE)) if FILE.exists() else {}
        np.savez_compressed(FILE, **stored | {robot: trained})


if __name__ == "__main__":
    main()
