"""Tables in which the past matters, and tables in which it does not."""

from typing import ClassVar

import numpy as np

from scripts.tasks.tables.simulated import Table, coin, normals
from scripts.tasks.tables.typical import TABLES


class Annoyance(Table):
    """A reminder helps, unless the earlier ones still annoy."""

    title, horizon, episodes, trials = "Annoyance: reminders wear off slowly, 10 steps, 1,500 users", 10, 1500, 5000

    def reset(self, rng, n):
        return normals(rng, n, 6) | {"_annoyed": np.zeros(n)}

    def step(self, rng, s, action, step):
        reward = rng.normal(1 + action * (1.2 + 0.6 * s["x0"] - 0.7 * s["_annoyed"]) - 0.2 * s["_annoyed"])
        return reward, normals(rng, len(action), 6) | {"_annoyed": 0.8 * s["_annoyed"] + action}


class Taste(Table):
    """Each user likes one of two shows, and only their earlier ratings tell which."""

    title, horizon, episodes, trials = "Taste: only earlier ratings tell, 6 steps, 3,000 users", 6, 3000, 5000

    def reset(self, rng, n):
        return normals(rng, n, 4) | {"_taste": rng.choice([-1.0, 1.0], n)}

    def step(self, rng, s, action, step):
        return rng.normal(s["_taste"] * (2 * action - 1), 0.7), {}


class Trend(Table):
    """Treatment pays if a reading is rising, which one row cannot show."""

    title, horizon, episodes, trials = "Trend: a reading's direction, 8 steps, 2,000 patients", 8, 2000, 5000

    def reset(self, rng, n):
        return {"reading": rng.normal(100, 10, n), "_slope": rng.normal(0, 3, n)} | normals(rng, n, 4)

    def chances(self, s, step):
        return coin(np.where(s["reading"] > 100, 0.6, 0.3))

    def step(self, rng, s, action, step):
        slope = 0.8 * s["_slope"] + rng.normal(0, 1.8, len(action))
        return rng.normal(action * s["_slope"] / 3), {"reading": s["reading"] + slope, "_slope": slope}


class Delay(Table):
    """An action backfires if it was also taken exactly three steps before."""

    title, horizon, episodes, trials = "Delay: the action three steps back, 10 steps, 2,000 users", 10, 2000, 3000

    def reset(self, rng, n):
        return normals(rng, n, 3) | {"_last_three": np.zeros((n, 3))}

    def step(self, rng, s, action, step):
        last_three = np.column_stack([action, s["_last_three"][:, :2]])
        reward = rng.normal(action * (1 - 3 * s["_last_three"][:, 2]))
        return reward, normals(rng, len(action), 3) | {"_last_three": last_three}


class Stock(Table):
    """A few states that recur, and that tell all."""

    title, horizon, episodes, n_actions = "Stock: 11 levels that tell all, 10 steps, 1,000 shops", 10, 1000, 4
    trials = 5000
    orders: ClassVar = np.array([0, 2, 4, 6])

    def reset(self, rng, n):
        return {"stock": rng.integers(11, size=n)}

    def step(self, rng, s, action, step):
        stock = np.minimum(s["stock"] + self.orders[action], 10)
        sold = np.minimum(stock, rng.poisson(3, len(action)))
        return 2 * sold - 0.8 * self.orders[action] - 1.5 * (action > 0) - 0.2 * stock, {"stock": stock - sold}


MATTERS = {"annoyance": Annoyance(), "taste": Taste(), "trend": Trend(), "delay": Delay()}
MATTERS |= {"rotation": TABLES["rotation"]}
DOES_NOT = {"stock": Stock()} | {name: TABLES[name] for name in ("two_stage", "retention", "maintenance", "clinic")}
