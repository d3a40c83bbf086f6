"""Environments on which the verdicts of `improve` are checked, many logs of each."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import gymnasium as gym
import numpy as np

import offline_linrl as ol
from offline_linrl.envs._game_task import as_task
from offline_linrl.envs._linear import ModelEnv
from offline_linrl.envs._loading import make_env
from scripts import ROOT
from scripts.tasks import SCORING_SEED
from scripts.tasks.environments.discrete import DISCRETE, clinicians, optimal_actions


@dataclass
class VerdictTask:
    """An environment that carries its behavior policy."""

    title: str
    source: str  # A name in `DISCRETE`, a registered id, or a file.
    episodes: int
    noise: float = 0.3  # The share of uniform actions, where the behavior policy is otherwise optimal.

    @cached_property
    def env(self) -> Any:
        """The environment. A tabular one is sampled from its own table, in batches, which is much faster."""
        if self.source not in DISCRETE:
            return as_task(make_env(self.source, {}))
        original = as_task(DISCRETE[self.source].env)
        if original.model is None:
            return original
        behavior = self._behavior_policy(original)
        original.model.masks = None
        original.model.shape = (original.spaces.n_actions,)
        return as_task(ModelEnv(original.model, original.horizon(), ol.features.OneHot(), behavior, None))

    def _behavior_policy(self, original: Any) -> Any:
        if self.source == "sepsis":
            return clinicians(original.env, None)
        optimal_by_step = np.eye(original.spaces.n_actions)[optimal_actions(original)]
        table = optimal_by_step[0] if self.noise else optimal_by_step
        return ol.policies.EpsilonGreedy(ol.policies.Table(table), self.noise)

    def log(self, seed: int) -> ol.Dataset:
        return ol.collect(self.env, self.episodes, seed=seed)

    def score(self, agent: Any = None) -> float:
        """The value of an agent, or with None of the behavior policy. It is exact where there is a model."""
        if self.env.model is not None:
            return ol.exact_value(agent, self.env)
        if agent is None:
            return ol.evaluate(None, self.env, 1000, seed=SCORING_SEED).mean
        return ol.evaluate(agent, gym.make_vec(self.env.name, 200), 200, seed=SCORING_SEED).mean


VERDICT_TASKS = {
    "lake": VerdictTask("FrozenLake, 1,000, noisy optimal", "lake-good", 1000),
    "lake-optimal": VerdictTask("FrozenLake, 1,000, optimal", "lake-good", 1000, noise=0),
    "lake8": VerdictTask("FrozenLake8x8, 500, noisy optimal", "lake8", 500),
    "taxi": VerdictTask("Rainy Taxi, 1,000, noisy optimal", "taxi", 1000),
    "random": VerdictTask("RandomLinear, 1,000, uniform", "offline_linrl/RandomLinear-v0", 1000),
    "inventory": VerdictTask("Inventory, 200, its shopkeeper", str(ROOT / "envs/inventory.py"), 200),
    "sepsis": VerdictTask("ICU-Sepsis, 10,000, clinicians", "sepsis", 10_000),
    "sepsis-large": VerdictTask("ICU-Sepsis, 20,000, clinicians", "sepsis", 20_000),
    "cartpole": VerdictTask("CartPole, 1,000, uniform", "cartpole", 1000),
}
