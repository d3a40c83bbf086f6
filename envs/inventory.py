"""Inventory control: a one-file example of your own environment with its own features.

    offline-linrl collect envs/inventory.py --episodes 1000 --seed 0 -o datasets/inventory.h5
    offline-linrl fit datasets/inventory.h5 -o datasets/inventory-agent.h5
    offline-linrl evaluate datasets/inventory-agent.h5 envs/inventory.py

Or from the sample log:

    offline-linrl improve datasets/inventory.csv -o datasets/shop.h5
    offline-linrl evaluate datasets/shop.h5 envs/inventory.py

Each day a shop sees its stock and orders up to 5 units, which arrive at once. Then customers come. Sales earn
money; orders and leftovers cost money; demand that finds no stock is lost.

`reset`, `step` and the two spaces are all that offline-linrl needs. The rest is optional.
"""

import math
from typing import Any

import gymnasium as gym
import numpy as np

import offline_linrl as ol

PRICE, UNIT_COST, ORDER_FEE, HOLDING_COST = 4.0, 1.5, 2.0, 0.25
MAX_ORDER, MAX_DEMAND = 5, 8


class Inventory(gym.Env[int, int]):
    metadata = {"render_modes": ["ansi"], "render_fps": 4}  # noqa: RUF012

    def __init__(
        self, capacity: int = 10, mean_demand: float = 3.0, horizon: int = 20, render_mode: str | None = None
    ) -> None:
        self.capacity = capacity
        self.render_mode = render_mode
        self.observation_space = gym.spaces.Discrete(capacity + 1)
        self.action_space = gym.spaces.Discrete(MAX_ORDER + 1)
        poisson = np.array([mean_demand**k / math.factorial(k) for k in range(MAX_DEMAND + 1)])
        self.demand = poisson / poisson.sum()
        self.stock = self.day = 0
        stocks, orders = range(capacity + 1), range(MAX_ORDER + 1)

        # Optional: the number of steps in an episode.
        self.horizon = horizon

        # Optional: features. Demand acts on the stock after delivery, so these make the task exactly linear,
        # with 13 features in place of 66 state-action pairs.
        self.features = ol.features.Table([[self.describe(stock, order) for order in orders] for stock in stocks])

        # Optional: what `collect` plays by default. This shopkeeper tops up to 3, and often improvises.
        habit = ol.policies.Table([min(max(3 - stock, 0), MAX_ORDER) for stock in stocks])
        self.behavior_policy = ol.policies.EpsilonGreedy(habit, 0.4)

        # Optional: the true model, as Gymnasium's toy-text environments give it. It allows exact values.
        self.initial_state_distrib = np.full(capacity + 1, 1 / (capacity + 1))
        self.P = [
            [[(p, *self.outcome(stock, order, k), False) for k, p in enumerate(self.demand)] for order in orders]
            for stock in stocks
        ]

    def get_action_meanings(self) -> list[str]:
        """Optional: what a log calls each action, so that an agent learned from that log can play here."""
        return [f"order {units}" for units in range(MAX_ORDER + 1)]

    def describe(self, stock: int, order: int) -> list[float]:
        """The features: a flag for each stock after delivery, the order's size, and whether there is an order."""
        shelf = min(stock + order, self.capacity)
        return [*np.eye(self.capacity + 1)[shelf], order / MAX_ORDER, order > 0]

    def outcome(self, stock: int, order: int, demand: int) -> tuple[int, float]:
        """Tomorrow's stock and today's profit. Units that do not fit on the shelf are wasted."""
        shelf = min(stock + order, self.capacity)
        sold = min(shelf, demand)
        fee = ORDER_FEE if order > 0 else 0.0
        costs = UNIT_COST * order + fee + HOLDING_COST * (shelf - sold)
        return shelf - sold, PRICE * sold - costs

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[int, dict[str, Any]]:
        super().reset(seed=seed)
        self.stock = int(self.np_random.integers(self.capacity + 1))
        self.day = 0
        return self.stock, {}

    def step(self, action: int) -> tuple[int, float, bool, bool, dict[str, Any]]:
        demand = int(self.demand.cumsum()[:-1].searchsorted(self.np_random.random()))
        self.stock, profit = self.outcome(self.stock, int(action), demand)
        self.day += 1
        return self.stock, profit, False, self.day >= self.horizon, {}

    def render(self) -> str | None:
        return f"day {self.day:2} |{'#' * self.stock:{self.capacity}}|" if self.render_mode == "ansi" else None
