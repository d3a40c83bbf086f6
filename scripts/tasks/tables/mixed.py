"""Tables drawn at random, whose difficult traits are mixed. The seed fixes the task, its log and its true values."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, softmax
from scipy.stats import norm

import offline_linrl as ol

# The chance of each trait. They are drawn independently, but the last four need several steps.
TRAITS = {
    "no effect": 0.3,
    "rare rewards": 0.15,
    "heavy tails": 0.2,
    "poor overlap": 0.25,
    "unknown propensities": 0.6,
    "groups": 0.25,
    "continuous actions": 0.25,
    "finite states": 0.15,
    "drift": 0.15,
    "dropout": 0.3,
    "hidden past": 0.3,
    "late rewards": 0.25,
    "long horizon": 0.25,
}
_SEQUENTIAL = "dropout", "hidden past", "late rewards", "long horizon"
_TRUTH_ROWS = 200_000


class Shape:
    """A random function of the state, with a variance near 1: linear, curved or with jumps."""

    def __init__(self, rng, columns):
        self.kind = rng.choice(["linear", "curved", "jumps"])
        self.used = rng.integers(columns, size=3)
        self.weights = rng.choice([-1, 1], 3) * np.sqrt(rng.dirichlet(np.ones(3) * 2))
        self.cuts = rng.normal(0, 0.5, 3)

    def __call__(self, x):
        u = x[:, self.used]
        if self.kind == "curved":
            u = np.column_stack(
                [1.4 * np.sin(1.5 * u[:, 0]), np.tanh(u[:, 0]) * u[:, 1] * 1.5, 1.6 * abs(u[:, 2]) - 1.3]
            )
        elif self.kind == "jumps":
            u = np.sign(u - self.cuts)
            u[:, 2] *= u[:, 0]
        return u @ self.weights


class Cohort(NamedTuple):
    """Episodes at one step. A log shows only `x`."""

    x: np.ndarray
    group: np.ndarray
    group_effect: np.ndarray
    group_dice: np.ndarray  # In a trial by groups, these fix the action.
    period: np.ndarray  # From −1 to 1 along the log.
    frailty: np.ndarray
    fatigue: np.ndarray
    last_reward: np.ndarray
    owed: np.ndarray  # Rewards that wait for the last step, and their means.
    owed_mean: np.ndarray


class Mixed:
    """A prognosis drives both the logged actions and the rewards. An action has a dose, which acts on the reward and on
    the next state. Whatever drives the log shows in its columns, their history or their order."""

    def __init__(self, seed):
        self.seed, rng = seed, np.random.default_rng([seed, 3])
        self.traits = {name for name, chance in TRAITS.items() if rng.random() < chance}
        several_steps = bool(self.traits & set(_SEQUENTIAL))
        self.horizon = int(rng.choice([2, 4, 8] if several_steps else [1, 1, 1, 4]))
        if "long horizon" in self.traits:
            self.horizon = int(rng.choice([25, 50, 100]))
        self.episodes = max(120, int(10 ** rng.uniform(3.3, 4.3)) // self.horizon)
        self.columns = int(rng.choice([2, 5, 12]))
        self.points = rng.normal(size=(rng.choice([6, 20]), self.columns)) if "finite states" in self.traits else None
        self.prognosis, self.response = Shape(rng, self.columns), Shape(rng, self.columns)
        self.doses = np.linspace(-1, 1, rng.choice([2, 2, 3, 5]))
        self.effect = 0.0 if "no effect" in self.traits else rng.choice([0.1, 0.3, 1.0])
        self.lift = rng.normal(0, 0.5)  # The part of the response that all share.
        self.push = self.effect * rng.normal(0, 0.4, self.columns) / np.sqrt(self.columns)
        self.memory = rng.choice([0.3, 0.8])
        self.noise = rng.choice([0.3, 1.0])
        self.sign = rng.choice([-1, 1])  # Of rare rewards, and of the heavy tail.
        self.confounding, self.skill = rng.choice([0, 0.7, -0.7, 1.5, -1.5]), rng.choice([0, 0, 1, 3])
        self.n_groups = min(int(rng.choice([50, 150, 500])), self.episodes // 2)
        self.by_groups = "groups" in self.traits and rng.random() < 0.5
        self.tires = "hidden past" in self.traits and bool(self.effect) and rng.random() < 0.7
        self.frail = "hidden past" in self.traits and not self.tires
        self.fatigue_kept = rng.choice([0.0, 0.6, 0.9])
        self.paid_late = "late rewards" in self.traits and rng.random() < 0.5  # Else only the last state pays.
        self.leaving = rng.normal(0, 1, 3)  # By the prognosis, the dose and the reward.

    def _snapped(self, x):
        return x if self.points is None else self.points[self._labels(x)]

    def _labels(self, x):
        return (np.square(self.points).sum(axis=1) - 2 * x @ self.points.T).argmin(axis=1)

    def _columns(self, x):
        if self.points is None:
            return {f"x{i}": column for i, column in enumerate(x.T)}
        return {"state": np.char.add("s", self._labels(x).astype(str)).astype(object)}

    def _start(self, rng, n, n_groups):
        group = np.arange(n) % n_groups
        effects = rng.normal(0, 0.5, n_groups) * ("groups" in self.traits)
        x, period = self._snapped(rng.normal(size=(n, self.columns))), np.linspace(-1, 1, n) * ("drift" in self.traits)
        frailty = rng.normal(size=n) * self.frail
        return Cohort(x, group, effects[group], rng.random(n_groups)[group], period, frailty, *np.zeros((4, n)))

    def _behave(self, dice, cohort):
        """The logged actions, and their probabilities or densities."""
        n, poor = len(cohort.x), "poor overlap" in self.traits
        leaning = self.confounding * self.prognosis(cohort.x) + self.skill * (self.response(cohort.x) + self.lift) / 2
        leaning = leaning + cohort.period + self.frail * np.tanh(cohort.last_reward)
        luck = dice.random(n)
        if self.by_groups:
            leaning, luck = np.zeros(n), cohort.group_dice
        if "continuous actions" in self.traits:
            spread, offsets = 0.15 if poor else 0.6, norm.ppf(luck)
            return np.tanh(leaning / 2) + spread * offsets, norm.pdf(offsets) / spread
        steepness, exploration = (3.0, 0.004) if poor else (0.6, 0.15)
        chances = softmax(steepness * np.outer(leaning, self.doses), axis=1)
        chances = (1 - exploration) * chances + exploration / len(self.doses)
        actions = (chances.cumsum(axis=1)[:, :-1] <= luck[:, None]).sum(axis=1)
        return actions, chances[np.arange(n), actions]

    def _dose(self, actions):
        return actions if "continuous actions" in self.traits else self.doses[actions]

    def _rewards(self, rng, level):
        """They, and their means."""
        chance, shock, tail = rng.random(len(level)), rng.normal(size=len(level)), rng.pareto(2.1, len(level)) * 1.1
        if "rare rewards" in self.traits:
            rate = 0.04 * expit(self.sign * level)
            size = tail if "heavy tails" in self.traits else 1.0
            return self.sign * (chance < rate) * size, self.sign * rate
        return level + self.noise * (self.sign * (tail - 1) if "heavy tails" in self.traits else shock), level

    def _move(self, rng, cohort, dose, step):
        """The next cohort, the rewards and their means."""
        x, last = cohort.x, step == self.horizon - 1
        shocks = np.sqrt(1 - self.memory**2) * rng.normal(size=x.shape)
        following = self._snapped(self.memory * x + shocks + np.outer(np.tanh(dose), self.push))
        benefit = np.tanh(1.5 * dose) * (self.response(x) + self.lift) - 0.3 * dose**2
        if self.tires:  # A dose pays now, and costs more later.
            benefit = benefit + 0.5 * np.tanh(dose) - 0.8 * cohort.fatigue
        level = self.prognosis(x) + self.effect * benefit + cohort.group_effect + cohort.frailty + cohort.period / 2
        rewards, means = self._rewards(rng, level)
        fatigue = self.fatigue_kept * cohort.fatigue + (1 - self.fatigue_kept) * np.tanh(dose)
        owed, owed_mean = cohort.owed * self.paid_late + rewards, cohort.owed_mean * self.paid_late + means
        if "late rewards" in self.traits:
            rewards, means = owed * last, owed_mean * last
        changes = {"x": following, "fatigue": fatigue, "last_reward": rewards, "owed": owed, "owed_mean": owed_mean}
        return cohort._replace(**changes), rewards, means

    def frame(self):
        rng, dice, luck = (np.random.default_rng([self.seed, stream]) for stream in (0, 1, 2))
        cohort, present, steps = self._start(rng, self.episodes, self.n_groups), np.ones(self.episodes, bool), []
        for step in range(self.horizon):
            actions, chances = self._behave(dice, cohort)
            following, rewards, _ = self._move(rng, cohort, self._dose(actions), step)
            rows = pd.DataFrame(self._columns(cohort.x)).assign(episode=np.arange(self.episodes), step=step)
            rows = rows.assign(action=actions, reward=rewards, done=step == self.horizon - 1)
            steps.append(rows.assign(propensity=chances, site=cohort.group)[present])
            if "dropout" in self.traits:
                causes = np.column_stack([self.prognosis(cohort.x), self._dose(actions), np.tanh(rewards)])
                present = present & (luck.random(self.episodes) > expit(causes @ self.leaving) / self.horizon)
            cohort = following
        unlogged = ["propensity"] * ("unknown propensities" in self.traits) + ["site"] * ("groups" not in self.traits)
        return pd.concat(steps).sort_values(["episode", "step"], ignore_index=True).drop(columns=unlogged)

    def log(self):
        frame = self.frame()
        return ol.read_log(
            frame,
            observations=[name for name in frame if name == "state" or name[0] == "x"],
            horizon=self.horizon,
            continuous="continuous actions" in self.traits,
            group="site" if "groups" in self.traits else None,
        )

    def value(self, agent=None):
        """The mean return of an agent, or of the logged policy. All policies meet the same luck."""
        rng, dice = (np.random.default_rng([10**6, stream]) for stream in (0, 1))
        n = _TRUTH_ROWS // self.horizon
        cohort, total = self._start(rng, n, n), 0.0
        for step in range(self.horizon):
            if agent is None:
                actions = self._behave(dice, cohort)[0]
            else:
                advice = agent.recommend(pd.DataFrame(self._columns(cohort.x)), step=step)["recommended_action"]
                actions = advice.where(advice.notna(), 0).to_numpy(
                    float if "continuous actions" in self.traits else int
                )
            cohort, _, means = self._move(rng, cohort, self._dose(actions), step)
            total += means.mean()
        return total
