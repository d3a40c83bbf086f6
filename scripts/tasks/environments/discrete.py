"""Environments with finite actions, logged by `collect`: FrozenLake, Taxi, ICU-Sepsis, CartPole and MountainCar."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, partial
from typing import Any

import gymnasium as gym
import numpy as np

import offline_linrl as ol
from offline_linrl._engine.backups.choice import greedy
from offline_linrl.envs._game_task import as_task
from offline_linrl.evaluation._exact.planner import Planner
from scripts.tasks import SCORING_SEED


def optimal_actions(env: gym.Env) -> np.ndarray:
    """The (H, S) optimal actions. Of tied ones the first is taken: rounding would choose differently on each CPU."""
    planner = Planner(None, env, None, 1.0)
    model = planner.model
    values = planner.values(planner.optimal)
    q = np.array([model.mean_rewards(t) + model.expect(t, v) for t, v in enumerate(values[1:])])
    return greedy(None, q)


def noisy(
    choose: Callable[[Any], int], epsilon: float, n_actions: int, rng: np.random.Generator
) -> Callable[[Any], int]:
    """An ε-greedy policy around `choose`. Its uniform actions ignore action masks."""
    return lambda obs: int(rng.integers(n_actions)) if rng.random() < epsilon else int(choose(obs))


def noisy_optimal(env: gym.Env, rng: np.random.Generator) -> Callable[[Any], int]:
    return noisy(optimal_actions(env)[0].__getitem__, 0.3, env.action_space.n, rng)


def uniform(env: gym.Env, rng: np.random.Generator) -> None:
    """No policy, for which `collect` plays uniformly."""


def mostly_down(env: gym.Env, rng: np.random.Generator) -> Callable[[Any], int]:
    return noisy(lambda obs: 1, 0.3, 4, rng)


def along_velocity(env: gym.Env, rng: np.random.Generator) -> Callable[[Any], int]:
    return noisy(lambda obs: 2 if obs[1] > 0 else 0, 0.5, 3, rng)


class WithNoise(gym.ObservationWrapper):
    """Adds eight columns of standard normal noise."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (env.observation_space.shape[0] + 8,), np.float64)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return np.concatenate([observation, self.np_random.normal(size=8)])


def noisy_cartpole() -> gym.Env:
    return WithNoise(gym.make("CartPole-v1"))


def clinicians(env: gym.Env, rng: np.random.Generator) -> ol.policies.Table:
    """ICU-Sepsis's estimate of the clinicians' policy, and uniform in the states for which it has none."""
    table = env.unwrapped.expert_policy
    is_blank = table.sum(axis=1, keepdims=True) == 0
    return ol.policies.Table(np.where(is_blank, 1 / table.shape[1], table))


def sepsis() -> gym.Env:
    """ICU-Sepsis (Choudhary, Gupta and Thomas, 2024), with its tables in the form that gives exact values."""
    import icu_sepsis  # noqa: F401

    core = gym.make("Sepsis/ICU-Sepsis-v2").unwrapped
    dynamics = core.dynamics
    first_terminal = core.num_states - 3  # Death, survival and an absorbing state come last.

    def outcomes(state: int, action: int) -> np.ndarray:
        """Rows of probability, next state, reward and termination, as in Gymnasium's toy-text tasks."""
        chances = dynamics["tx_mat"][state, action]
        rewards = dynamics["r_mat"][state, action]
        reached = np.flatnonzero(chances)
        return np.column_stack([chances[reached], reached, rewards[reached], reached >= first_terminal])

    n_states, n_actions, _ = dynamics["tx_mat"].shape
    core.P = [[outcomes(state, action) for action in range(n_actions)] for state in range(n_states)]
    core.initial_state_distrib = dynamics["d_0"]
    return gym.wrappers.TimeLimit(core, 100)


@dataclass(frozen=True)
class EnvironmentTask:
    """An environment, a behavior policy to log it with, and a way to score a policy in it."""

    title: str
    make: Callable[[], gym.Env]
    make_behavior: Callable[[gym.Env, np.random.Generator], Any]
    episodes: int
    exact: bool = True  # Whether the environment has a model, which gives exact values.

    @property
    def env(self) -> gym.Env:
        return _made(self.make)

    def log(self, seed: int) -> ol.Dataset:
        behavior = self.make_behavior(self.env, np.random.default_rng(seed))
        return ol.collect(self.env, self.episodes, policy=behavior, seed=seed)

    @property
    def trials(self) -> int:
        """The episodes behind the less precise of the log's return and a policy's."""
        return self.episodes if self.exact else 50

    def behavior_value(self, log: ol.Dataset) -> float:
        return log.returns.mean()

    def score(self, policy: Any) -> float:
        if self.exact:
            return ol.exact_value(policy, _with_model(self.make))
        envs = gym.vector.SyncVectorEnv([self.make] * self.trials)
        return ol.evaluate(policy, envs, self.trials, seed=SCORING_SEED).mean


@cache
def _made(make: Callable[[], gym.Env]) -> gym.Env:
    return make()


@cache
def _with_model(make: Callable[[], gym.Env]) -> Any:
    """A stand-in for the environment that reads its model only once."""
    return as_task(_made(make))


CARTPOLE = partial(gym.make, "CartPole-v1")
LAKE = partial(gym.make, "FrozenLake-v1")
LARGE_LAKE = partial(gym.make, "FrozenLake8x8-v1")
TAXI = partial(gym.make, max(key for key in gym.registry if key.startswith("Taxi-")), is_rainy=True)
DISCRETE = {
    "lake-good": EnvironmentTask("FrozenLake, 100, noisy optimal", LAKE, noisy_optimal, 100),
    "lake-uniform": EnvironmentTask("FrozenLake, 1,000, uniform", LAKE, uniform, 1000),
    "lake-down": EnvironmentTask("FrozenLake, 1,000, mostly down", LAKE, mostly_down, 1000),
    "lake8": EnvironmentTask("FrozenLake8x8, 100, noisy optimal", LARGE_LAKE, noisy_optimal, 100),
    "taxi": EnvironmentTask("Rainy Taxi, 1,000, noisy optimal", TAXI, noisy_optimal, 1000),
    "sepsis": EnvironmentTask("ICU-Sepsis, 10,000, clinicians", sepsis, clinicians, 10_000),
    "cartpole": EnvironmentTask("CartPole, 1,000, uniform", CARTPOLE, uniform, 1000, exact=False),
    "cartpole-few": EnvironmentTask("CartPole, 100, uniform", CARTPOLE, uniform, 100, exact=False),
    "cartpole-noise": EnvironmentTask(
        "CartPole with 8 columns of noise, 1,000, uniform", noisy_cartpole, uniform, 1000, exact=False
    ),
    "mountaincar": EnvironmentTask(
        "MountainCar, 200, along the velocity",
        partial(gym.make, "MountainCar-v0"),
        along_velocity,
        200,
        exact=False,
    ),
}
