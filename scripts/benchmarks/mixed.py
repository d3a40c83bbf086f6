"""How often `improve` is right on tables drawn at random, whose difficult traits are mixed.

python -m scripts.benchmarks.mixed [--runs N] [--first-seed S] [--save FILE]

The seed fixes the task, its log and its true values. Prints the table of docs/benchmarks.md.
"""

import argparse
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # One process a core.
os.environ.setdefault("OMP_NUM_THREADS", "1")

import pandas as pd

import offline_linrl as ol
from scripts.tasks.tables.mixed import TRAITS, Mixed


def run(seed):
    warnings.simplefilter("ignore")
    task = Mixed(seed)
    log, start = task.log(), time.perf_counter()
    result = ol.improve(log, seed=seed)
    seconds, logged = time.perf_counter() - start, task.value()
    value = task.value(result.agent) if task.effect else logged
    found = {"seed": seed, "seconds": seconds, "better": result.improves, "true_gain": value - logged}
    found |= {"gain": result.gain.mean, "lower": result.gain.lower, "error": result.gain.standard_error}
    return found | {name: name in task.traits for name in TRAITS}


def summary(name, runs):
    """A gain is large if it is three standard errors or more, which a plain t test would show five times in six."""
    real, large = runs[runs.true_gain > 0], runs[runs.true_gain > 3 * runs.error]
    shares = (runs.better & (runs.true_gain <= 0)).mean(), (runs.lower <= runs.true_gain).mean()
    shown = (f"{own.better.sum()} of {len(own)}" for own in (real, large))
    return f"| {name} | {len(runs)} | {' | '.join(f'{share:.1%}' for share in shares)} | {' | '.join(shown)} |"


def print_table(runs):
    print('| Trait | Tasks | False "Better" | Bound held | Real gains shown | Large gains shown |\n' + "|---" * 6 + "|")
    print(summary("All", runs))
    for name in TRAITS:
        print(summary(name.capitalize(), runs[runs[name]]))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int)
    parser.add_argument("--save", help="A CSV file for each run's result.")
    arguments = parser.parse_args()
    with ProcessPoolExecutor(arguments.workers) as pool:
        runs = pd.DataFrame(pool.map(run, range(arguments.first_seed, arguments.first_seed + arguments.runs)))
    if arguments.save:
        runs.to_csv(arguments.save, index=False)
    print_table(runs)


if __name__ == "__main__":
    main()
