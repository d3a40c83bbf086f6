"""Tables drawn at random, whose difficult traits are mixed. The seed fixes the task, its log and its true values."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import expit, softmax
from scipy.stats import norm

import offline_linrl as ol
from scripts.tasks import SCORING_SEED
from scripts.tasks.tables.simulated import advised_actions, drawn_actions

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
_SEQUENTIAL = {"dropout", "hidden past", "late rewards", "long horizon"}
_SCORING_ROWS = 200_000


class RandomFunction:
    """A random function of three of the state's columns, with a variance near 1: linear, curved or with jumps."""

    def __init__(self, rng: np.random.Generator, n_columns: int) -> None:
        self.kind = rng.choice(["linear", "curved", "jumps"])
        self.columns = rng.integers(n_columns, size=3)
        self.weights = rng.choice([-1, 1], 3) * np.sqrt(rng.dirichlet(np.ones(3) * 2))
        self.cuts = rng.normal(0, 0.5, 3)

    def __call__(self, x: np.ndarray) -> np.ndarray:
        terms = x[:, self.columns]
        if self.kind == "curved":
            u, v, w = terms.T
            terms = np.column_stack([1.4 * np.sin(1.5 * u), np.tanh(u) * v * 1.5, 1.6 * abs(w) - 1.3])
        elif self.kind == "jumps":
            terms = np.sign(terms - self.cuts)
            terms[:, 2] *= terms[:, 0]  # An interaction.
        return terms @ self.weights


class Cohort(NamedTuple):
    """The states of all episodes at one step. A log shows only `x`, and perhaps the group."""

    x: np.ndarray
    group: np.ndarray
    group_effect: np.ndarray
    group_uniform: np.ndarray  # In a trial by groups, this uniform number fixes the action.
    period: np.ndarray  # With drift, from −1 to 1 along the log.
    frailty: np.ndarray
    fatigue: np.ndarray
    last_reward: np.ndarray
    owed: np.ndarray  # Rewards that wait for the last step.
    owed_mean: np.ndarray


class Transition(NamedTuple):
    cohort: Cohort  # At the next step.
    rewards: np.ndarray
    mean_rewards: np.ndarray


class Mixed:
    """A task with a random set of `TRAITS`.

    A prognosis drives both the logged actions and the rewards. An action has a dose, which acts on the reward and on
    the next state. Every confounder shows in the log's columns, their history or their order.
    """

    def __init__(self, seed: int) -> None:
        self.seed = seed
        rng = np.random.default_rng([seed, 3])
        self.traits = {name for name, chance in TRAITS.items() if rng.random() < chance}
        self.continuous = "continuous actions" in self.traits
        self._draw_sizes(rng)
        self._draw_dynamics(rng)
        self._draw_behavior(rng)
        self._draw_past(rng)

    def _draw_sizes(self, rng: np.random.Generator) -> None:
        self.horizon = int(rng.choice([2, 4, 8] if self.traits & _SEQUENTIAL else [1, 1, 1, 4]))
        if "long horizon" in self.traits:
            self.horizon = int(rng.choice([25, 50, 100]))
        self.episodes = max(120, int(10 ** rng.uniform(3.3, 4.3)) // self.horizon)
        self.n_columns = int(rng.choice([2, 5, 12]))
        self.points = None  # With finite states, the only values that x takes.
        if "finite states" in self.traits:
            self.points = rng.normal(size=(rng.choice([6, 20]), self.n_columns))

    def _draw_dynamics(self, rng: np.random.Generator) -> None:
        self.prognosis = RandomFunction(rng, self.n_columns)
        self.response = RandomFunction(rng, self.n_columns)
        self.doses = np.linspace(-1, 1, rng.choice([2, 2, 3, 5]))
        self.effect = 0.0 if "no effect" in self.traits else rng.choice([0.1, 0.3, 1.0])
        self.lift = rng.normal(0, 0.5)  # The part of the response that all share.
        self.push = self.effect * rng.normal(0, 0.4, self.n_columns) / np.sqrt(self.n_columns)
        self.memory = rng.choice([0.3, 0.8])
        self.noise = rng.choice([0.3, 1.0])
        self.sign = rng.choice([-1, 1])  # Of rare rewards, and of the heavy tail.

    def _draw_behavior(self, rng: np.random.Generator) -> None:
        self.confounding = rng.choice([0, 0.7, -0.7, 1.5, -1.5])
        self.skill = rng.choice([0, 0, 1, 3])
        self.n_groups = min(int(rng.choice([50, 150, 500])), self.episodes // 2)
        self.assigned_by_group = "groups" in self.traits and rng.random() < 0.5

    def _draw_past(self, rng: np.random.Generator) -> None:
        """Draw how earlier steps bear on later ones. A hidden past is either fatigue or a lasting frailty."""
        self.has_fatigue = "hidden past" in self.traits and self.effect != 0 and rng.random() < 0.7
        self.has_frailty = "hidden past" in self.traits and not self.has_fatigue
        self.fatigue_kept = rng.choice([0.0, 0.6, 0.9])
        self.rewards_accrue = "late rewards" in self.traits and rng.random() < 0.5  # Else only the last state pays.
        self.dropout_weights = rng.normal(0, 1, 3)  # Of the prognosis, the dose and the reward.

    def _nearest_point(self, x: np.ndarray) -> np.ndarray:
        return (np.square(self.points).sum(axis=1) - 2 * x @ self.points.T).argmin(axis=1)

    def _snapped(self, x: np.ndarray) -> np.ndarray:
        return x if self.points is None else self.points[self._nearest_point(x)]

    def _cases(self, x: np.ndarray) -> pd.DataFrame:
        """What a log or an agent sees of the states: their numbers, or the names of finite states."""
        if self.points is None:
            return pd.DataFrame({f"x{i}": column for i, column in enumerate(x.T)})
        return pd.DataFrame({"state": np.char.add("s", self._nearest_point(x).astype(str)).astype(object)})

    def _start(self, rng: np.random.Generator, n: int, n_groups: int) -> Cohort:
        """The first states. Every number is drawn whether or not a trait uses it."""
        group = np.arange(n) % n_groups
        group_effects = rng.normal(0, 0.5, n_groups)
        x = self._snapped(rng.normal(size=(n, self.n_columns)))
        frailty = rng.normal(size=n)
        return Cohort(
            x=x,
            group=group,
            group_effect=group_effects[group] if "groups" in self.traits else np.zeros(n),
            group_uniform=rng.random(n_groups)[group],
            period=np.linspace(-1, 1, n) if "drift" in self.traits else np.zeros(n),
            frailty=frailty if self.has_frailty else np.zeros(n),
            fatigue=np.zeros(n),
            last_reward=np.zeros(n),
            owed=np.zeros(n),
            owed_mean=np.zeros(n),
        )

    def _leaning(self, cohort: Cohort) -> np.ndarray:
        """How much the behavior policy favours high doses."""
        response = self.response(cohort.x) + self.lift
        leaning = self.confounding * self.prognosis(cohort.x) + self.skill * response / 2 + cohort.period
        return leaning + np.tanh(cohort.last_reward) if self.has_frailty else leaning

    def _behave(self, rng: np.random.Generator, cohort: Cohort) -> tuple[np.ndarray, np.ndarray]:
        """Actions drawn from the behavior policy, and their probabilities or densities."""
        if self.assigned_by_group:
            leaning = np.zeros(len(cohort.x))
            uniforms = cohort.group_uniform
        else:
            leaning = self._leaning(cohort)
            uniforms = rng.random(len(cohort.x))
        poor_overlap = "poor overlap" in self.traits
        if self.continuous:
            spread = 0.15 if poor_overlap else 0.6
            offsets = norm.ppf(uniforms)
            return np.tanh(leaning / 2) + spread * offsets, norm.pdf(offsets) / spread
        steepness = 3.0 if poor_overlap else 0.6
        exploration = 0.004 if poor_overlap else 0.15
        preferences = softmax(steepness * np.outer(leaning, self.doses), axis=1)
        return drawn_actions((1 - exploration) * preferences + exploration / len(self.doses), uniforms)

    def _dose(self, actions: np.ndarray) -> np.ndarray:
        return actions if self.continuous else self.doses[actions]

    def _rewards(self, rng: np.random.Generator, level: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rewards that rise with the level, and their means."""
        uniform = rng.random(len(level))
        normal = rng.normal(size=len(level))
        pareto = rng.pareto(2.1, len(level)) * 1.1  # With a mean of 1.
        if "rare rewards" in self.traits:
            rate = 0.04 * expit(self.sign * level)
            size = pareto if "heavy tails" in self.traits else 1.0
            return self.sign * (uniform < rate) * size, self.sign * rate
        shock = self.sign * (pareto - 1) if "heavy tails" in self.traits else normal
        return level + self.noise * shock, level

    def _move(self, rng: np.random.Generator, cohort: Cohort, dose: np.ndarray, step: int) -> Transition:
        x = cohort.x
        shocks = np.sqrt(1 - self.memory**2) * rng.normal(size=x.shape)
        next_x = self._snapped(self.memory * x + shocks + np.outer(np.tanh(dose), self.push))
        benefit = np.tanh(1.5 * dose) * (self.response(x) + self.lift) - 0.3 * dose**2
        if self.has_fatigue:  # A dose pays now, and costs more later.
            benefit = benefit + 0.5 * np.tanh(dose) - 0.8 * cohort.fatigue
        level = self.prognosis(x) + self.effect * benefit + cohort.group_effect + cohort.frailty + cohort.period / 2
        rewards, means = self._rewards(rng, level)
        if "late rewards" in self.traits:
            share_kept = 1.0 if self.rewards_accrue else 0.0
            share_paid = 1.0 if step == self.horizon - 1 else 0.0
            cohort = cohort._replace(
                owed=share_kept * cohort.owed + rewards, owed_mean=share_kept * cohort.owed_mean + means
            )
            rewards, means = share_paid * cohort.owed, share_paid * cohort.owed_mean
        fatigue = self.fatigue_kept * cohort.fatigue + (1 - self.fatigue_kept) * np.tanh(dose)
        return Transition(cohort._replace(x=next_x, fatigue=fatigue, last_reward=rewards), rewards, means)

    def frame(self) -> pd.DataFrame:
        """The log of the behavior policy, as the table that a user would have."""
        rng, behavior_rng, dropout_rng = (np.random.default_rng([self.seed, stream]) for stream in range(3))
        cohort = self._start(rng, self.episodes, self.n_groups)
        present = np.ones(self.episodes, bool)
        steps = []
        for step in range(self.horizon):
            actions, propensities = self._behave(behavior_rng, cohort)
            dose = self._dose(actions)
            transition = self._move(rng, cohort, dose, step)
            rows = self._cases(cohort.x).assign(episode=np.arange(self.episodes), step=step)
            rows = rows.assign(action=actions, reward=transition.rewards, done=step == self.horizon - 1)
            if "unknown propensities" not in self.traits:
                rows["propensity"] = propensities
            if "groups" in self.traits:
                rows["site"] = cohort.group
            steps.append(rows[present])
            if "dropout" in self.traits:
                causes = np.column_stack([self.prognosis(cohort.x), dose, np.tanh(transition.rewards)])
                dropout_chance = expit(causes @ self.dropout_weights) / self.horizon
                present = present & (dropout_rng.random(self.episodes) > dropout_chance)
            cohort = transition.cohort
        return pd.concat(steps).sort_values(["episode", "step"], ignore_index=True)

    def log(self) -> ol.Dataset:
        frame = self.frame()
        return ol.read_log(
            frame,
            observations=[name for name in frame if name == "state" or name.startswith("x")],
            horizon=self.horizon,
            continuous=self.continuous,
            group="site" if "groups" in self.traits else None,
        )

    def score(self, agent: Any = None) -> float:
        """The mean return of an agent, or with None of the behavior policy."""
        rng, behavior_rng = (np.random.default_rng([SCORING_SEED, stream]) for stream in range(2))
        n = _SCORING_ROWS // self.horizon
        cohort = self._start(rng, n, n_groups=n)
        total = 0.0
        for step in range(self.horizon):
            if agent is None:
                actions, _ = self._behave(behavior_rng, cohort)
            else:
                advice = agent.recommend(self._cases(cohort.x), step=step)
                actions = advised_actions(advice).to_numpy(float if self.continuous else int)
            transition = self._move(rng, cohort, self._dose(actions), step)
            total += transition.mean_rewards.mean()
            cohort = transition.cohort
        return total
