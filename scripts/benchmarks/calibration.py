"""How often `improve` is right, against true values. Prints the table of docs/benchmarks.md.

python -m scripts.benchmarks.calibration [CASE ...] [--runs N] [--first-seed S]

It needs `pip install icu-sepsis`.
"""

import argparse
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # One process a core.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import gymnasium as gym
import numpy as np

import offline_linrl as ol
from offline_linrl.envs._game_task import as_task
from offline_linrl.envs._linear import ModelEnv
from offline_linrl.envs._loading import make_env
from scripts.tasks.environments.discrete import TASKS, clinicians, optimal_actions
from scripts.tasks.tables.amounts import AMOUNTS, DriftingDose, Octants, Placebo, Quadrants
from scripts.tasks.tables.traps import TRAPS
from scripts.tasks.tables.typical import TABLES


class Case(NamedTuple):
    title: str
    source: str
    episodes: int
    noise: float = 0.3
    runs: int = 100


CASES = {
    "lake": Case("FrozenLake, 1,000, noisy optimal", "lake-good", 1000),
    "lake-optimal": Case("FrozenLake, 1,000, optimal", "lake-good", 1000, noise=0),
    "lake8": Case("FrozenLake8x8, 500, noisy optimal", "lake8", 500),
    "taxi": Case("Rainy Taxi, 1,000, noisy optimal", "taxi", 1000),
    "random": Case("RandomLinear, 1,000, uniform", "offline_linrl/RandomLinear-v0", 1000),
    "inventory": Case("Inventory, 200, its shopkeeper", str(Path(__file__).parents[2] / "envs/inventory.py"), 200),
    "sepsis": Case("ICU-Sepsis, 10,000, clinicians", "sepsis", 10_000, runs=20),
    "sepsis-large": Case("ICU-Sepsis, 20,000, clinicians", "sepsis", 20_000, runs=20),
    "cartpole": Case("CartPole, 1,000, uniform", "cartpole", 1000, runs=4),
}


@cache
def world(case: Case) -> Any:
    """The case's environment. A tabular one is sampled from its own table, in batches, which is much faster."""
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


RUNS = {"two_stage": 20, "digits": 20, "campaign": 10, "retention": 10, "maintenance": 10}  # Else 100.
DOSE_TRAPS = {"placebo": Placebo(), "quadrants": Quadrants(), "octants": Octants(), "drifting_dose": DriftingDose()}
TABLES = TRAPS | DOSE_TRAPS | AMOUNTS | {name: TABLES[name] for name in RUNS}


@cache
def logged_value(name: str) -> float:
    if name in TABLES:
        return TABLES[name].score()
    env = world(CASES[name])
    return ol.evaluate(None, env, 1000, seed=10**6).mean if env.model is None else ol.exact_value(None, env)


def run(name: str, seed: int) -> tuple[float, ...]:
    warnings.simplefilter("ignore")
    if name in TABLES:
        result = ol.improve(TABLES[name].log(seed), seed=seed)
        truth = TABLES[name].score(result.agent)
    else:
        env = world(CASES[name])
        result = ol.improve(ol.collect(env, CASES[name].episodes, seed=seed), seed=seed)
        if env.model is None:
            truth = ol.evaluate(result.agent, gym.make_vec(env.name, 200), 200, seed=10**6).mean
        else:
            truth = ol.exact_value(result.agent, env)
    estimate, logged = result.estimate, logged_value(name)
    wrong = result.improves and truth <= logged + 1e-9
    return estimate.lower <= truth, result.improves, wrong, logged, truth, estimate.mean, estimate.lower


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*TABLES, *CASES])
    parser.add_argument("--runs", type=int)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    arguments = parser.parse_args()
    columns = "Runs", "Bound held", '"Better"', "Falsely", "Logged", "True value", "Estimate", "Lower bound"
    print("| Task, episodes, log |", " | ".join(columns), "|\n" + "|---" * (len(columns) + 1) + "|")
    with ProcessPoolExecutor(arguments.workers) as pool:
        for name in arguments.cases:
            runs = arguments.runs or (CASES[name].runs if name in CASES else RUNS.get(name, 100))
            seeds = range(arguments.first_seed, arguments.first_seed + runs)
            results = np.array(list(pool.map(run, [name] * runs, seeds)))
            shares, medians = results[:, :3].mean(axis=0), np.median(results[:, 3:], axis=0)
            cells = [
                (TABLES | CASES)[name].title,
                str(runs),
                *(f"{s:.0%}" for s in shares),
                *(f"{m:.3g}" for m in medians),
            ]
            print("|", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
