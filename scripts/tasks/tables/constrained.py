"""Finite tasks with a spend, whose best policy under a budget a linear program gives exactly."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.optimize import linprog

import offline_linrl as ol


class ValueAndSpend(NamedTuple):
    """A policy's means over episodes."""

    value: float
    spend: float


@dataclass
class Constrained:
    """A finite MDP in which each action has a spend."""

    title: str
    transitions: np.ndarray  # (S, A, S). What a row lacks of 1 is the chance that the episode ends.
    rewards: np.ndarray  # (S, A) means.
    spends: np.ndarray  # (A,)
    starts: np.ndarray  # (S,) probabilities.
    horizon: int
    episodes: int
    noise: float = 0.5  # The standard deviation of a reward.

    @property
    def spend(self) -> dict[int, float]:
        """The spends, as an agent's `spend` argument."""
        return dict(enumerate(self.spends.tolist()))

    def log(self, seed: int) -> ol.Dataset:
        """A log of uniform actions."""
        rng = np.random.default_rng(seed)
        n_states, n_actions = self.rewards.shape
        episodes = np.arange(self.episodes)
        states = rng.choice(n_states, self.episodes, p=self.starts)
        steps = []
        for step in range(self.horizon):
            actions = rng.integers(n_actions, size=len(states))
            rewards = rng.normal(self.rewards[states, actions], self.noise)
            steps.append({"episode": episodes, "step": step, "state": states, "action": actions, "reward": rewards})
            states = (self.transitions[states, actions].cumsum(axis=1) <= rng.random((len(states), 1))).sum(axis=1)
            running = states < n_states
            episodes, states = episodes[running], states[running]
        return ol.read_log(pd.concat(map(pd.DataFrame, steps)).assign(propensity=1 / n_actions), horizon=self.horizon)

    def evaluate(self, agent: Any) -> ValueAndSpend:
        """The agent's exact value and spend."""
        visits = self.starts
        value = spend = 0.0
        for step in range(self.horizon):
            policy = [agent.action_probabilities({"state": state}, step=step) for state in range(len(visits))]
            occupancy = visits[:, None] * policy
            value += np.sum(occupancy * self.rewards)
            spend += np.sum(occupancy * self.spends)
            visits = np.einsum("sa,sat->t", occupancy, self.transitions)
        return ValueAndSpend(value, spend)

    def optimum(self, budget: float) -> float:
        """The value of the best policy within the budget."""
        return np.sum(self._best_occupancies(self.rewards, budget) * self.rewards)

    def budget(self, share: float) -> float:
        """The budget that lies this share of the way from the least spend to that of the best policy."""
        ample = self.horizon * self.spends.max()
        savings = np.zeros_like(self.rewards) - self.spends
        least = np.sum(self._best_occupancies(savings, ample) * self.spends)
        most = np.sum(self._best_occupancies(self.rewards, ample) * self.spends)
        return least + share * (most - least)

    def _best_occupancies(self, gains: np.ndarray, budget: float) -> np.ndarray:
        """The (H, S, A) occupancies that earn most of the (S, A) gains within the budget."""
        n_states, n_actions = self.rewards.shape
        leaving = np.kron(np.eye(n_states), np.ones(n_actions))
        arriving = self.transitions.reshape(-1, n_states).T
        flow = np.kron(np.eye(self.horizon), leaving) - np.kron(np.eye(self.horizon, k=-1), arriving)
        solution = linprog(
            -np.tile(gains.ravel(), self.horizon),
            A_ub=[np.tile(self.spends, len(flow))],
            b_ub=[budget + 1e-9],
            A_eq=flow,
            b_eq=np.pad(self.starts, (0, len(flow) - n_states)),
        )
        return solution.x.reshape(self.horizon, n_states, n_actions)


def random_task(seed: int, n_states: int = 10, horizon: int = 6, episodes: int = 3000) -> Constrained:
    """Random transitions, and rewards that tend to rise with the spend."""
    rng = np.random.default_rng([seed, 1])
    spends = np.array([0.0, 1, 2])
    transitions = rng.dirichlet(np.full(n_states, 0.3), (n_states, 3))
    rewards = rng.random((n_states, 1)) + rng.random((n_states, 3)) * np.sqrt(spends)
    title = f"Random: {n_states} states, {horizon} steps, {episodes:,} episodes"
    return Constrained(title, transitions, rewards, spends, np.full(n_states, 1 / n_states), horizon, episodes)


def loyalty(seed: int) -> Constrained:
    """An offer earns nothing now. It raises a customer's loyalty, who then pays more and leaves less."""
    levels = np.arange(6)
    stays = 0.85 + 0.028 * levels
    transitions = np.zeros((6, 3, 6))
    for action, rise in enumerate((0.05, 0.4, 0.6)):
        for shift, chance in ((1, rise), (-1, 0.25), (0, 0.75 - rise)):
            np.add.at(transitions, (levels, action, (levels + shift).clip(0, 5)), chance * stays)
    return Constrained(
        "Loyalty: 6 states, 12 steps, 3,000 episodes",
        transitions,
        rewards=np.tile(0.5 + 0.3 * levels[:, None], 3),
        spends=np.array([0.0, 1, 2]),
        starts=np.array([0.3, 0.3, 0.2, 0.1, 0.05, 0.05]),
        horizon=12,
        episodes=3000,
    )


def chain(seed: int) -> Constrained:
    """All start alike, and only three payments in a row earn anything. So a budget can be met only by mixing."""
    transitions = np.zeros((3, 2, 3))
    transitions[:, 0, 0] = transitions[0, 1, 1] = transitions[1, 1, 2] = 1
    rewards = np.zeros((3, 2))
    rewards[2, 1] = 5
    return Constrained(
        "Chain: 3 states, 5 steps, 2,000 episodes",
        transitions,
        rewards,
        spends=np.array([0.0, 1]),
        starts=np.eye(3)[0],
        horizon=5,
        episodes=2000,
    )


FINITE = {  # Each makes a task from a seed.
    "random": random_task,
    "larger": lambda seed: random_task(seed, n_states=30, horizon=12),
    "loyalty": loyalty,
    "chain": chain,
}
