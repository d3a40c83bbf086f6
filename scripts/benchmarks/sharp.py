"""How well each kind of features finds sharp rules. Prints the table under "Sharp rules" in docs/benchmarks.md.

python -m scripts.benchmarks.sharp [TASK ...]    the default features, each kind alone, and boosted trees
python -m scripts.benchmarks.sharp --cost        what trying leaves costs on the smooth tables

It needs the `benchmarks` extra.
"""

import warnings
from collections.abc import Iterable

import numpy as np

import offline_linrl as ol
from scripts.common.console import parser_for, print_header, print_row
from scripts.common.timing import least_seconds
from scripts.peers.boosted import boosted_q_iteration
from scripts.tasks.tables.amounts import AMOUNTS
from scripts.tasks.tables.sharp import SHARP
from scripts.tasks.tables.simulated import TableTask
from scripts.tasks.tables.typical import TABLES


def returns_on_one_log(task: TableTask, seed: int) -> list[float]:
    """The scores with the default features, with `Learned()`, with `Leaves()`, and of boosted trees."""
    log = task.log(seed)
    feature_maps = None, ol.features.Learned(), ol.features.Leaves()
    agents = [ol.AdaptivePEVI(features=features, seed=0).fit(log) for features in feature_maps]
    peer = boosted_q_iteration(task.frame(seed), task.horizon, task.n_actions)
    return [task.score(policy) for policy in (*agents, peer)]


def print_returns(names: Iterable[str], seeds: range) -> None:
    print_header("Task", "Logged", "Default", "`Learned()`", "`Leaves()`", "Boosted trees")
    for name in names:
        task = SHARP[name]
        means = np.mean([returns_on_one_log(task, seed) for seed in seeds], axis=0)
        print_row(task.title, *(f"{value:.4g}" for value in (task.score(), *means)))


def fit_seconds(log: ol.Dataset) -> np.ndarray:
    """The time of a fit with the default features, and with `Learned()`."""
    return least_seconds(
        lambda: ol.AdaptivePEVI(seed=0).fit(log),
        lambda: ol.AdaptivePEVI(features=ol.features.Learned(), seed=0).fit(log),
        rounds=3,
    )


def print_costs(seeds: range) -> None:
    print_header("Task", "Default, s", "`Learned()`, s", "Ratio")
    for task in (TABLES | AMOUNTS).values():
        default, learned = np.mean([fit_seconds(task.log(seed)) for seed in seeds], axis=0)
        print_row(task.title, f"{default:.2f}", f"{learned:.2f}", f"{default / learned:.2f}")


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("tasks", nargs="*", default=list(SHARP), help=", ".join(SHARP))
    parser.add_argument("--seeds", type=int, default=3, help="logs of each task")
    parser.add_argument("--cost", action="store_true")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    if arguments.cost:
        print_costs(range(arguments.seeds))
    else:
        print_returns(arguments.tasks, range(arguments.seeds))


if __name__ == "__main__":
    main()
