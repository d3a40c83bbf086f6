"""Agents with and without `history=True`. Prints the table under "History" in docs/benchmarks.md.

python -m scripts.benchmarks.past [--seeds 3] [TASK ...]
"""

import warnings

import numpy as np

import offline_linrl as ol
from scripts.common.console import parser_for, print_header, print_row
from scripts.tasks.tables.past import MARKOV, PAST_MATTERS
from scripts.tasks.tables.simulated import TableTask

TASKS = PAST_MATTERS | MARKOV


def mean_score(task: TableTask, seeds: range, history: bool) -> float:
    return np.mean([task.score(ol.AdaptivePEVI(seed=0).fit(task.log(seed, history=history))) for seed in seeds])


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS), help=", ".join(TASKS))
    parser.add_argument("--seeds", type=int, default=3, help="logs of each task")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    seeds = range(arguments.seeds)
    print_header("Task", "Logged", "`AdaptivePEVI`", "With `history=True`")
    for name in arguments.tasks:
        task = TASKS[name]
        scores = task.score(), mean_score(task, seeds, history=False), mean_score(task, seeds, history=True)
        print_row(task.title, *(f"{score:.4g}" for score in scores))


if __name__ == "__main__":
    main()
