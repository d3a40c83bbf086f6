"""Tasks shaped like practitioners' tables: many columns of which few matter, small effects, and a biased log."""

from functools import cached_property

import numpy as np
from scipy.special import expit

from scripts.tasks.tables.simulated import Table, coin, explored, happens, normals


class Digits(Table):
    """Alpaydin and Kaynak's labelled digits, as scikit-learn ships them. A guess earns 1 if right. Policies are scored
    on the third of the images that no log holds."""

    title, episodes, n_actions = "Digits: 64 pixels, 10 guesses, 5,000 rows", 5000, 10

    @cached_property
    def images(self):
        from sklearn.datasets import load_digits

        pixels, labels = load_digits(return_X_y=True)
        order = np.random.default_rng(0).permutation(len(labels))
        return pixels[order], labels[order]

    def reset(self, rng, n):
        pixels, labels = self.images
        logged = 2 * len(labels) // 3
        rows = np.arange(logged, len(labels)) if n == self.trials else rng.integers(logged, size=n)
        return {f"pixel{i}": column for i, column in enumerate(pixels[rows].T)} | {"_label": labels[rows]}

    trials = 599

    def step(self, rng, state, action, step):
        return 1.0 * (action == state["_label"]), {}


class TwoStage(Table):
    title, horizon, episodes = "Two-stage trial: 31 columns, 2,000 patients", 2, 2000
    trials = 100_000

    def reset(self, rng, n):
        return normals(rng, n, 30) | {"response": np.zeros(n)}

    def step(self, rng, s, action, step):
        dose, noise = np.where(action, 0.6, -0.6), rng.normal(size=len(action))
        if step == 0:
            return 0 * noise, {"response": dose * (0.8 + s["x0"] - s["x1"] ** 2) + noise / 2}
        health = np.sin(s["x2"]) + s["x3"] ** 2 / 2
        return health + s["response"] + dose * (s["x4"] + s["response"] / 2) + noise, {}


class Campaign(Table):
    """Nothing, a mail or a coupon."""

    title, episodes, n_actions, trials = "Campaign: 3% buy, 50,000 customers", 50_000, 3, 400_000

    def reset(self, rng, n):
        flags = dict(zip(("fan", "wary", "urban"), 1.0 * (rng.random((3, n)) < 0.4), strict=True))
        return {"recency": rng.exponential(4, n), "history": rng.lognormal(4, 1, n), **flags, **normals(rng, n, 7)}

    def chances(self, s, step):
        return explored([0 * s["fan"], (s["recency"] - 4) / 10, np.log(s["history"]) / 2 - 2], 0.2)

    def step(self, rng, s, action, step):
        mail, coupon = action == 1, action == 2
        lift = mail * (0.8 * s["fan"] - 0.7 * s["wary"]) + coupon * (0.9 * (s["recency"] > 4) + 0.3 * s["x0"])
        bought = happens(rng, lift - 5.2 - 0.08 * s["recency"] + 0.4 * np.log(s["history"]))
        return bought * rng.lognormal(4.4, 0.6, len(action)) * (1 - coupon / 4) - 0.1 * (mail | coupon), {}


class Retention(Table):
    """Each month nothing, a call or a discount. Calls tire people."""

    title, horizon, episodes, n_actions = "Retention: 20 columns, 8 months, 5,000 customers", 8, 5000, 3

    def reset(self, rng, n):
        own = {"engagement": rng.normal(size=n), "thrift": rng.normal(size=n), "fee": rng.lognormal(3, 0.4, n)}
        return own | {"fatigue": np.zeros(n)} | normals(rng, n, 16)

    def chances(self, s, step):
        return explored([np.ones(len(s["fee"])), -s["engagement"], -0.7 * s["engagement"]], 0.15)

    def step(self, rng, s, action, step):
        call, discount, n = action == 1, action == 2, len(action)
        risk = (s["thrift"] + s["fatigue"]) / 2 - s["engagement"] - 2.2 - 1.8 * discount * expit(3 * s["thrift"])
        changes = {name: 0.8 * s[name] + 0.6 * shock for name, shock in normals(rng, n, 8).items()}
        changes["engagement"] = 0.8 * (s["engagement"] + call * np.exp(-s["fatigue"])) + rng.normal(0, 0.4, n)
        changes |= {"fatigue": 0.7 * s["fatigue"] + call, "_ended": happens(rng, risk)}
        return s["fee"] * np.where(discount, 0.7, 1) - 2 * call, changes


class Maintenance(Table):
    """Run, service or replace a machine."""

    title, horizon, episodes, n_actions, trials = "Maintenance: 8 sensors, 40 steps, 500 machines", 40, 500, 3, 4000

    def sensors(self, rng, wear, load):
        idle = {f"sensor{i}": column for i, column in enumerate(rng.uniform(0, 100, (5, len(wear))))}
        return {"wear": wear, "load": load, "hum": rng.normal(50 + 30 * wear + 5 * load, 2), **idle}

    def reset(self, rng, n):
        return self.sensors(rng, rng.uniform(0, 0.3, n), rng.random(n))

    def chances(self, s, step):
        usual = (s["wear"] >= 0.75) * 1 + (s["wear"] >= 0.9)
        return np.where(usual[:, None] == np.arange(3), 0.9, 0.05)

    def step(self, rng, s, action, step):
        wear = s["wear"] * np.array([1, 0.5, 0])[action]
        broke = happens(rng, 12 * (wear - 0.85))
        later = ~broke * (wear + rng.exponential(0.03 + 0.08 * s["load"]))
        return 1 - wear / 2 - np.array([0, 0.7, 2.5])[action] - 8 * broke, self.sensors(rng, later, s["load"])


class Catalogue(Table):
    """Items differ in appeal, and each suits one end of a taste."""

    title, episodes, n_actions, trials = "Catalogue: 1,000 items, 5% click, 50,000 rows", 50_000, 1000, 10_000
    appeal, slant = np.random.default_rng(7).normal(size=(2, 1000))

    def reset(self, rng, n):
        return normals(rng, n, 6)

    def step(self, rng, s, action, step):
        return 1.0 * happens(rng, 0.8 * self.appeal[action] + 0.5 * self.slant[action] * s["x0"] + s["x1"] - 3.8), {}


class Clinic(Table):
    """Words, a file number on every row, a constant, and a lab value that is sometimes mistyped."""

    title, horizon, episodes, n_actions = "Clinic: categories, ids and outliers, 3 visits, 3,000 patients", 3, 3000, 3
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

    def chances(self, s, step):
        return explored([0 * s["lab"], s["_severity"], s["_severity"] - 0.5], 0.2)

    def step(self, rng, s, action, step):
        helps = np.select([action == 1, action == 2], [np.where(s["_surgical"], 0.6, -0.1), 0.4 * (s["sex"] == "f")])
        severity = 0.8 * s["_severity"] - helps + rng.normal(0, 0.5, len(action))
        return -severity - 0.15 * (action > 0), self.visit(rng, severity)


class Wide(Table):
    title, episodes = "Wide: 200 columns, a biased log, 8,000 rows", 8000

    def reset(self, rng, n):
        return normals(rng, n, 200)

    def chances(self, s, step):
        return coin(0.1 + 0.8 * expit(s["x0"] + s["x1"]))

    def step(self, rng, s, action, step):
        effect = 0.4 * s["x2"] + 0.5 * np.cos(1.5 * s["x3"]) - 0.2
        return 2 * np.tanh(s["x0"]) + s["x1"] ** 2 + s["x4"] * s["x0"] + action * effect + rng.normal(
            size=len(action)
        ), {}


class Rotation(Table):
    """Showing the same advert twice running bores people, and the table does not say which came last. No rule on the
    columns matches the log's dice."""

    title, horizon, episodes, n_actions = "Rotation: only dice match the log, 6 steps, 3,000 users", 6, 3000, 3

    def reset(self, rng, n):
        return normals(rng, n, 10) | {"_last": np.full(n, -1)}

    def step(self, rng, s, action, step):
        return rng.normal(1 + s["x0"] / 2 - (action == s["_last"])), {"_last": action}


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
