"""The benchmark tasks: an environment, a way to log it, and a way to score a policy in it."""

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


def optimal_actions(env: gym.Env) -> np.ndarray:
    """The (H, S) optimal actions. Of tied ones the first is taken: rounding would choose differently on each CPU."""
    planner = Planner(None, env, None, 1.0)
    values, model = planner.values(planner.optimal), planner.model
    q = np.array([model.mean_rewards(t) + model.expect(t, v) for t, v in enumerate(values[1:])])
    return greedy(None, q)


def noisy(
    choose: Callable[[Any], int], epsilon: float, n_actions: int, rng: np.random.Generator
) -> Callable[[Any], int]:
    """The noise ignores action masks."""
    return lambda obs: int(rng.integers(n_actions)) if rng.random() < epsilon else int(choose(obs))


def noisy_optimal(env: gym.Env, rng: np.random.Generator) -> Callable[[Any], int]:
    return noisy(optimal_actions(env)[0].__getitem__, 0.3, env.action_space.n, rng)


def uniform(env: gym.Env, rng: np.random.Generator) -> None:
    return None


def mostly_down(env: gym.Env, rng: np.random.Generator) -> Callable[[Any], int]:
    return noisy(lambda obs: 1, 0.3, 4, rng)


def along_velocity(env: gym.Env, rng: np.random.Generator) -> Callable[[Any], int]:
    return noisy(lambda obs: 2 if obs[1] > 0 else 0, 0.5, 3, rng)


class WithNoise(gym.ObservationWrapper):
    """Eight more columns, of standard normal noise."""

    def __init__(self, env: gym.Env) -> None:
        super().__init__(env)
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (env.observation_space.shape[0] + 8,), np.float64)

    def observation(self, observation: np.ndarray) -> np.ndarray:
        return np.concatenate([observation, self.np_random.normal(size=8)])


def noisy_cartpole() -> gym.Env:
    return WithNoise(gym.make("CartPole-v1"))


def clinicians(env: gym.Env, rng: np.random.Generator) -> ol.policies.Table:
    table = env.unwrapped.expert_policy
    return ol.policies.Table(table + (table.sum(axis=1, keepdims=True) == 0) / table.shape[1])


def sepsis() -> gym.Env:
    """ICU-Sepsis (Choudhary, Gupta and Thomas, 2024), with its tables in the form that gives exact values."""
    import icu_sepsis  # noqa: F401

    core = gym.make("Sepsis/ICU-Sepsis-v2").unwrapped
    chances, rewards = core.dynamics["tx_mat"], core.dynamics["r_mat"]
    last = core.num_states - 3  # Death, survival and an absorbing state come last.
    core.initial_state_distrib = core.dynamics["d_0"]
    core.P = [
        [np.column_stack([p[to := np.flatnonzero(p)], to, r[to], to >= last]) for p, r in zip(*own, strict=True)]
        for own in zip(chances, rewards, strict=True)
    ]
    return gym.wrappers.TimeLimit(core, 100)


@dataclass(frozen=True)
class Task:
    title: str
    make: Callable[[], gym.Env]
    logger: Callable[[gym.Env, np.random.Generator], Any]
    episodes: int
    exact: bool = True

    @property
    def env(self) -> gym.Env:
        return _made(self.make)

    def log(self, seed: int) -> ol.Dataset:
        return ol.collect(self.env, self.episodes, policy=self.logger(self.env, np.random.default_rng(seed)), seed=seed)

    @property
    def trials(self) -> int:
        """The episodes behind the less precise of the log's return and a policy's."""
        return self.episodes if self.exact else 50

    def logged(self, log: ol.Dataset) -> float:
        return log.returns.mean()

    def score(self, policy: Any) -> float:
        if self.exact:
            return ol.exact_value(policy, _with_model(self.make))
        return ol.evaluate(policy, gym.vector.SyncVectorEnv([self.make] * self.trials), self.trials, seed=10**6).mean


@cache
def _made(make: Callable[[], gym.Env]) -> gym.Env:
    return make()


@cache
def _with_model(make: Callable[[], gym.Env]) -> Any:
    """Stands for the environment, and reads its model only once."""
    return as_task(_made(make))


LAKE, LARGE_LAKE = partial(gym.make, "FrozenLake-v1"), partial(gym.make, "FrozenLake8x8-v1")
TAXI = partial(gym.make, max(key for key in gym.registry if key.startswith("Taxi-")), is_rainy=True)
TASKS = {
    "lake-good": Task("FrozenLake, 100, noisy optimal", LAKE, noisy_optimal, 100),
    "lake-uniform": Task("FrozenLake, 1,000, uniform", LAKE, uniform, 1000),
    "lake-down": Task("FrozenLake, 1,000, mostly down", LAKE, mostly_down, 1000),
    "lake8": Task("FrozenLake8x8, 100, noisy optimal", LARGE_LAKE, noisy_optimal, 100),
    "taxi": Task("Rainy Taxi, 1,000, noisy optimal", TAXI, noisy_optimal, 1000),
    "sepsis": Task("ICU-Sepsis, 10,000, clinicians", sepsis, clinicians, 10_000),
    "cartpole": Task("CartPole, 1,000, uniform", partial(gym.make, "CartPole-v1"), uniform, 1000, exact=False),
    "cartpole-few": Task("CartPole, 100, uniform", partial(gym.make, "CartPole-v1"), uniform, 100, exact=False),
    "cartpole-noise": Task(
        "CartPole with 8 columns of noise, 1,000, uniform", noisy_cartpole, uniform, 1000, exact=False
    ),
    "mountaincar": Task(
        "MountainCar, 200, along the velocity",
        partial(gym.make, "MountainCar-v0"),
        along_velocity,
        200,
        exact=False,
    ),
}
