"""How often `improve` is right, against true values. Prints the later tables under "Verdicts" in docs/benchmarks.md.

python -m scripts.benchmarks.calibration [CASE ...] [--runs N] [--first-seed S]

The ICU-Sepsis cases need the `benchmarks` extra.
"""

from functools import cache, partial
from typing import NamedTuple

import pandas as pd

import offline_linrl as ol
from scripts.common.claims import ROUNDING
from scripts.common.console import parser_for, print_header, print_row
from scripts.common.processes import one_core_pool
from scripts.tasks.environments.verdicts import VERDICT_TASKS
from scripts.tasks.tables.amounts import AMOUNTS, DOSE_TRAPS
from scripts.tasks.tables.traps import TRAPS
from scripts.tasks.tables.typical import TABLES

TYPICAL = {name: TABLES[name] for name in ("two_stage", "digits", "campaign", "retention", "maintenance")}
CASES = TRAPS | DOSE_TRAPS | AMOUNTS | TYPICAL | VERDICT_TASKS
RUNS = 100
FEWER_RUNS = {  # For the slow cases.
    "two_stage": 20,
    "digits": 20,
    "campaign": 10,
    "retention": 10,
    "maintenance": 10,
    "sepsis": 20,
    "sepsis-large": 20,
    "cartpole": 4,
}


class Run(NamedTuple):
    """The verdict on one log, beside the truth."""

    better: bool
    estimate: float
    lower: float
    true_value: float
    behavior_value: float


@cache
def behavior_value(name: str) -> float:
    return CASES[name].score()


def run(name: str, seed: int) -> Run:
    task = CASES[name]
    result = ol.improve(task.log(seed), seed=seed)
    true_value = task.score(result.agent)
    return Run(result.improves, result.estimate.mean, result.estimate.lower, true_value, behavior_value(name))


def print_summary(title: str, runs: pd.DataFrame) -> None:
    bound_held = runs.lower <= runs.true_value
    falsely_better = runs.better & (runs.true_value <= runs.behavior_value + ROUNDING)
    shares = [f"{flags.mean():.0%}" for flags in (bound_held, runs.better, falsely_better)]
    medians = [
        f"{runs[name].median(skipna=False):.3g}" for name in ("behavior_value", "true_value", "estimate", "lower")
    ]
    print_row(title, len(runs), *shares, *medians)


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--runs", type=int, help=f"by default {RUNS}, or fewer for the slow cases")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, help="processes: by default, one a core")
    arguments = parser.parse_args()
    columns = "Runs", "Bound held", '"Better"', "Falsely", "Logged", "True value", "Estimate", "Lower bound"
    print_header("Task, episodes, log", *columns)
    with one_core_pool(arguments.workers) as pool:
        for name in arguments.cases:
            n_runs = arguments.runs or FEWER_RUNS.get(name, RUNS)
            seeds = range(arguments.first_seed, arguments.first_seed + n_runs)
            print_summary(CASES[name].title, pd.DataFrame(pool.map(partial(run, name), seeds)))


if __name__ == "__main__":
    main()
