"""Tables for budgets, sample weights and exploring."""

import numpy as np
import pandas as pd
from scipy.special import expit

import offline_linrl as ol
from scripts.tasks.tables.simulated import Table, explored, happens, normals
from scripts.tasks.tables.typical import TABLES


def campaign_customers():
    """Fresh ones, and each one's exact mean reward under each action."""
    cases = pd.DataFrame(TABLES["campaign"].reset(np.random.default_rng(10**6), 200_000))
    base = -5.2 - 0.08 * cases.recency + 0.4 * np.log(cases.history)
    lifts = np.column_stack([0 * base, 0.8 * cases.fan - 0.7 * cases.wary, 0.9 * (cases.recency > 4) + 0.3 * cases.x0])
    sale = np.exp(4.4 + 0.6**2 / 2) * np.array([1, 1, 0.75])
    return cases, expit(base.to_numpy()[:, None] + lifts) * sale - [0, 0.1, 0.1]


class Mailing(Table):
    """A mail lifts sales where x0 is high. The log mails where x1 is, which raises sales by itself."""

    title, episodes, trials = "Mailing, a biased log", 4000, 30_000
    effect = 1.0

    def reset(self, rng, n):
        return normals(rng, n, 4)

    def chances(self, s, step):
        return explored([np.ones(len(s["x1"])), s["x1"]], 0.2)

    def step(self, rng, s, action, step):
        return 10.0 * happens(rng, s["x1"] - 2 + self.effect * action * s["x0"]), {}


class Placebo(Mailing):
    title, effect = "The same with no effect", 0.0


class Nurture(Table):
    """Calls warm a lead, and only a warm one buys."""

    title, horizon, episodes, trials = "Nurture, 4 steps", 4, 1500, 15_000

    def reset(self, rng, n):
        return normals(rng, n, 2) | {"warmth": rng.normal(size=n)}

    def chances(self, s, step):
        return explored([np.ones(len(s["warmth"])), 0.5 * s["warmth"]], 0.3)

    def step(self, rng, s, action, step):
        warmth = 0.8 * s["warmth"] + action * expit(3 * s["x0"]) * 1.5 + rng.normal(0, 0.3, len(action))
        bought = happens(rng, 1.5 * warmth - 3)
        return 10.0 * bought, {"warmth": warmth, "_ended": bought}


def true_value_and_spend(task, policy):
    def choose(cases, step):
        return policy.recommend(cases, step=step)["recommended_action"]

    steps = list(task._play(10**6, task.trials, policy and choose))
    return [sum(rows[column].sum() for rows in steps) / task.trials for column in ("reward", "action")]


def sampled(task, seed, kind):
    """A log with sample weights. Each keeps an episode with a chance that is 1 over its weight."""
    rng, frame = np.random.default_rng(seed), task.frame(seed, 5 * task.episodes)
    episodes = frame.groupby("episode")
    if kind == "outcome":  # All who bought, and a tenth of the others.
        weights = np.where(episodes["reward"].sum() > 0, 1.0, 10.0)
    else:  # A survey that seldom reaches those whom the action helps.
        weights = 1 + np.exp(1.5 + episodes["x0"].first().to_numpy().clip(-2.5, 2.5))
    is_kept = rng.random(len(weights)) < 1 / weights
    return ol.read_log(frame.assign(w=weights[frame.episode])[is_kept[frame.episode]], weight="w")


class Habit(Table):
    """The staff mail by a fixed rule that looks at the wrong column. Nobody has tried the coupon."""

    episodes, n_actions, trials = 4000, 3, 100_000

    def reset(self, rng, n):
        return normals(rng, n, 4)

    def chances(self, s, step):
        return np.eye(3)[1 * (s["x1"] > 0)]

    def step(self, rng, s, action, step):
        lift = (action == 1) * 0.3 * s["x1"].clip(-1, 0.5) + (action == 2) * s["x0"]
        return s["x1"] + lift + rng.normal(size=len(action)), {}


def next_log(task, agent, seed):
    """New cases, the agent's advice, and what came of it."""
    rng = np.random.default_rng([seed, 7])
    cases = task.reset(rng, task.episodes)
    advice = agent.recommend(pd.DataFrame(cases))
    return advice.assign(reward=task.step(rng, cases, advice["recommended_action"].to_numpy(int), 0)[0])
