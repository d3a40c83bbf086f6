"""Simulated tables whose actions are continuous."""

from typing import ClassVar

import numpy as np
from scipy.special import expit
from scipy.stats import norm

from scripts.tasks.tables.simulated import TableTask, happens, normals


class Amounts(TableTask):
    """A task with one continuous action. The behavior policy adds normal noise to a rule of thumb."""

    noise = 1.0
    read_options: ClassVar = {"continuous": True}

    def rule(self, state):
        raise NotImplementedError

    def behave(self, rng, state, step):
        z = rng.normal(size=len(state["_episode"]))
        return self.rule(state) + self.noise * z, norm.pdf(z) / self.noise


class Dosing(Amounts):
    title = "Dosing, 1,000, by the level alone"
    horizon = 6
    episodes = 1000
    noise = 1.2

    def reset(self, rng, n):
        return {
            "level": rng.normal(1, 0.2, n),
            "weight": rng.normal(75, 12, n),
            "gene": rng.random(n) < 0.3,
            **normals(rng, n, 7),
        }

    def rule(self, state):
        return 5.5 - 0.6 * state["level"]

    def step(self, rng, state, action, step):
        effect = 18.75 / state["weight"] * np.where(state["gene"], 1.7, 1.0)
        level = rng.normal(state["level"] / 2 + effect * np.maximum(action, 0), 0.15)
        return -np.abs(level - 2.5), {"level": level}


class Pricing(Amounts):
    title = "Pricing, 20,000, dearer for the rich"
    episodes = 20_000
    noise = 6.0

    def reset(self, rng, n):
        return normals(rng, n, 8)

    def rule(self, state):
        return 40 + 3 * state["x0"]

    def step(self, rng, state, action, step):
        limit = 42 + 7 * state["x0"] + 6 * np.tanh(2 * state["x1"]) - 3 * np.abs(state["x2"])
        return (action - 20) * happens(rng, (limit - action) / 3), {}


class Placebo(Amounts):
    """The dose does nothing, but the healthy get more of it."""

    title = "A dose with no effect, 4,000, biased"
    episodes = 4000

    def reset(self, rng, n):
        return normals(rng, n, 5)

    def health(self, state):
        return state["x0"] + np.sin(2 * state["x1"]) + state["x2"] * state["x3"] / 2

    def rule(self, state):
        return 5 + 3 * expit(2 * self.health(state))

    def step(self, rng, state, action, step):
        return rng.normal(self.health(state)), {}


class Quadrants(Placebo):
    title = "The same, biased by two signs together, 3,000"
    episodes = 3000

    def health(self, state):
        return 2.0 * (state["x0"] * state["x1"] > 0)

    def rule(self, state):
        return self.health(state)

    def step(self, rng, state, action, step):
        return rng.normal(self.health(state), 0.5), {}


class Octants(Quadrants):
    title = "The same, biased by three signs of seven together, 3,000"

    def reset(self, rng, n):
        return normals(rng, n, 7)

    def health(self, state):
        return 2.0 * (state["x0"] * state["x1"] * state["x2"] > 0)


class DriftingDose(Quadrants):
    title = "The same, where doses and health both rise with time, 3,000"

    def reset(self, rng, n):
        return super().reset(rng, n) | {"_time": np.linspace(0, 1, n)}

    def health(self, state):
        return state["_time"]


AMOUNTS = {"dosing": Dosing(), "pricing": Pricing()}
DOSE_TRAPS = {"placebo": Placebo(), "quadrants": Quadrants(), "octants": Octants(), "drifting_dose": DriftingDose()}
