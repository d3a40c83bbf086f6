"""Logs of Gymnasium's control tasks, of the kinds on which offline RL is usually judged: random,
noisy expert, medium and mixed. Box2D and MuJoCo come with the `benchmarks` extra."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np

import offline_linrl as ol
from scripts.tasks import SCORING_SEED
from scripts.tasks.environments import teachers

Policy = Callable[[np.ndarray], Any]
Teacher = Callable[[gym.Env, np.random.Generator], Policy]  # Gives the policy of one episode.


@dataclass(frozen=True)
class Control:
    """A Gymnasium task and its behavior policy. Whole episodes are logged until there are so many `rows`."""

    environment: str
    kind: str  # Of the log, in words for the title.
    teacher: Teacher
    rows: int

    @property
    def trials(self) -> int:
        """Episodes to score a policy on. The classic tasks are cheap, and some depend much on their start."""
        return 100 if "classic_control" in str(gym.spec(self.environment).entry_point) else 20

    @property
    def title(self) -> str:
        return f"{self.environment.partition('-')[0]}, {self.rows:,} rows, {self.kind}"

    def log(self, seed: int) -> ol.Dataset:
        env = gym.make(self.environment)
        rng = np.random.default_rng(seed)
        rows = []
        env.reset(seed=seed)
        env.action_space.seed(seed)
        while len(rows) < self.rows:
            observation, _ = env.reset()
            policy = self.teacher(env, rng)
            done = False
            while not done:
                action = policy(observation)
                next_observation, reward, terminated, truncated, _ = env.step(action)
                rows.append((observation, action, reward, next_observation, terminated, truncated and not terminated))
                observation = next_observation
                done = terminated or truncated
        names = "observations", "actions", "rewards", "next_observations", "terminations", "truncations"
        return ol.Dataset.from_arrays(
            **{name: np.array(column) for name, column in zip(names, zip(*rows, strict=True), strict=True)},
            observation_space=env.observation_space,
            action_space=env.action_space,
            horizon=env.spec.max_episode_steps,
        )

    def behavior_value(self, log: ol.Dataset) -> float:
        return log.returns.mean()

    def score(self, policy: Any) -> float:
        envs = gym.make_vec(self.environment, self.trials, vectorization_mode="sync")
        return ol.evaluate(policy, envs, self.trials, seed=SCORING_SEED).mean


def uniform(env: gym.Env, rng: np.random.Generator) -> Policy:
    return lambda observation: env.action_space.sample()


def noisy(teacher: Teacher, *levels: float) -> Teacher:
    """The teacher with noise, at one of the levels in each episode.

    A level is the chance of a uniform action. For continuous actions, it is the standard deviation of normal noise, as
    a share of half their range.
    """

    def episode(env: gym.Env, rng: np.random.Generator) -> Policy:
        policy = teacher(env, rng)
        level = rng.choice(levels)
        space = env.action_space
        if isinstance(space, gym.spaces.Discrete):
            return lambda observation: space.sample() if rng.random() < level else int(policy(observation))
        spread = level * (space.high - space.low) / 2
        return lambda observation: (
            rng.normal(policy(observation), spread).clip(space.low, space.high).astype(space.dtype)
        )

    return episode


def rule(policy: Policy) -> Teacher:
    """The teacher that plays this policy in every episode."""
    return lambda env, rng: policy


def checkpoints(numbers: Sequence[int]) -> Teacher:
    """The teacher that plays, in each episode, one of these policies from the robot's training."""

    def episode(env: gym.Env, rng: np.random.Generator) -> Policy:
        policy = np.load(teachers.FILE)[env.spec.id][rng.choice(numbers)]
        return lambda observation: teachers.act(policy, observation)

    return episode


def lander_heuristic(env: gym.Env, rng: np.random.Generator) -> Policy:
    from gymnasium.envs.box2d.lunar_lander import heuristic

    return lambda observation: heuristic(env, observation)


def walker_heuristic(env: gym.Env, rng: np.random.Generator) -> Policy:
    """Gymnasium's own walker. It remembers which leg is swinging, which the observation does not show."""
    from gymnasium.envs.box2d.bipedal_walker import BipedalWalkerHeuristics

    return BipedalWalkerHeuristics().step_heuristic


def swing_up(observation: np.ndarray) -> np.ndarray:
    """Pumps energy into a pendulum, and balances it near the top."""
    cosine, sine, speed = observation
    if cosine > 0.85:
        return np.array([-10 * sine - 2 * speed])
    return np.array([-np.sign(speed) * (speed**2 / 2 + 15 * (cosine - 1))])


def _robot(environment: str, expert: int, medium: int) -> dict[str, Control]:
    """A robot's three logs. `expert` and `medium` are numbers of checkpoints."""
    name = environment.partition("-")[0].lower().removeprefix("half").removesuffix("2d")
    return {
        f"{name}-expert": Control(environment, "noisy expert", noisy(checkpoints([expert]), 0.1), 100_000),
        f"{name}-medium": Control(environment, "medium", noisy(checkpoints([medium]), 0.2), 100_000),
        f"{name}-mixed": Control(environment, "mixed", noisy(checkpoints(range(teachers.CHECKPOINTS)), 0.1), 100_000),
    }


_PUMP = rule(lambda observation: 2 if observation[5] > 0 else 0)  # Torque along the second joint's velocity.
CLASSIC = {
    "acrobot-random": Control("Acrobot-v1", "random", uniform, 100_000),
    "acrobot-medium": Control("Acrobot-v1", "medium", noisy(_PUMP, 0.5), 30_000),
    "acrobot-expert": Control("Acrobot-v1", "noisy expert", noisy(_PUMP, 0.1), 10_000),
    "acrobot-mixed": Control("Acrobot-v1", "mixed", noisy(_PUMP, 0.1, 0.4, 0.7, 1), 50_000),
    "cartpole-medium": Control("CartPole-v1", "medium", noisy(rule(lambda x: x[2] > 0), 0.2), 20_000),
    "cartpole-expert": Control("CartPole-v1", "noisy expert", noisy(rule(lambda x: x[2] + x[3] > 0), 0.3), 20_000),
    "pendulum-random": Control("Pendulum-v1", "random", uniform, 40_000),
    "pendulum-expert": Control("Pendulum-v1", "noisy expert", noisy(rule(swing_up), 0.5), 20_000),
    "car-medium": Control("MountainCarContinuous-v0", "medium", noisy(rule(lambda x: np.sign(x[1:]) / 2), 0.5), 40_000),
}
BOX2D = {
    "lander-medium": Control("LunarLander-v3", "medium", noisy(lander_heuristic, 0.3), 60_000),
    "lander-mixed": Control("LunarLander-v3", "mixed", noisy(lander_heuristic, 0.05, 0.3, 0.6, 1), 60_000),
    "lander-continuous": Control("LunarLanderContinuous-v3", "noisy expert", noisy(lander_heuristic, 0.5), 60_000),
    "bipedal-medium": Control("BipedalWalker-v3", "medium", noisy(walker_heuristic, 0.05), 100_000),
}
MUJOCO = {
    "reacher-random": Control("Reacher-v5", "random", uniform, 50_000),
    "double-pendulum-random": Control("InvertedDoublePendulum-v5", "random", uniform, 30_000),
    "hopper-random": Control("Hopper-v5", "random", uniform, 100_000),
    "cheetah-random": Control("HalfCheetah-v5", "random", uniform, 100_000),
    "ant-random": Control("Ant-v5", "random", uniform, 100_000),
    **_robot("Hopper-v5", expert=9, medium=4),
    **_robot("HalfCheetah-v5", expert=9, medium=3),
    **_robot("Walker2d-v5", expert=9, medium=5),
    **_robot("Swimmer-v5", expert=9, medium=1),
    **_robot("Humanoid-v5", expert=9, medium=4),
}
CONTROL = CLASSIC | BOX2D | MUJOCO
