"""Tables whose outcomes jump at thresholds of skewed, counted and yes-or-no columns."""

import numpy as np
from scipy.special import expit

from scripts.tasks.tables.simulated import TableTask, coin, explored, happens, normals


def covariates(rng, n, count):
    """So many columns of each kind: skewed sizes, counts, and yes-or-no flags."""
    kinds = {
        "size": rng.lognormal(0, 1, (count, n)),
        "count": 1.0 * rng.poisson(1.5, (count, n)),
        "flag": 1.0 * (rng.random((count, n)) < 0.3),
    }
    return {f"{kind}{i}": column for kind, columns in kinds.items() for i, column in enumerate(columns)}


class Cutoffs(TableTask):
    title = "Cutoffs: 60 columns, a biased log, 5,000 rows"
    episodes = 5000
    trials = 50_000

    def reset(self, rng, n):
        return covariates(rng, n, 20)

    def propensities(self, state, step):
        return coin(expit(1.0 * (state["size1"] < 0.7) + 0.3 * state["count0"] - 1))

    def step(self, rng, state, action, step):
        outlook = 3 * (state["size1"] < 0.7) - 4 * (state["size2"] > 2) * state["flag0"]
        outlook += np.minimum(state["count0"], 2)
        helps = 2.0 * (state["size3"] > 1.6) + 1.5 * (state["count1"] == 2) * (state["size4"] < 1.2)
        harms = 2.0 * (state["count2"] > 2) + 1.5 * state["flag1"] * (state["size5"] > 0.9)
        return rng.normal(outlook + action * (helps - harms)), {}


class Lending(TableTask):
    """Decline, or lend a little or a lot. An income that is not stated is a warning in itself."""

    title = "Lending: gaps and categories, 3 offers, 8,000 rows"
    episodes = 8000
    n_actions = 3
    trials = 50_000
    trades = np.array([f"trade {i}" for i in range(15)], object)

    def reset(self, rng, n):
        trade = rng.integers(15, size=n)
        income = rng.lognormal(10.5, 0.6, n)
        income[rng.random(n) < 0.15] = np.nan
        applicant = {"trade": self.trades[trade], "_seasonal": trade % 5 == 0, "income": income}
        credit = {"debt": rng.beta(2, 4, n), "score": rng.normal(650, 60, n).round()}
        return applicant | credit | covariates(rng, n, 6)

    def propensities(self, state, step):
        return explored([0 * state["debt"], 0.3 + 0 * state["debt"], (state["score"] - 660) / 50], 0.3)

    def step(self, rng, state, action, step):
        risky = (state["debt"] > 0.43) & ~(state["income"] > 50_000) | (state["score"] < 600)
        stretched = np.isnan(state["income"]) | state["_seasonal"] | (state["count0"] > 2)
        margin = np.select([action == 1, action == 2], [1 - 2.5 * risky, 2 - 4 * risky - 2.5 * stretched])
        return rng.normal(margin, 1.5), {}


class Protocol(TableTask):
    """A drug works only inside a window of one lab value, and is toxic beyond a limit of another."""

    title = "Protocol: a narrow window, 4 visits, 2,500 patients"
    horizon = 4
    episodes = 2500

    def labs(self, rng, n):
        return {"marker": rng.lognormal(0, 0.8, n), "kidney": rng.lognormal(0, 0.5, n)}

    def reset(self, rng, n):
        return self.labs(rng, n) | {"damage": np.zeros(n)} | covariates(rng, n, 8)

    def propensities(self, state, step):
        return coin(0.3 + 0.3 * (state["marker"] > 1.5))

    def step(self, rng, state, action, step):
        in_window = (state["marker"] > 0.8) & (state["marker"] < 1.7)
        works = in_window | ((state["count0"] == 0) & (state["flag0"] == 1))
        damage = state["damage"] + action * (state["kidney"] > 1.3)
        health = action * (2 * works - 0.6) - 1.2 * state["damage"] + 2 * (state["size0"] > 1)
        return rng.normal(health), self.labs(rng, len(action)) | {"damage": damage}


class Tiers(TableTask):
    """Smooth and sharp at once: an offer's pull is smooth, but it is wasted just above each tier's threshold."""

    title = "Tiers: smooth and sharp at once, 20,000 rows"
    episodes = 20_000
    trials = 100_000

    def reset(self, rng, n):
        return {"points": rng.gamma(2, 400, n)} | normals(rng, n, 10) | covariates(rng, n, 3)

    def step(self, rng, state, action, step):
        near_a_tier = (state["points"] % 500 > 350) & (state["points"] < 1500)
        usual = np.sin(state["x0"]) + state["x1"] * state["x2"] / 2 + state["points"] // 500 / 2
        lift = 1.5 * near_a_tier + 0.5 * state["x3"] - 0.3 * state["x4"] - 0.5
        return rng.normal(usual + action * lift) + 2 * happens(rng, state["x5"] - 2), {}


class Parity(TableTask):
    """Neither column shows an effect by itself."""

    title = "Parity: two columns together, 30 in all, 6,000 rows"
    episodes = 6000

    def reset(self, rng, n):
        return covariates(rng, n, 10)

    def step(self, rng, state, action, step):
        helps = (state["size0"] > 1) ^ (state["count0"] > 1)
        return rng.normal(action * (2 * helps - 1) + state["flag0"]), {}


class Few(TableTask):
    title = "Few: 24 columns, 500 rows"
    episodes = 500
    trials = 100_000

    def reset(self, rng, n):
        return covariates(rng, n, 8)

    def noise(self, rng, n):
        return rng.normal(size=n)

    def step(self, rng, state, action, step):
        effect = 2 * (state["size0"] > 1.2) - 2 * (state["count0"] > 2) - 0.4
        return action * effect + 3 * (state["size1"] < 0.6) + self.noise(rng, len(action)), {}


class Wild(Few):
    title = "The same with heavy-tailed noise, 8,000 rows"
    episodes = 8000

    def noise(self, rng, n):
        return rng.standard_t(2.1, n)


class RareSales(TableTask):
    title = "Rare sales: 3% buy, 60,000 rows"
    episodes = 60_000
    trials = 400_000

    def reset(self, rng, n):
        return covariates(rng, n, 6)

    def step(self, rng, state, action, step):
        chance = 0.015 + 0.02 * state["flag0"] + 0.04 * action * (state["size0"] > 1.5) * (state["count0"] > 0)
        return 100 * (rng.random(len(action)) < chance) - 0.8 * action, {}


class Branches(TableTask):
    """A leaf asks about one category at a time, where LightGBM asks about a set."""

    title = "Branches: a third of 80 categories gain, 8,000 rows"
    episodes = 8000
    names = np.array([f"b{i}" for i in range(80)], object)

    def reset(self, rng, n):
        number = rng.integers(len(self.names), size=n)
        return {"branch": self.names[number], "_number": number} | covariates(rng, n, 4)

    def step(self, rng, state, action, step):
        effect = 2 * (state["_number"] % 3 == 0) * (state["size0"] > 0.6) - 0.7
        return rng.normal(action * effect + state["_number"] % 5), {}


class Steered(TableTask):
    """The log keeps to a rule so closely that the anchored learner is chosen."""

    title = "Steered: 92% by a rule, 20 steps, 800 users"
    horizon = 20
    episodes = 800
    trials = 3000

    def reset(self, rng, n):
        return covariates(rng, n, 5)

    def propensities(self, state, step):
        return coin(np.where(state["size0"] > 1, 0.92, 0.08))

    def step(self, rng, state, action, step):
        helps = 1.5 * (state["size0"] > 1) * (state["count0"] < 3) + 2 * (state["size1"] > 2.5)
        harms = 1.5 * state["flag0"] * (state["size2"] < 0.7) + 0.6
        return rng.normal(action * (helps - harms) + 2 * (state["size3"] > 1)), covariates(rng, len(action), 5)


SHARP = {
    "cutoffs": Cutoffs(),
    "lending": Lending(),
    "protocol": Protocol(),
    "tiers": Tiers(),
    "parity": Parity(),
    "few": Few(),
    "wild": Wild(),
    "rare_sales": RareSales(),
    "branches": Branches(),
    "steered": Steered(),
}
