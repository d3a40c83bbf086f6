"""Finite tasks with a spend, whose best policy under a budget a linear program gives exactly."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.optimize import linprog

import offline_linrl as ol


@dataclass
class Constrained:
    """`moves` is (S, A, S), and what a row lacks of 1 ends the episode. `rewards` is (S, A), and `spends` is (A,)."""

    title: str
    moves: np.ndarray
    rewards: np.ndarray
    spends: np.ndarray
    starts: np.ndarray
    horizon: int
    episodes: int
    noise: float = 0.5

    @property
    def spend(self):
        return dict(enumerate(self.spends.tolist()))

    def log(self, seed):
        """Of uniform actions."""
        rng, (n_states, n_actions), steps = np.random.default_rng(seed), self.rewards.shape, []
        episodes, states = np.arange(self.episodes), rng.choice(n_states, self.episodes, p=self.starts)
        for step in range(self.horizon):
            actions = rng.integers(n_actions, size=len(states))
            rewards = rng.normal(self.rewards[states, actions], self.noise)
            steps.append({"episode": episodes, "step": step, "state": states, "action": actions, "reward": rewards})
            states = (self.moves[states, actions].cumsum(axis=1) <= rng.random((len(states), 1))).sum(axis=1)
            episodes, states = episodes[states < n_states], states[states < n_states]
        return ol.read_log(pd.concat(map(pd.DataFrame, steps)).assign(propensity=1 / n_actions), horizon=self.horizon)

    def evaluate(self, agent):
        """Its exact value and spend."""
        visits, value, spend = self.starts, 0.0, 0.0
        for step in range(self.horizon):
            policy = [agent.action_probabilities({"state": state}, step=step) for state in range(len(visits))]
            pairs = visits[:, None] * policy
            value, spend = value + np.sum(pairs * self.rewards), spend + np.sum(pairs * self.spends)
            visits = np.einsum("sa,sat->t", pairs, self.moves)
        return value, spend

    def _solve(self, gains, budget):
        """The (H, S, A) occupancies that earn most of the (S, A) gains."""
        n_states, n_actions = self.rewards.shape
        leaving, arriving = np.kron(np.eye(n_states), np.ones(n_actions)), self.moves.reshape(-1, n_states).T
        flow = np.kron(np.eye(self.horizon), leaving) - np.kron(np.eye(self.horizon, k=-1), arriving)
        starts, spends = np.pad(self.starts, (0, len(flow) - n_states)), np.tile(self.spends, len(flow))
        found = linprog(-np.tile(gains.ravel(), self.horizon), [spends], [budget + 1e-9], flow, starts)
        return found.x.reshape(self.horizon, n_states, n_actions)

    def optimum(self, budget):
        return np.sum(self._solve(self.rewards, budget) * self.rewards)

    def budget(self, share):
        """This share of the way from the least spend to that of the best policy."""
        ample = self.horizon * self.spends.max()
        aims = 0 * self.rewards - self.spends, self.rewards
        least, most = (np.sum(self._solve(gains, ample) * self.spends) for gains in aims)
        return least + share * (most - least)


def random_task(seed, n_states=10, horizon=6, episodes=3000):
    rng, spends = np.random.default_rng([seed, 1]), np.array([0.0, 1, 2])
    moves = rng.dirichlet(np.full(n_states, 0.3), (n_states, 3))
    rewards = rng.random((n_states, 1)) + rng.random((n_states, 3)) * np.sqrt(spends)
    title = f"Random: {n_states} states, {horizon} steps, {episodes:,} episodes"
    return Constrained(title, moves, rewards, spends, np.full(n_states, 1 / n_states), horizon, episodes)


def loyalty(seed):
    """An offer earns nothing now. It raises a customer's loyalty, who then pays more and leaves less."""
    levels, moves = np.arange(6), np.zeros((6, 3, 6))
    for action, rise in enumerate((0.05, 0.4, 0.6)):
        for shift, chance in ((1, rise), (-1, 0.25), (0, 0.75 - rise)):
            np.add.at(moves, (levels, action, (levels + shift).clip(0, 5)), chance * (0.85 + 0.028 * levels))
    rewards, starts = np.tile(0.5 + 0.3 * levels[:, None], 3), np.array([0.3, 0.3, 0.2, 0.1, 0.05, 0.05])
    return Constrained(
        "Loyalty: 6 states, 12 steps, 3,000 episodes", moves, rewards, np.array([0.0, 1, 2]), starts, 12, 3000
    )


def chain(seed):
    """All start alike, and only three payments in a row earn anything. So a budget can be met only by mixing."""
    moves, rewards = np.zeros((3, 2, 3)), np.zeros((3, 2))
    moves[:, 0, 0] = moves[0, 1, 1] = moves[1, 1, 2] = 1
    rewards[2, 1] = 5
    return Constrained(
        "Chain: 3 states, 5 steps, 2,000 episodes", moves, rewards, np.array([0.0, 1]), np.eye(3)[0], 5, 2000
    )


FINITE = {
    "random": random_task,
    "larger": lambda seed: random_task(seed, 30, 12, 3000),
    "loyalty": loyalty,
    "chain": chain,
}
