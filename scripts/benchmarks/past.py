"""Tables in which the past matters. The command compares agents with and without `history=True`.

python -m scripts.benchmarks.past [--seeds 3] [TASK ...]
"""

import argparse
import warnings

import numpy as np

import offline_linrl as ol
from scripts.tasks.tables.past import DOES_NOT, MATTERS


def main():
    tasks = MATTERS | DOES_NOT
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tasks", nargs="*", help=", ".join(tasks))
    parser.add_argument("--seeds", type=int, default=3)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Task | Logged | `AdaptivePEVI` | With `history=True` |\n|---|---|---|---|")
    for task in map(tasks.get, arguments.tasks or tasks):
        logs = [[task.log(seed, history=history) for seed in range(arguments.seeds)] for history in (False, True)]
        values = [np.mean([task.score(ol.AdaptivePEVI(seed=0).fit(log)) for log in own]) for own in logs]
        print(f"| {task.title} | " + " | ".join(f"{value:.4g}" for value in (task.score(), *values)) + " |", flush=True)


if __name__ == "__main__":
    main()
