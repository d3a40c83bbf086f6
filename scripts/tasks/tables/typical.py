"""Tasks shaped like practitioners' tables: many columns of which few matter, small effects, and a biased log."""

from functools import cached_property

import numpy as np
from scipy.special import expit

from scripts.tasks.tables.simulated import TableTask, coin, explored, happens, normals


class Digits(TableTask):
    """Alpaydin and Kaynak's labelled digits, as scikit-learn ships them. A guess earns 1 if right. Policies are scored
    on the third of the images that no log holds."""

    title = "Digits: 64 pixels, 10 guesses, 5,000 rows"
    episodes = 5000
    n_actions = 10
    trials = 599  # The held-out images, once each.

    @cached_property
    def images(self):
        from sklearn.datasets import load_digits

        pixels, labels = load_digits(return_X_y=True)
        order = np.random.default_rng(0).permutation(len(labels))
        return pixels[order], labels[order]

    def reset(self, rng, n):
        pixels, labels = self.images
        n_logged = 2 * len(labels) // 3
        rows = np.arange(n_logged, len(labels)) if n == self.trials else rng.integers(n_logged, size=n)
        return {f"pixel{i}": column for i, column in enumerate(pixels[rows].T)} | {"_label": labels[rows]}

    def step(self, rng, state, action, step):
        return 1.0 * (action == state["_label"]), {}


class TwoStage(TableTask):
    title = "Two-stage trial: 31 columns, 2,000 patients"
    horizon = 2
    episodes = 2000
    trials = 100_000

    def reset(self, rng, n):
        return normals(rng, n, 30) | {"response": np.zeros(n)}

    def step(self, rng, state, action, step):
        dose = np.where(action, 0.6, -0.6)
        noise = rng.normal(size=len(action))
        if step == 0:
            return 0 * noise, {"response": dose * (0.8 + state["x0"] - state["x1"] ** 2) + noise / 2}
        health = np.sin(state["x2"]) + state["x3"] ** 2 / 2
        return health + state["response"] + dose * (state["x4"] + state["response"] / 2) + noise, {}


class Campaign(TableTask):
    """Each customer gets nothing, a mail or a coupon."""

    title = "Campaign: 3% buy, 50,000 customers"
    episodes = 50_000
    n_actions = 3
    trials = 400_000

    def reset(self, rng, n):
        flags = dict(zip(("fan", "wary", "urban"), 1.0 * (rng.random((3, n)) < 0.4), strict=True))
        return {"recency": rng.exponential(4, n), "history": rng.lognormal(4, 1, n), **flags, **normals(rng, n, 7)}

    def propensities(self, state, step):
        return explored([0 * state["fan"], (state["recency"] - 4) / 10, np.log(state["history"]) / 2 - 2], 0.2)

    def step(self, rng, state, action, step):
        mail, coupon = action == 1, action == 2
        mail_lift = 0.8 * state["fan"] - 0.7 * state["wary"]
        coupon_lift = 0.9 * (state["recency"] > 4) + 0.3 * state["x0"]
        lift = mail * mail_lift + coupon * coupon_lift
        bought = happens(rng, lift - 5.2 - 0.08 * state["recency"] + 0.4 * np.log(state["history"]))
        return bought * rng.lognormal(4.4, 0.6, len(action)) * (1 - coupon / 4) - 0.1 * (mail | coupon), {}


class Retention(TableTask):
    """Each month nothing, a call or a discount. Calls tire people."""

    title = "Retention: 20 columns, 8 months, 5,000 customers"
    horizon = 8
    episodes = 5000
    n_actions = 3

    def reset(self, rng, n):
        customer = {"engagement": rng.normal(size=n), "thrift": rng.normal(size=n), "fee": rng.lognormal(3, 0.4, n)}
        return customer | {"fatigue": np.zeros(n)} | normals(rng, n, 16)

    def propensities(self, state, step):
        return explored([np.ones(len(state["fee"])), -state["engagement"], -0.7 * state["engagement"]], 0.15)

    def step(self, rng, state, action, step):
        n = len(action)
        call, discount = action == 1, action == 2
        restlessness = (state["thrift"] + state["fatigue"]) / 2 - state["engagement"]
        risk = restlessness - 2.2 - 1.8 * discount * expit(3 * state["thrift"])
        changes = {name: 0.8 * state[name] + 0.6 * shock for name, shock in normals(rng, n, 8).items()}
        changes["engagement"] = 0.8 * (state["engagement"] + call * np.exp(-state["fatigue"])) + rng.normal(0, 0.4, n)
        changes |= {"fatigue": 0.7 * state["fatigue"] + call, "_ended": happens(rng, risk)}
        return state["fee"] * np.where(discount, 0.7, 1) - 2 * call, changes


class Maintenance(TableTask):
    """Run, service or replace a machine."""

    title = "Maintenance: 8 sensors, 40 steps, 500 machines"
    horizon = 40
    episodes = 500
    n_actions = 3
    trials = 4000

    def sensors(self, rng, wear, load):
        idle = {f"sensor{i}": column for i, column in enumerate(rng.uniform(0, 100, (5, len(wear))))}
        return {"wear": wear, "load": load, "hum": rng.normal(50 + 30 * wear + 5 * load, 2), **idle}

    def reset(self, rng, n):
        return self.sensors(rng, rng.uniform(0, 0.3, n), rng.random(n))

    def propensities(self, state, step):
        usual = np.digitize(state["wear"], [0.75, 0.9])
        return np.where(usual[:, None] == np.arange(3), 0.9, 0.05)

    def step(self, rng, state, action, step):
        wear = state["wear"] * np.array([1, 0.5, 0])[action]
        broke = happens(rng, 12 * (wear - 0.85))
        next_wear = ~broke * (wear + rng.exponential(0.03 + 0.08 * state["load"]))
        cost = np.array([0, 0.7, 2.5])[action]
        return 1 - wear / 2 - cost - 8 * broke, self.sensors(rng, next_wear, state["load"])


class Catalogue(TableTask):
    """Items differ in appeal, and each suits one end of a taste."""

    title = "Catalogue: 1,000 items, 5% click, 50,000 rows"
    episodes = 50_000
    n_actions = 1000
    trials = 10_000
    appeal, slant = np.random.default_rng(7).normal(size=(2, 1000))

    def reset(self, rng, n):
        return normals(rng, n, 6)

    def step(self, rng, state, action, step):
        interest = 0.8 * self.appeal[action] + 0.5 * self.slant[action] * state["x0"] + state["x1"]
        return 1.0 * happens(rng, interest - 3.8), {}


class Clinic(TableTask):
    """Words, a file number on every row, a constant, and a lab value that is sometimes mistyped."""

    title = "Clinic: categories, ids and outliers, 3 visits, 3,000 patients"
    horizon = 3
    episodes = 3000
    n_actions = 3
    wards = np.array([f"ward {i}" for i in range(20)], object)

    def visit(self, rng, severity):
        typos = np.where(rng.random(len(severity)) < 0.005, 1e6, 1)
        return {"_severity": severity, "lab": np.exp(severity + rng.normal(0, 0.1, len(severity))) * typos}

    def reset(self, rng, n):
        ward = rng.integers(20, size=n)
        words = {
            "ward": self.wards[ward],
            "sex": rng.choice(np.array(["f", "m"], object), n),
            "_surgical": ward % 3 == 0,
        }
        words["file"] = np.array([f"F{i:05}" for i in rng.integers(3000, size=n)], object)
        return words | self.visit(rng, rng.normal(size=n)) | {"year": np.full(n, 2024.0)} | normals(rng, n, 10)

    def propensities(self, state, step):
        return explored([0 * state["lab"], state["_severity"], state["_severity"] - 0.5], 0.2)

    def step(self, rng, state, action, step):
        benefits = [np.where(state["_surgical"], 0.6, -0.1), 0.4 * (state["sex"] == "f")]
        helps = np.select([action == 1, action == 2], benefits)
        severity = 0.8 * state["_severity"] - helps + rng.normal(0, 0.5, len(action))
        return -severity - 0.15 * (action > 0), self.visit(rng, severity)


class Wide(TableTask):
    title = "Wide: 200 columns, a biased log, 8,000 rows"
    episodes = 8000

    def reset(self, rng, n):
        return normals(rng, n, 200)

    def propensities(self, state, step):
        return coin(0.1 + 0.8 * expit(state["x0"] + state["x1"]))

    def step(self, rng, state, action, step):
        effect = 0.4 * state["x2"] + 0.5 * np.cos(1.5 * state["x3"]) - 0.2
        baseline = 2 * np.tanh(state["x0"]) + state["x1"] ** 2 + state["x4"] * state["x0"]
        return baseline + action * effect + rng.normal(size=len(action)), {}


class Rotation(TableTask):
    """Showing the same advert twice running bores people, and the table does not say which came last. No rule on the
    columns does as well as the log's random choices."""

    title = "Rotation: only dice match the log, 6 steps, 3,000 users"
    horizon = 6
    episodes = 3000
    n_actions = 3

    def reset(self, rng, n):
        return normals(rng, n, 10) | {"_last": np.full(n, -1)}

    def step(self, rng, state, action, step):
        return rng.normal(1 + state["x0"] / 2 - (action == state["_last"])), {"_last": action}


TABLES = {
    "digits": Digits(),
    "two_stage": TwoStage(),
    "campaign": Campaign(),
    "retention": Retention(),
    "maintenance": Maintenance(),
    "catalogue": Catalogue(),
    "clinic": Clinic(),
    "wide": Wide(),
    "rotation": Rotation(),
}
