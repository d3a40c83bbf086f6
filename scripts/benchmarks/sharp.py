"""Tables whose outcomes jump at thresholds of skewed, counted and yes-or-no columns.

python -m scripts.benchmarks.sharp [--seeds 3] [TASK ...]    the default features, each kind alone, and boosted trees
python -m scripts.benchmarks.sharp --cost                    what trying leaves costs on the smooth tables
"""

import argparse
import time
import warnings

import numpy as np

import offline_linrl as ol
from scripts.peers.boosted import boosted_q_iteration
from scripts.tasks.tables.amounts import AMOUNTS
from scripts.tasks.tables.sharp import (
    SHARP,
)
from scripts.tasks.tables.typical import TABLES


def print_returns(names, seeds):
    print("| Task | Logged | Default | `Learned()` | `Leaves()` | Boosted trees |\n|---|---|---|---|---|---|")
    for task in map(SHARP.get, names):
        returns = []
        for seed in seeds:
            log, kinds = task.log(seed), (None, ol.features.Learned(), ol.features.Leaves())
            agents = [ol.AdaptivePEVI(features=features, seed=0).fit(log) for features in kinds]
            peer = boosted_q_iteration(task.frame(seed), task.horizon, task.n_actions)
            returns.append([task.score(policy) for policy in (*agents, peer)])
        cells = (f"{value:.4g}" for value in (task.score(), *np.mean(returns, axis=0)))
        print(f"| {task.title} | {' | '.join(cells)} |", flush=True)


def seconds_of(features, log):
    start = time.perf_counter()
    ol.AdaptivePEVI(features=features, seed=0).fit(log)
    return time.perf_counter() - start


def print_costs(seeds):
    """Each log's time is the least of three fits, taken in turn."""
    print("| Task | Default, s | `Learned()`, s | Ratio |\n|---|---|---|---|")
    for task in (TABLES | AMOUNTS).values():
        logs, kinds = map(task.log, seeds), (None, ol.features.Learned())
        seconds = [[[seconds_of(features, log) for features in kinds] for _ in range(3)] for log in logs]
        default, kernel = np.min(seconds, axis=1).mean(axis=0)
        print(f"| {task.title} | {default:.2f} | {kernel:.2f} | {default / kernel:.2f} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tasks", nargs="*", help=", ".join(SHARP))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cost", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.cost:
        print_costs(range(arguments.seeds))
    else:
        print_returns(arguments.tasks or SHARP, range(arguments.seeds))


if __name__ == "__main__":
    main()
