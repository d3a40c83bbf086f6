"""Tables in which the past matters, and tables in which it does not."""

from typing import ClassVar

import numpy as np

from scripts.tasks.tables.simulated import TableTask, coin, normals
from scripts.tasks.tables.typical import TABLES


class Annoyance(TableTask):
    """A reminder helps, unless the earlier ones still annoy."""

    title = "Annoyance: reminders wear off slowly, 10 steps, 1,500 users"
    horizon = 10
    episodes = 1500
    trials = 5000

    def reset(self, rng, n):
        return normals(rng, n, 6) | {"_annoyed": np.zeros(n)}

    def step(self, rng, state, action, step):
        reward = rng.normal(1 + action * (1.2 + 0.6 * state["x0"] - 0.7 * state["_annoyed"]) - 0.2 * state["_annoyed"])
        return reward, normals(rng, len(action), 6) | {"_annoyed": 0.8 * state["_annoyed"] + action}


class Taste(TableTask):
    """Each user likes one of two shows, and only their earlier ratings tell which."""

    title = "Taste: only earlier ratings tell, 6 steps, 3,000 users"
    horizon = 6
    episodes = 3000
    trials = 5000

    def reset(self, rng, n):
        return normals(rng, n, 4) | {"_taste": rng.choice([-1.0, 1.0], n)}

    def step(self, rng, state, action, step):
        return rng.normal(state["_taste"] * (2 * action - 1), 0.7), {}


class Trend(TableTask):
    """Treatment pays if a reading is rising, which one row cannot show."""

    title = "Trend: a reading's direction, 8 steps, 2,000 patients"
    horizon = 8
    episodes = 2000
    trials = 5000

    def reset(self, rng, n):
        return {"reading": rng.normal(100, 10, n), "_slope": rng.normal(0, 3, n)} | normals(rng, n, 4)

    def propensities(self, state, step):
        return coin(np.where(state["reading"] > 100, 0.6, 0.3))

    def step(self, rng, state, action, step):
        slope = 0.8 * state["_slope"] + rng.normal(0, 1.8, len(action))
        return rng.normal(action * state["_slope"] / 3), {"reading": state["reading"] + slope, "_slope": slope}


class Delay(TableTask):
    """An action backfires if it was also taken exactly three steps before."""

    title = "Delay: the action three steps back, 10 steps, 2,000 users"
    horizon = 10
    episodes = 2000
    trials = 3000

    def reset(self, rng, n):
        return normals(rng, n, 3) | {"_last_three": np.zeros((n, 3))}

    def step(self, rng, state, action, step):
        last_three = np.column_stack([action, state["_last_three"][:, :2]])
        reward = rng.normal(action * (1 - 3 * state["_last_three"][:, 2]))
        return reward, normals(rng, len(action), 3) | {"_last_three": last_three}


class Stock(TableTask):
    """A few states that recur, and that tell all."""

    title = "Stock: 11 levels that tell all, 10 steps, 1,000 shops"
    horizon = 10
    episodes = 1000
    n_actions = 4
    trials = 5000
    orders: ClassVar = np.array([0, 2, 4, 6])

    def reset(self, rng, n):
        return {"stock": rng.integers(11, size=n)}

    def step(self, rng, state, action, step):
        stock = np.minimum(state["stock"] + self.orders[action], 10)
        sold = np.minimum(stock, rng.poisson(3, len(action)))
        return 2 * sold - 0.8 * self.orders[action] - 1.5 * (action > 0) - 0.2 * stock, {"stock": stock - sold}


PAST_MATTERS = {
    "annoyance": Annoyance(),
    "taste": Taste(),
    "trend": Trend(),
    "delay": Delay(),
    "rotation": TABLES["rotation"],
}
MARKOV = {"stock": Stock()} | {name: TABLES[name] for name in ("two_stage", "retention", "maintenance", "clinic")}
