"""Tasks drawn at random, whose values are known. The horizon, the inputs, the actions, the noise, the log's coverage
and its skill all vary with the seed, so that no method can be tuned to them one by one."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy.linalg import solve_discrete_are

import offline_linrl as ol
from scripts.tasks import SCORING_SEED


class Step(NamedTuple):
    """One step of the episodes that are still running."""

    episodes: np.ndarray
    observations: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    next_observations: np.ndarray
    terminations: np.ndarray
    truncations: np.ndarray
    mean_rewards: np.ndarray


class Transition(NamedTuple):
    """What the actions lead to, with an entry for each running episode."""

    states: np.ndarray
    mean_rewards: np.ndarray
    ended: np.ndarray
    gambled: np.ndarray  # Whether the action is one of those that gamble.


class Drawn(ABC):
    """A world, the policies that log it, and noise in its rewards.

    Each episode is logged with one of the `skills`, which run from 0 for an arbitrary habit to 1 for the teacher, and
    with some `exploration`. Where there are `gambles`, some actions now and then win or lose much, at a mean of 0.
    """

    trials = 2000
    observation_space: gym.Space
    action_space: gym.Space
    world: str

    def __init__(self, rng: np.random.Generator) -> None:
        self.horizon = int(rng.choice([1, 3, 8, 20, 50, 150]))
        self.episodes = max(40, int(10 ** rng.uniform(3.3, 4.7)) // self.horizon)
        self.skills = rng.random(rng.choice([1, 1, 3])) ** 0.5
        self.exploration = rng.choice([0.05, 0.15, 0.4, 1.0])
        self.reward_noise = rng.choice([0.0, 0.3, 1.0])
        self.gambles = rng.choice([0, 0, -1, 1])
        self.idle_inputs = int(rng.choice([0, 0, 4, 20]))

    @property
    def title(self) -> str:
        skills = "/".join(f"{skill:.1f}" for skill in self.skills)
        return (
            f"{self.world}, {self.episodes:,} × {self.horizon} steps, skill {skills}, exploration {self.exploration}, "
            f"noise {self.reward_noise}{', gambles' if self.gambles else ''}"
        )

    @abstractmethod
    def start(self, rng: np.random.Generator, n: int) -> np.ndarray:
        """The first states of n episodes."""

    @abstractmethod
    def observe(self, rng: np.random.Generator, states: np.ndarray) -> np.ndarray:
        """What a log or an agent sees of the states."""

    @abstractmethod
    def behave(self, rng: np.random.Generator, states: np.ndarray, skills: np.ndarray, exploration: float) -> Any:
        """Actions drawn from the behavior policy, with a skill for each state."""

    @abstractmethod
    def move(self, rng: np.random.Generator, states: np.ndarray, actions: np.ndarray) -> Transition:
        """Take one action in each state."""

    def _with_idle_inputs(self, rng: np.random.Generator, inputs: np.ndarray) -> np.ndarray:
        return np.hstack([inputs, rng.normal(size=(len(inputs), self.idle_inputs))])

    def _explored(self, rng: np.random.Generator, actions: np.ndarray, exploration: float) -> np.ndarray:
        """The finite actions, each replaced by a uniform one with the chance `exploration`."""
        explores = rng.random(len(actions)) < exploration
        return np.where(explores, rng.integers(self.action_space.n, size=len(actions)), actions)

    def _play(self, seed: int, n: int, agent: Any, skills: np.ndarray, exploration: float) -> Iterator[Step]:
        """Play n episodes. With no agent, the behavior policy acts, at these skills and this exploration."""
        rng = np.random.default_rng([seed, 0])
        behavior_rng = np.random.default_rng([seed, 1])
        episode_skills = behavior_rng.choice(skills, n)
        episodes = np.arange(n)
        states = self.start(rng, n)
        observations = self.observe(rng, states)
        for step in range(self.horizon):
            if agent is None:
                actions = self.behave(behavior_rng, states, episode_skills[episodes], exploration)
            else:
                actions = agent.act_batch(observations, step=step)
            states, means, ended, gambled = self.move(rng, states, actions)
            winnings = np.where(rng.random(len(means)) < 0.05, 19, -1)
            rewards = rng.normal(means, self.reward_noise) + self.gambles * gambled * winnings
            next_observations = self.observe(rng, states)
            truncated = ~ended & (step == self.horizon - 1)
            yield Step(episodes, observations, actions, rewards, next_observations, ended, truncated, means)
            if ended.all():
                return
            episodes, states, observations = episodes[~ended], states[~ended], next_observations[~ended]

    def log(self, seed: int) -> ol.Dataset:
        steps = self._play(seed, self.episodes, None, self.skills, self.exploration)
        columns = Step(*map(np.concatenate, zip(*steps, strict=True)))
        order = np.argsort(columns.episodes, kind="stable")
        logged = "observations", "actions", "rewards", "next_observations", "terminations", "truncations"
        return ol.Dataset.from_arrays(
            **{name: getattr(columns, name)[order] for name in logged},
            observation_space=self.observation_space,
            action_space=self.action_space,
            horizon=self.horizon,
        )

    def returns(self, agent: Any, skills: Any = None, exploration: float | None = None) -> np.ndarray:
        """The returns of `trials` episodes, with each reward at its mean. With no agent, the behavior policy acts."""
        returns = np.zeros(self.trials)
        skills = self.skills if skills is None else skills
        exploration = self.exploration if exploration is None else exploration
        for step in self._play(SCORING_SEED, self.trials, agent, skills, exploration):
            returns[step.episodes] += step.mean_rewards
        return returns

    def score(self, agent: Any) -> float:
        return self.returns(agent).mean()

    def behavior_value(self, log: ol.Dataset) -> float:
        return self.score(None)

    def teacher_value(self) -> float:
        return self.returns(None, skills=[1.0], exploration=0.0).mean()


class Garnet(Drawn):
    """A random finite MDP. Its state is seen as a number, or as a blurred point. The teacher is optimal for the first
    step, by dynamic programming."""

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        n_states = int(rng.choice([8, 25, 80]))
        n_actions = int(rng.choice([2, 3, 6]))
        branches = rng.integers(1, 5)
        self.successors = rng.integers(n_states, size=(n_states, n_actions, branches))
        self.rewards = rng.normal(size=(n_states, 1)) + rng.choice([0.2, 1]) * rng.normal(size=(n_states, n_actions))
        self.ending = rng.choice([0, 0.1]) * rng.random((n_states, n_actions)) ** 3
        self.risky = rng.random((n_states, n_actions)) < 0.3
        self.habit = rng.integers(n_actions, size=n_states)
        self.difficulty = rng.random(n_states)  # A logger knows the best action where its skill is above this.
        values = np.zeros(n_states)
        for _ in range(self.horizon):
            q = self.rewards + (1 - self.ending) * values[self.successors].mean(axis=-1)
            values = q.max(axis=1)
        self.best = q.argmax(axis=1)
        self.points = rng.normal(size=(n_states, rng.integers(3, 9))) if rng.random() < 0.5 else None
        self.action_space = gym.spaces.Discrete(n_actions)
        if self.points is None:
            self.observation_space = gym.spaces.Discrete(n_states)
            self.world = f"{n_states} states, {n_actions} actions"
        else:
            inputs = self.points.shape[1] + self.idle_inputs
            self.observation_space = gym.spaces.Box(-np.inf, np.inf, (inputs,), np.float64)
            self.world = f"{n_states} states in {inputs} inputs, {n_actions} actions"

    def start(self, rng, n):
        return rng.integers(len(self.rewards), size=n)

    def observe(self, rng, states):
        return states if self.points is None else self._with_idle_inputs(rng, rng.normal(self.points[states], 0.1))

    def behave(self, rng, states, skills, exploration):
        usual = np.where(skills >= self.difficulty[states], self.best[states], self.habit[states])
        return self._explored(rng, usual, exploration)

    def move(self, rng, states, actions):
        pair = states, actions
        next_states = self.successors[*pair, rng.integers(self.successors.shape[-1], size=len(states))]
        ended = rng.random(len(states)) < self.ending[pair]
        return Transition(next_states, self.rewards[pair], ended, gambled=self.risky[pair])


class Regulator(Drawn):
    """A linear system with quadratic costs, seen through a curved map, which may fall over. Its forces are continuous,
    or come from a short list. The teacher solves the Riccati equation: it is optimal while no force is at its bound.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        super().__init__(rng)
        size = int(rng.choice([2, 4, 8]))
        forces = int(rng.choice([1, 2, 4, 12]))
        turn = rng.normal(size=(size, size)) * rng.choice([0.1, 0.4]) / np.sqrt(size)
        self.drift = np.eye(size) + turn - turn.T
        self.drift *= rng.uniform(0.85, 1.02) / np.abs(np.linalg.eigvals(self.drift)).max()
        self.push = rng.normal(size=(forces, size)) * 0.5 / np.sqrt(forces)
        self.effort = rng.choice([0.05, 0.5]) / forces
        self.shocks = rng.choice([0.02, 0.1, 0.3])
        self.fall = rng.choice([np.inf, 2.0])  # The distance at which an episode ends.
        costs = solve_discrete_are(self.drift.T, self.push.T, np.eye(size) / size, self.effort * np.eye(forces))
        curvature = self.effort * np.eye(forces) + self.push @ costs @ self.push.T
        self.best = -np.linalg.solve(curvature, self.push @ costs @ self.drift.T).T
        self.habit = rng.normal(size=(size, forces)) * 0.3 / np.sqrt(size)
        self.view = np.linalg.qr(rng.normal(size=(size, size)))[0] * 10 ** rng.uniform(-0.5, 0.5, size)
        inputs = size + self.idle_inputs
        self.observation_space = gym.spaces.Box(-np.inf, np.inf, (inputs,), np.float64)
        self.listed = rng.uniform(-1, 1, (rng.choice([3, 5, 9]), forces)) if rng.random() < 0.4 else None
        if self.listed is None:
            self.action_space = gym.spaces.Box(-1, 1, (forces,), np.float64)
            self.world = f"Regulator, {inputs} inputs, {forces} continuous actions"
        else:
            self.listed -= self.listed.mean(axis=0)
            self.action_space = gym.spaces.Discrete(len(self.listed))
            self.world = f"Regulator, {inputs} inputs, {len(self.listed)} actions"

    def start(self, rng, n):
        return rng.normal(size=(n, len(self.drift)))

    def observe(self, rng, states):
        return self._with_idle_inputs(rng, np.arcsinh(states @ self.view))

    def behave(self, rng, states, skills, exploration):
        wanted = skills[:, None] * (states @ self.best) + (1 - skills[:, None]) * (states @ self.habit)
        if self.listed is None:
            return rng.normal(wanted, exploration).clip(-1, 1)
        usual = np.square((wanted[:, None] - self.listed) @ self.push).sum(axis=-1).argmin(axis=1)
        return self._explored(rng, usual, exploration)

    def move(self, rng, states, actions):
        forces = actions if self.listed is None else self.listed[actions]
        next_states = rng.normal(states @ self.drift + forces @ self.push, self.shocks).clip(-3, 3)
        squares = np.square(next_states).mean(axis=1)
        rewards = 4 - squares - self.effort * np.square(forces).sum(axis=1)
        return Transition(next_states, rewards, ended=squares > self.fall**2, gambled=forces[:, 0] > 0.3)


def drawn(seed: int) -> Drawn:
    rng = np.random.default_rng([seed, 2])
    return Garnet(rng) if rng.random() < 0.45 else Regulator(rng)
