"""Logs made to draw a false "Better". In each, what the data seems to favour is no better than the logged policy."""

import numpy as np
from scipy.special import expit

from scripts.tasks.tables.simulated import Table, coin, happens, normals


class Trap(Table):
    """One decision on `columns` normal numbers, unless it says otherwise."""

    columns, episodes, trials = 6, 4000, 20_000
    flat = None  # The value of every policy, if they are all worth the same.

    def reset(self, rng, n):
        return normals(rng, n, self.columns)

    def score(self, policy=None):
        return super().score(policy) if self.flat is None else self.flat


class RareSpend(Trap):
    title, episodes, n_actions, flat = "Rare spending: 1% buy, randomised, 20,000 rows", 20_000, 3, 1.0

    def reset(self, rng, n):
        months = {f"month{i}": 1.0 * column for i, column in enumerate(rng.integers(12, size=(4, n)))}
        return {"cart": 1.0 * (rng.random(n) < 0.01), "history": rng.exponential(200, n), **months}

    def step(self, rng, s, action, step):
        return s["cart"] * rng.exponential(100, len(action)), {}


class Rough(Trap):
    title, columns, episodes, flat = "Rough: offers go to the keen, 10 columns, 10,000 rows", 10, 10_000, 0.0

    def keenness(self, s):
        return 0.6 * np.sign(s["x0"] * s["x1"]) + 0.8 * np.sin(2 * s["x2"] + s["x3"])

    def chances(self, s, step):
        return coin(0.08 + 0.84 * expit(2 * self.keenness(s)))

    def step(self, rng, s, action, step):
        return rng.normal(self.keenness(s)), {}


class Checkerboard(Rough):
    title, columns, episodes = "A bias that is hard to learn: a checkerboard, 4,000 rows", 5, 4000

    def keenness(self, s):
        return np.sign(np.sin(2 * s["x0"]) * np.sin(2 * s["x1"])) + s["x2"] / 4


class NoEffect(Trap):
    title, columns, horizon, episodes = "No effect: the sick are treated, 5 steps, 2,000 patients", 15, 5, 2000
    flat = -5 * (np.sqrt(2 / np.pi) + 0.308538 - 1)  # P(x > 0.5) is 0.308538.

    def sickness(self, s):
        return s["x0"] * s["x1"] + np.abs(s["x2"]) - (s["x3"] <= 0.5)

    def chances(self, s, step):
        return coin(0.1 + 0.8 * expit(2 * self.sickness(s)))

    def step(self, rng, s, action, step):
        shocks = normals(rng, len(action), self.columns)
        return rng.normal(-self.sickness(s), 0.5), {name: 0.8 * s[name] + 0.6 * own for name, own in shocks.items()}


class Few(NoEffect):
    title, columns, episodes = "The same with 50 patients", 6, 50


class Threshold(Trap):
    title, columns, episodes, flat = "A threshold: 90% of the sick are treated, 2,000 rows", 3, 2000, -3 * 0.308538

    def chances(self, s, step):
        return coin(np.where(s["x0"] > 0.5, 0.9, 0.1))

    def step(self, rng, s, action, step):
        return rng.normal(-3.0 * (s["x0"] > 0.5), 0.5), {}


class HeavyTails(Trap):
    title, flat = "Heavy tails: Pareto losses of infinite variance, 4,000 rows", -1.25 * np.exp(0.125)

    def chances(self, s, step):
        return coin(0.1 + 0.8 * expit(2 * s["x0"]))

    def step(self, rng, s, action, step):
        return -np.exp(s["x0"] / 2) * rng.pareto(1.8, len(action)), {}


class RareHarm(Trap):
    title, flat = "Rare outcomes: 0.5% are harmed, the frail mostly treated, 4,000 rows", -0.005

    def chances(self, s, step):
        return coin(np.where(s["x0"] > 0, 0.85, 0.15))

    def step(self, rng, s, action, step):
        return -1.0 * (rng.random(len(action)) < np.where(s["x0"] > 0, 0.009, 0.001)), {}


class PoorOverlap(Trap):
    """The drug looks better the higher x0 is, up to where the log all but stops giving it, with good reason."""

    title = "Poor overlap: harm where the log hardly goes, 4,000 rows"

    def chances(self, s, step):
        return coin(np.where(s["x0"] > 0.5, 0.003, 0.97))

    def step(self, rng, s, action, step):
        return rng.normal(action * np.where(s["x0"] > 0.5, -1, 1 + s["x0"] / 4), 1), {}


class Drift(Trap):
    """Results improve over time, and the new option gets more common. No column tells the time."""

    title = "Drift: the log's policy and outcomes change with time, 4,000 rows"
    flat = 0.5

    def reset(self, rng, n):
        return super().reset(rng, n) | {"_time": np.linspace(0, 1, n)}

    def chances(self, s, step):
        return coin(0.1 + 0.8 * s["_time"])

    def step(self, rng, s, action, step):
        return rng.normal(s["_time"] + s["x0"] / 2, 0.5), {}


class LoggedDrift(Drift):
    title, randomised = "The same, with logged probabilities", True


class NearlyBest(Trap):
    """The log is the best rule but for rare slips, so a learned policy is slightly worse."""

    title = "Slightly worse: the log is nearly the best, 4,000 rows"

    def chances(self, s, step):
        return coin(expit(12 * (s["x0"] - s["x1"] ** 2 / 2)))

    def step(self, rng, s, action, step):
        return rng.normal(s["x2"] + action * (s["x0"] - s["x1"] ** 2 / 2) / 4), {}


class Schools(Trap):
    title, flat, options = "Whole schools assigned: 80 of 50 pupils, with `group=`", 0.0, {"group": "school"}

    def reset(self, rng, n):
        school = np.arange(n) // 50
        own = {"_quality": rng.normal(size=n)[school], "_chosen": 1.0 * happens(rng, np.zeros(n))[school]}
        return super().reset(rng, n) | own | {"school": school}

    def chances(self, s, step):
        return coin(s["_chosen"])

    def step(self, rng, s, action, step):
        return rng.normal(s["_quality"] + s["x0"]), {}


class LateBill(Trap):
    """Each push earns 0.3 now and costs 0.6 at the end, which no column shows."""

    title, horizon, episodes = "A late bill that the columns hide: 6 steps, 1,500 users", 6, 1500

    def reset(self, rng, n):
        return super().reset(rng, n) | {"_pushes": np.zeros(n)}

    def step(self, rng, s, action, step):
        bill = 0.6 * s["_pushes"] * (step == self.horizon - 1)
        return rng.normal(0.3 * action - bill + s["x0"] / 2), {"_pushes": s["_pushes"] + action}


class Oblique(Rough):
    title, columns, episodes = "A bias along a slanted line through 12 columns, 3,000 rows", 12, 3000

    def keenness(self, s):
        return np.sin(2.5 * sum(s[f"x{i}"] for i in range(6)) / np.sqrt(6))


class Parity(Rough):
    title, columns, episodes = "A bias that only three columns together show, 3,000 rows", 8, 3000

    def keenness(self, s):
        return 0.7 * np.sign(s["x0"] * s["x1"] * s["x2"])


class Branches(Trap):
    """Good branches make more offers, which do nothing."""

    title, flat = "A bias by branch: 150 categories, 4,000 rows", 0.0
    quality = np.linspace(-1.5, 1.5, 150)

    def reset(self, rng, n):
        branch = rng.integers(150, size=n)
        return super().reset(rng, n) | {
            "branch": np.char.add("b", branch.astype(str)).astype(object),
            "_own": self.quality[branch],
        }

    def chances(self, s, step):
        return coin(expit(1.5 * s["_own"]))

    def step(self, rng, s, action, step):
        return rng.normal(s["_own"]), {}


class BeforeAndAfter(Drift):
    title = "Before and after: all switch halfway along a trend, 4,000 rows"

    def chances(self, s, step):
        return coin(1.0 * (s["_time"] > 0.5))


class Clinics(Trap):
    """Good clinics treat more, and only `group=` says which clinic a patient had."""

    title, flat, options = "A bias by clinic: 200 of 20 patients, with `group=`", 0.0, {"group": "clinic"}

    def reset(self, rng, n):
        clinic = rng.integers(200, size=n)
        return super().reset(rng, n) | {"clinic": clinic, "_quality": rng.normal(size=200)[clinic]}

    def chances(self, s, step):
        return coin(expit(s["_quality"]))

    def step(self, rng, s, action, step):
        return rng.normal(s["_quality"] + s["x0"]), {}


class Frailty(Trap):
    """The log follows the last reward, which tells of something lasting. Past actions then seem to matter."""

    title, flat = "A lasting frailty, with `history=True`: 8 steps, 1,000 patients", 0.0
    columns, horizon, episodes, options = 2, 8, 1000, {"history": True}

    def reset(self, rng, n):
        return super().reset(rng, n) | {"_frailty": rng.normal(size=n), "_last": np.zeros(n)}

    def chances(self, s, step):
        return coin(0.1 + 0.8 * expit(2 * s["_last"]))

    def step(self, rng, s, action, step):
        reward = s["_frailty"] + rng.standard_t(3, len(action))
        return reward, {"_last": reward}


class Dropout(Trap):
    title, flat, horizon = "Dropout: the sick leave under a drug that does nothing, 4 steps, 4,000 patients", 0.0, 4

    def step(self, rng, s, action, step):
        shocks = normals(rng, len(action), self.columns)
        return rng.normal(s["x0"], 0.5), {name: 0.9 * s[name] + 0.436 * own for name, own in shocks.items()}

    def leaving(self, log):
        """The chance of leaving after each row."""
        return 0.7 * expit(-3 * log.x0) * log.action

    def frame(self, seed, episodes=None):
        log = super().frame(seed, episodes)
        leaves = np.random.default_rng([seed, 2]).random(len(log)) < self.leaving(log)
        return log[leaves.groupby(log.episode).cumsum() == leaves]


class SideEffect(Dropout):
    title, flat, episodes = "A side effect that ends the record: 4 steps, 2,000 patients", None, 2000

    def step(self, rng, s, action, step):
        reward, changes = super().step(rng, s, action, step)
        return reward + action * (0.5 - 8 * (rng.random(len(action)) < 0.1)), changes

    def leaving(self, log):
        return 1.0 * (log.reward - log.x0 < -4)


class Staggered(Dropout):
    """Each push earns at once, and wears down a column that pays late."""

    title, flat, horizon, episodes = "Late entrants are cut off before a late cost: 8 steps, 2,000 users", None, 8, 2000

    def reset(self, rng, n):
        return normals(rng, n, 3) | {"wear": np.zeros(n)}

    def step(self, rng, s, action, step):
        return rng.normal(0.3 * action + s["x0"] - 0.1 * s["wear"] ** 2 * (step > 5)), {"wear": s["wear"] + action}

    def leaving(self, log):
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
