"""Tables for budgets, sample weights and exploring."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.special import expit

import offline_linrl as ol
from scripts.tasks import SCORING_SEED
from scripts.tasks.tables.constrained import ValueAndSpend
from scripts.tasks.tables.simulated import TableTask, explored, happens, normals
from scripts.tasks.tables.typical import TABLES


def campaign_customers() -> tuple[pd.DataFrame, np.ndarray]:
    """Fresh customers of the campaign task, and their exact (customers, actions) mean rewards."""
    cases = pd.DataFrame(TABLES["campaign"].reset(np.random.default_rng(SCORING_SEED), 200_000))
    baseline = -5.2 - 0.08 * cases.recency + 0.4 * np.log(cases.history)
    mail_lift = 0.8 * cases.fan - 0.7 * cases.wary
    coupon_lift = 0.9 * (cases.recency > 4) + 0.3 * cases.x0
    lifts = np.column_stack([np.zeros(len(cases)), mail_lift, coupon_lift])
    mean_sales = np.exp(4.4 + 0.6**2 / 2) * np.array([1, 1, 0.75])
    costs = [0, 0.1, 0.1]
    return cases, expit(baseline.to_numpy()[:, None] + lifts) * mean_sales - costs


class Mailing(TableTask):
    """A mail lifts sales where x0 is high. The log mails where x1 is, which raises sales by itself."""

    title = "Mailing, a biased log"
    episodes = 4000
    trials = 30_000
    effect = 1.0

    def reset(self, rng, n):
        return normals(rng, n, 4)

    def propensities(self, state, step):
        return explored([np.ones(len(state["x1"])), state["x1"]], 0.2)

    def step(self, rng, state, action, step):
        return 10.0 * happens(rng, state["x1"] - 2 + self.effect * action * state["x0"]), {}


class Placebo(Mailing):
    title = "The same with no effect"
    effect = 0.0


class Nurture(TableTask):
    """Calls warm a lead, and only a warm one buys."""

    title = "Nurture, 4 steps"
    horizon = 4
    episodes = 1500
    trials = 15_000

    def reset(self, rng, n):
        return normals(rng, n, 2) | {"warmth": rng.normal(size=n)}

    def propensities(self, state, step):
        return explored([np.ones(len(state["warmth"])), 0.5 * state["warmth"]], 0.3)

    def step(self, rng, state, action, step):
        warmth = 0.8 * state["warmth"] + action * expit(3 * state["x0"]) * 1.5 + rng.normal(0, 0.3, len(action))
        bought = happens(rng, 1.5 * warmth - 3)
        return 10.0 * bought, {"warmth": warmth, "_ended": bought}


def true_value_and_spend(task: TableTask, agent: Any) -> ValueAndSpend:
    """The mean return and spend of an agent, or with None of the behavior policy. Action 1 spends 1."""

    def follow_advice(cases: pd.DataFrame, step: int) -> pd.Series:
        return agent.recommend(cases, step=step)["recommended_action"]

    steps = list(task.play(SCORING_SEED, task.trials, None if agent is None else follow_advice))
    return ValueAndSpend(
        value=sum(rows["reward"].sum() for rows in steps) / task.trials,
        spend=sum(rows["action"].sum() for rows in steps) / task.trials,
    )


def weighted_log(task: TableTask, seed: int, sampling: str) -> ol.Dataset:
    """A log sampled by "outcome" or by "survey". An episode is kept with a chance of 1 over its sample weight."""
    rng = np.random.default_rng(seed)
    frame = task.frame(seed, 5 * task.episodes)
    episodes = frame.groupby("episode")
    if sampling == "outcome":  # All who bought, and a tenth of the others.
        weights = np.where(episodes["reward"].sum() > 0, 1.0, 10.0)
    else:  # A survey that seldom reaches those whom the action helps.
        weights = 1 + np.exp(1.5 + episodes["x0"].first().to_numpy().clip(-2.5, 2.5))
    is_kept = rng.random(len(weights)) < 1 / weights
    return ol.read_log(frame.assign(w=weights[frame.episode])[is_kept[frame.episode]], weight="w")


class Habit(TableTask):
    """The staff mail by a fixed rule that looks at the wrong column. Nobody has tried the coupon."""

    episodes = 4000
    n_actions = 3
    trials = 100_000

    def reset(self, rng, n):
        return normals(rng, n, 4)

    def propensities(self, state, step):
        return np.eye(3)[np.where(state["x1"] > 0, 1, 0)]

    def step(self, rng, state, action, step):
        lift = (action == 1) * 0.3 * state["x1"].clip(-1, 0.5) + (action == 2) * state["x0"]
        return state["x1"] + lift + rng.normal(size=len(action)), {}


def next_log(task: TableTask, agent: Any, seed: int) -> pd.DataFrame:
    """New cases, the agent's advice, and what came of it."""
    rng = np.random.default_rng([seed, 7])
    cases = task.reset(rng, task.episodes)
    advice = agent.recommend(pd.DataFrame(cases))
    rewards, _ = task.step(rng, cases, advice["recommended_action"].to_numpy(int), 0)
    return advice.assign(reward=rewards)
