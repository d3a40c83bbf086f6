"""How often the lower bound of `improve` holds, against exact values. Prints the table of docs/trust.md.

python scripts/calibration.py [CASE ...] [--runs N]

It needs `pip install icu-sepsis`.
"""

import argparse
import math
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # One process a core.

import gymnasium as gym
import numpy as np
from tasks import TASKS, clinicians, optimal_actions

import offline_linrl as ol
from offline_linrl.envs._game_task import as_task
from offline_linrl.envs._linear import ModelEnv
from offline_linrl.envs._loading import make_env


class Case(NamedTuple):
    title: str
    source: str
    episodes: int
    noise: float = 0.3
    runs: int = 200
    keep_to_log: bool = False


CASES = {
    "lake": Case("FrozenLake, 1,000, noisy optimal", "lake-good", 1000),
    "lake-optimal": Case("FrozenLake, 1,000, optimal", "lake-good", 1000, noise=0),
    "lake8": Case("FrozenLake8x8, 500, noisy optimal", "lake8", 500),
    "taxi": Case("Rainy Taxi, 1,000, noisy optimal", "taxi", 1000),
    "random": Case("RandomLinear, 1,000, uniform", "offline_linrl/RandomLinear-v0", 1000),
    "inventory": Case("Inventory, 200, its shopkeeper", str(Path(__file__).parents[1] / "envs/inventory.py"), 200),
    "threshold": Case("Treating the sick, to no effect, 2,000", "threshold", 2000),
    "sepsis": Case("ICU-Sepsis, 10,000, clinicians", "sepsis", 10_000, runs=10),
    "sepsis-kept": Case("The same with `keep_to_log`", "sepsis", 10_000, runs=10, keep_to_log=True),
    "cartpole": Case("CartPole, 1,000, uniform", "cartpole", 1000, runs=5),
}


class Threshold(gym.Env):
    """One decision on three numbers. The sick do worse and are mostly treated, but treatment changes nothing."""

    observation_space, action_space, horizon = (gym.spaces.Box(-np.inf, np.inf, (3,), float), gym.spaces.Discrete(2), 1)
    behavior_policy = ol.policies.EpsilonGreedy(lambda obs: int(obs[0] > 0.5), 0.2)
    value = -3 * math.erfc(0.5 / math.sqrt(2)) / 2

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.state = self.np_random.normal(size=3)
        return self.state, {}

    def step(self, action):
        return self.state, self.np_random.normal(-3.0 * (self.state[0] > 0.5), 0.5), True, False, {}


@cache
def world(case: Case) -> Any:
    """The case's environment. A tabular one is sampled from its own table, in batches, which is much faster."""
    if case.source == "threshold":
        return as_task(Threshold())
    if case.source not in TASKS:
        return as_task(make_env(case.source, {}))
    original = as_task(TASKS[case.source].env)
    if original.model is None:
        return original
    if case.source == "sepsis":
        behavior = clinicians(original.env, None)
    else:
        best = np.eye(original.spaces.n_actions)[optimal_actions(original)]
        behavior = ol.policies.EpsilonGreedy(ol.policies.Table(best[0] if case.noise else best), case.noise)
    original.model.masks, original.model.shape = None, (original.spaces.n_actions,)
    return as_task(ModelEnv(original.model, original.horizon(), ol.features.OneHot(), behavior, None))


def run(case: Case, seed: int) -> tuple[float, ...]:
    warnings.simplefilter("ignore", ol.OfflineLinRLWarning)
    env = world(case)
    result = ol.improve(ol.collect(env, case.episodes, seed=seed), seed=seed, keep_to_log=case.keep_to_log)
    if case.source == "threshold":
        truth = Threshold.value
    elif env.model is None:
        truth = ol.evaluate(result.agent, gym.make_vec(env.name, 200), 200, seed=10**6).mean
    else:
        truth = ol.exact_value(result.agent, env)
    return (
        result.estimate.lower <= truth,
        result.improves,
        result.logged.mean,
        truth,
        result.estimate.mean,
        result.estimate.lower,
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--runs", type=int)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    print(
        "| Task, episodes, log | Runs | Bound held | Shown better | Logged | True value | Estimate | Lower bound |\n"
        + "|---" * 8
        + "|"
    )
    with ProcessPoolExecutor(arguments.workers) as pool:
        for case in (CASES[name] for name in arguments.cases):
            runs = arguments.runs or case.runs
            results = np.array(list(pool.map(run, [case] * runs, range(runs))))
            shares, medians = results[:, :2].mean(axis=0), np.median(results[:, 2:], axis=0)
            print(
                "|",
                " | ".join([case.title, str(runs), *(f"{s:.1%}" for s in shares), *(f"{m:.3g}" for m in medians)]),
                "|",
                flush=True,
            )


if __name__ == "__main__":
    main()
