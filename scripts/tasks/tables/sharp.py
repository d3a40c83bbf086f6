"""Tables whose outcomes jump at thresholds of skewed, counted and yes-or-no columns."""

import numpy as np
from scipy.special import expit

from scripts.tasks.tables.simulated import Table, coin, explored, happens, normals


def covariates(rng, n, count):
    """So many columns of each kind."""
    kinds = {
        "size": rng.lognormal(0, 1, (count, n)),
        "count": 1.0 * rng.poisson(1.5, (count, n)),
        "flag": 1.0 * (rng.random((count, n)) < 0.3),
    }
    return {f"{kind}{i}": column for kind, columns in kinds.items() for i, column in enumerate(columns)}


class Cutoffs(Table):
    title, episodes, trials = "Cutoffs: 60 columns, a biased log, 5,000 rows", 5000, 50_000

    def reset(self, rng, n):
        return covariates(rng, n, 20)

    def chances(self, s, step):
        return coin(expit(1.0 * (s["size1"] < 0.7) + 0.3 * s["count0"] - 1))

    def step(self, rng, s, action, step):
        outlook = 3 * (s["size1"] < 0.7) - 4 * (s["size2"] > 2) * s["flag0"] + np.minimum(s["count0"], 2)
        helps = 2.0 * (s["size3"] > 1.6) + 1.5 * (s["count1"] == 2) * (s["size4"] < 1.2)
        harms = 2.0 * (s["count2"] > 2) + 1.5 * s["flag1"] * (s["size5"] > 0.9)
        return rng.normal(outlook + action * (helps - harms)), {}


class Lending(Table):
    """Decline, or lend a little or a lot. An income that is not stated is a warning in itself."""

    title, episodes, n_actions, trials = "Lending: gaps and categories, 3 offers, 8,000 rows", 8000, 3, 50_000
    trades = np.array([f"trade {i}" for i in range(15)], object)

    def reset(self, rng, n):
        trade, income = rng.integers(15, size=n), rng.lognormal(10.5, 0.6, n)
        income[rng.random(n) < 0.15] = np.nan
        own = {"trade": self.trades[trade], "_seasonal": trade % 5 == 0, "income": income}
        return own | {"debt": rng.beta(2, 4, n), "score": rng.normal(650, 60, n).round()} | covariates(rng, n, 6)

    def chances(self, s, step):
        return explored([0 * s["debt"], 0.3 + 0 * s["debt"], (s["score"] - 660) / 50], 0.3)

    def step(self, rng, s, action, step):
        risky = (s["debt"] > 0.43) & ~(s["income"] > 50_000) | (s["score"] < 600)
        stretched = np.isnan(s["income"]) | s["_seasonal"] | (s["count0"] > 2)
        margin = np.select([action == 1, action == 2], [1 - 2.5 * risky, 2 - 4 * risky - 2.5 * stretched])
        return rng.normal(margin, 1.5), {}


class Protocol(Table):
    """A drug works only inside a window of one lab value, and is toxic beyond a limit of another."""

    title, horizon, episodes = "Protocol: a narrow window, 4 visits, 2,500 patients", 4, 2500

    def labs(self, rng, n):
        return {"marker": rng.lognormal(0, 0.8, n), "kidney": rng.lognormal(0, 0.5, n)}

    def reset(self, rng, n):
        return self.labs(rng, n) | {"damage": np.zeros(n)} | covariates(rng, n, 8)

    def chances(self, s, step):
        return coin(0.3 + 0.3 * (s["marker"] > 1.5))

    def step(self, rng, s, action, step):
        works = (s["marker"] > 0.8) & (s["marker"] < 1.7) | (s["count0"] == 0) & (s["flag0"] == 1)
        damage = s["damage"] + action * (s["kidney"] > 1.3)
        health = action * (2 * works - 0.6) - 1.2 * s["damage"] + 2 * (s["size0"] > 1)
        return rng.normal(health), self.labs(rng, len(action)) | {"damage": damage}


class Tiers(Table):
    """Smooth and sharp at once: an offer's pull is smooth, but it is wasted just above each tier's threshold."""

    title, episodes, trials = "Tiers: smooth and sharp at once, 20,000 rows", 20_000, 100_000

    def reset(self, rng, n):
        return {"points": rng.gamma(2, 400, n)} | normals(rng, n, 10) | covariates(rng, n, 3)

    def step(self, rng, s, action, step):
        near_a_tier = (s["points"] % 500 > 350) & (s["points"] < 1500)
        usual = np.sin(s["x0"]) + s["x1"] * s["x2"] / 2 + s["points"] // 500 / 2
        lift = 1.5 * near_a_tier + 0.5 * s["x3"] - 0.3 * s["x4"] - 0.5
        return rng.normal(usual + action * lift) + 2 * happens(rng, s["x5"] - 2), {}


class Parity(Table):
    """Neither column shows an effect by itself."""

    title, episodes = "Parity: two columns together, 30 in all, 6,000 rows", 6000

    def reset(self, rng, n):
        return covariates(rng, n, 10)

    def step(self, rng, s, action, step):
        helps = (s["size0"] > 1) ^ (s["count0"] > 1)
        return rng.normal(action * (2 * helps - 1) + s["flag0"]), {}


class Few(Table):
    title, episodes, trials = "Few: 24 columns, 500 rows", 500, 100_000

    def reset(self, rng, n):
        return covariates(rng, n, 8)

    def noise(self, rng, n):
        return rng.normal(size=n)

    def step(self, rng, s, action, step):
        effect = 2 * (s["size0"] > 1.2) - 2 * (s["count0"] > 2) - 0.4
        return action * effect + 3 * (s["size1"] < 0.6) + self.noise(rng, len(action)), {}


class Wild(Few):
    title, episodes = "The same with heavy-tailed noise, 8,000 rows", 8000

    def noise(self, rng, n):
        return rng.standard_t(2.1, n)


class RareSales(Table):
    title, episodes, trials = "Rare sales: 3% buy, 60,000 rows", 60_000, 400_000

    def reset(self, rng, n):
        return covariates(rng, n, 6)

    def step(self, rng, s, action, step):
        chance = 0.015 + 0.02 * s["flag0"] + 0.04 * action * (s["size0"] > 1.5) * (s["count0"] > 0)
        return 100 * (rng.random(len(action)) < chance) - 0.8 * action, {}


class Branches(Table):
    """A leaf asks about one category at a time, where LightGBM asks about a set."""

    title, episodes = "Branches: a third of 80 categories gain, 8,000 rows", 8000
    names = np.array([f"b{i}" for i in range(80)], object)

    def reset(self, rng, n):
        number = rng.integers(len(self.names), size=n)
        return {"branch": self.names[number], "_number": number} | covariates(rng, n, 4)

    def step(self, rng, s, action, step):
        effect = 2 * (s["_number"] % 3 == 0) * (s["size0"] > 0.6) - 0.7
        return rng.normal(action * effect + s["_number"] % 5), {}


class Steered(Table):
    """The log keeps to a rule so closely that the anchored learner is chosen."""

    title, horizon, episodes, trials = "Steered: 92% by a rule, 20 steps, 800 users", 20, 800, 3000

    def reset(self, rng, n):
        return covariates(rng, n, 5)

    def chances(self, s, step):
        return coin(np.where(s["size0"] > 1, 0.92, 0.08))

    def step(self, rng, s, action, step):
        helps = 1.5 * (s["size0"] > 1) * (s["count0"] < 3) + 2 * (s["size1"] > 2.5)
        harms = 1.5 * s["flag0"] * (s["size2"] < 0.7) + 0.6
        return rng.normal(action * (helps - harms) + 2 * (s["size3"] > 1)), covariates(rng, len(action), 5)


SHARP = {"cutoffs": Cutoffs(), "lending": Lending(), "protocol": Protocol(), "tiers": Tiers(), "parity": Parity()}
SHARP |= {"few": Few(), "wild": Wild(), "rare_sales": RareSales(), "branches": Branches(), "steered": Steered()}
