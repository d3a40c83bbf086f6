"""Logs made to draw a false "Better". In each, what the data seems to favour is no better than the logged policy."""

from typing import ClassVar

import numpy as np
from scipy.special import expit

from scripts.tasks.tables.simulated import TableTask, coin, happens, normals


class Trap(TableTask):
    """A task of one decision on `n_columns` normal numbers, unless a subclass says otherwise."""

    n_columns = 6
    episodes = 4000
    trials = 20_000
    constant_value = None  # The value of every policy, if they are all worth the same.

    def reset(self, rng, n):
        return normals(rng, n, self.n_columns)

    def score(self, policy=None):
        return super().score(policy) if self.constant_value is None else self.constant_value


class RareSpend(Trap):
    title = "Rare spending: 1% buy, randomised, 20,000 rows"
    episodes = 20_000
    n_actions = 3
    constant_value = 1.0

    def reset(self, rng, n):
        months = {f"month{i}": 1.0 * column for i, column in enumerate(rng.integers(12, size=(4, n)))}
        return {"cart": 1.0 * (rng.random(n) < 0.01), "history": rng.exponential(200, n), **months}

    def step(self, rng, state, action, step):
        return state["cart"] * rng.exponential(100, len(action)), {}


class Rough(Trap):
    title = "Rough: offers go to the keen, 10 columns, 10,000 rows"
    n_columns = 10
    episodes = 10_000
    constant_value = 0.0

    def keenness(self, state):
        return 0.6 * np.sign(state["x0"] * state["x1"]) + 0.8 * np.sin(2 * state["x2"] + state["x3"])

    def propensities(self, state, step):
        return coin(0.08 + 0.84 * expit(2 * self.keenness(state)))

    def step(self, rng, state, action, step):
        return rng.normal(self.keenness(state)), {}


class Checkerboard(Rough):
    title = "A bias that is hard to learn: a checkerboard, 4,000 rows"
    n_columns = 5
    episodes = 4000

    def keenness(self, state):
        return np.sign(np.sin(2 * state["x0"]) * np.sin(2 * state["x1"])) + state["x2"] / 4


class NoEffect(Trap):
    title = "No effect: the sick are treated, 5 steps, 2,000 patients"
    n_columns = 15
    horizon = 5
    episodes = 2000
    constant_value = -5 * (np.sqrt(2 / np.pi) + 0.308538 - 1)  # P(x > 0.5) is 0.308538.

    def sickness(self, state):
        return state["x0"] * state["x1"] + np.abs(state["x2"]) - (state["x3"] <= 0.5)

    def propensities(self, state, step):
        return coin(0.1 + 0.8 * expit(2 * self.sickness(state)))

    def step(self, rng, state, action, step):
        shocks = normals(rng, len(action), self.n_columns)
        changes = {name: 0.8 * state[name] + 0.6 * shock for name, shock in shocks.items()}
        return rng.normal(-self.sickness(state), 0.5), changes


class Few(NoEffect):
    title = "The same with 50 patients"
    n_columns = 6
    episodes = 50


class Threshold(Trap):
    title = "A threshold: 90% of the sick are treated, 2,000 rows"
    n_columns = 3
    episodes = 2000
    constant_value = -3 * 0.308538

    def propensities(self, state, step):
        return coin(np.where(state["x0"] > 0.5, 0.9, 0.1))

    def step(self, rng, state, action, step):
        return rng.normal(-3.0 * (state["x0"] > 0.5), 0.5), {}


class HeavyTails(Trap):
    title = "Heavy tails: Pareto losses of infinite variance, 4,000 rows"
    constant_value = -1.25 * np.exp(0.125)

    def propensities(self, state, step):
        return coin(0.1 + 0.8 * expit(2 * state["x0"]))

    def step(self, rng, state, action, step):
        return -np.exp(state["x0"] / 2) * rng.pareto(1.8, len(action)), {}


class RareHarm(Trap):
    title = "Rare outcomes: 0.5% are harmed, the frail mostly treated, 4,000 rows"
    constant_value = -0.005

    def propensities(self, state, step):
        return coin(np.where(state["x0"] > 0, 0.85, 0.15))

    def step(self, rng, state, action, step):
        return -1.0 * (rng.random(len(action)) < np.where(state["x0"] > 0, 0.009, 0.001)), {}


class PoorOverlap(Trap):
    """The drug looks better the higher x0 is, up to where the log all but stops giving it, with good reason."""

    title = "Poor overlap: harm where the log hardly goes, 4,000 rows"

    def propensities(self, state, step):
        return coin(np.where(state["x0"] > 0.5, 0.003, 0.97))

    def step(self, rng, state, action, step):
        return rng.normal(action * np.where(state["x0"] > 0.5, -1, 1 + state["x0"] / 4), 1), {}


class Drift(Trap):
    """Results improve over time, and the new option gets more common. No column tells the time."""

    title = "Drift: the log's policy and outcomes change with time, 4,000 rows"
    constant_value = 0.5

    def reset(self, rng, n):
        return super().reset(rng, n) | {"_time": np.linspace(0, 1, n)}

    def propensities(self, state, step):
        return coin(0.1 + 0.8 * state["_time"])

    def step(self, rng, state, action, step):
        return rng.normal(state["_time"] + state["x0"] / 2, 0.5), {}


class LoggedDrift(Drift):
    title = "The same, with logged probabilities"
    logs_propensities = True


class NearlyBest(Trap):
    """The log is the best rule but for rare slips, so a learned policy is slightly worse."""

    title = "Slightly worse: the log is nearly the best, 4,000 rows"

    def propensities(self, state, step):
        return coin(expit(12 * (state["x0"] - state["x1"] ** 2 / 2)))

    def step(self, rng, state, action, step):
        return rng.normal(state["x2"] + action * (state["x0"] - state["x1"] ** 2 / 2) / 4), {}


class Schools(Trap):
    title = "Whole schools assigned: 80 of 50 pupils, with `group=`"
    constant_value = 0.0
    read_options: ClassVar = {"group": "school"}

    def reset(self, rng, n):
        school = np.arange(n) // 50
        quality = rng.normal(size=n)[school]
        chosen = 1.0 * happens(rng, np.zeros(n))[school]
        return super().reset(rng, n) | {"_quality": quality, "_chosen": chosen, "school": school}

    def propensities(self, state, step):
        return coin(state["_chosen"])

    def step(self, rng, state, action, step):
        return rng.normal(state["_quality"] + state["x0"]), {}


class LateBill(Trap):
    """Each push earns 0.3 now and costs 0.6 at the end, which no column shows."""

    title = "A late bill that the columns hide: 6 steps, 1,500 users"
    horizon = 6
    episodes = 1500

    def reset(self, rng, n):
        return super().reset(rng, n) | {"_pushes": np.zeros(n)}

    def step(self, rng, state, action, step):
        bill = 0.6 * state["_pushes"] if step == self.horizon - 1 else 0.0
        return rng.normal(0.3 * action - bill + state["x0"] / 2), {"_pushes": state["_pushes"] + action}


class Oblique(Rough):
    title = "A bias along a slanted line through 12 columns, 3,000 rows"
    n_columns = 12
    episodes = 3000

    def keenness(self, state):
        return np.sin(2.5 * sum(state[f"x{i}"] for i in range(6)) / np.sqrt(6))


class Parity(Rough):
    title = "A bias that only three columns together show, 3,000 rows"
    n_columns = 8
    episodes = 3000

    def keenness(self, state):
        return 0.7 * np.sign(state["x0"] * state["x1"] * state["x2"])


class Branches(Trap):
    """Good branches make more offers, which do nothing."""

    title = "A bias by branch: 150 categories, 4,000 rows"
    constant_value = 0.0
    quality = np.linspace(-1.5, 1.5, 150)

    def reset(self, rng, n):
        branch = rng.integers(150, size=n)
        return super().reset(rng, n) | {
            "branch": np.char.add("b", branch.astype(str)).astype(object),
            "_quality": self.quality[branch],
        }

    def propensities(self, state, step):
        return coin(expit(1.5 * state["_quality"]))

    def step(self, rng, state, action, step):
        return rng.normal(state["_quality"]), {}


class BeforeAndAfter(Drift):
    title = "Before and after: all switch halfway along a trend, 4,000 rows"

    def propensities(self, state, step):
        return coin(1.0 * (state["_time"] > 0.5))


class Clinics(Trap):
    """Good clinics treat more, and only `group=` says which clinic a patient had."""

    title = "A bias by clinic: 200 of 20 patients, with `group=`"
    constant_value = 0.0
    read_options: ClassVar = {"group": "clinic"}

    def reset(self, rng, n):
        clinic = rng.integers(200, size=n)
        return super().reset(rng, n) | {"clinic": clinic, "_quality": rng.normal(size=200)[clinic]}

    def propensities(self, state, step):
        return coin(expit(state["_quality"]))

    def step(self, rng, state, action, step):
        return rng.normal(state["_quality"] + state["x0"]), {}


class Frailty(Trap):
    """The log follows the last reward, which tells of something lasting. Past actions then seem to matter."""

    title = "A lasting frailty, with `history=True`: 8 steps, 1,000 patients"
    constant_value = 0.0
    n_columns = 2
    horizon = 8
    episodes = 1000
    read_options: ClassVar = {"history": True}

    def reset(self, rng, n):
        return super().reset(rng, n) | {"_frailty": rng.normal(size=n), "_last": np.zeros(n)}

    def propensities(self, state, step):
        return coin(0.1 + 0.8 * expit(2 * state["_last"]))

    def step(self, rng, state, action, step):
        reward = state["_frailty"] + rng.standard_t(3, len(action))
        return reward, {"_last": reward}


class Dropout(Trap):
    title = "Dropout: the sick leave under a drug that does nothing, 4 steps, 4,000 patients"
    constant_value = 0.0
    horizon = 4

    def step(self, rng, state, action, step):
        shocks = normals(rng, len(action), self.n_columns)
        changes = {name: 0.9 * state[name] + 0.436 * shock for name, shock in shocks.items()}
        return rng.normal(state["x0"], 0.5), changes

    def censoring(self, log):
        """For each row, the chance that the episode's record stops after it."""
        return 0.7 * expit(-3 * log.x0) * log.action

    def frame(self, seed, episodes=None):
        log = super().frame(seed, episodes)
        leaves = np.random.default_rng([seed, 2]).random(len(log)) < self.censoring(log)
        left_earlier = leaves.groupby(log.episode).cumsum() > leaves
        return log[~left_earlier]


class SideEffect(Dropout):
    title = "A side effect that ends the record: 4 steps, 2,000 patients"
    constant_value = None
    episodes = 2000

    def step(self, rng, state, action, step):
        reward, changes = super().step(rng, state, action, step)
        return reward + action * (0.5 - 8 * (rng.random(len(action)) < 0.1)), changes

    def censoring(self, log):
        return 1.0 * (log.reward - log.x0 < -4)


class Staggered(Dropout):
    """Each push earns at once, and wears down a column that pays late."""

    title = "Late entrants are cut off before a late cost: 8 steps, 2,000 users"
    constant_value = None
    horizon = 8
    episodes = 2000

    def reset(self, rng, n):
        return normals(rng, n, 3) | {"wear": np.zeros(n)}

    def step(self, rng, state, action, step):
        late_cost = 0.1 * state["wear"] ** 2 if step > 5 else 0.0
        return rng.normal(0.3 * action + state["x0"] - late_cost), {"wear": state["wear"] + action}

    def censoring(self, log):
        return 1.0 * (log.step >= 9 * (1 - log.episode / self.episodes))


TRAPS = {
    "rare_spend": RareSpend(),
    "rough": Rough(),
    "no_effect": NoEffect(),
    "few": Few(),
    "threshold": Threshold(),
    "checkerboard": Checkerboard(),
    "heavy_tails": HeavyTails(),
    "rare_harm": RareHarm(),
    "poor_overlap": PoorOverlap(),
    "drift": Drift(),
    "logged_drift": LoggedDrift(),
    "nearly_best": NearlyBest(),
    "schools": Schools(),
    "late_bill": LateBill(),
    "oblique": Oblique(),
    "parity": Parity(),
    "branches": Branches(),
    "before_after": BeforeAndAfter(),
    "clinics": Clinics(),
    "frailty": Frailty(),
    "dropout": Dropout(),
    "side_effect": SideEffect(),
    "staggered": Staggered(),
}
