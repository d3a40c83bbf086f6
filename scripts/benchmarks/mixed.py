"""How often `improve` is right on tables drawn at random, whose difficult traits are mixed.

python -m scripts.benchmarks.mixed [--runs N] [--first-seed S] [--save FILE]

Prints the first table under "Verdicts" in docs/benchmarks.md.
"""

from typing import Any

import pandas as pd

import offline_linrl as ol
from scripts.common.console import parser_for, print_header, print_row
from scripts.common.processes import one_core_pool
from scripts.common.timing import Stopwatch
from scripts.tasks.tables.mixed import TRAITS, Mixed


def run(seed: int) -> dict[str, Any]:
    """The verdict on one task, its true gain, and a flag for each trait."""
    task = Mixed(seed)
    log = task.log()
    with Stopwatch() as watch:
        result = ol.improve(log, seed=seed)
    return {
        "seed": seed,
        "seconds": watch.seconds,
        "better": result.improves,
        "true_gain": task.score(result.agent) - task.score() if task.effect else 0.0,
        "gain": result.gain.mean,
        "lower": result.gain.lower,
        "error": result.gain.standard_error,
        **{trait: trait in task.traits for trait in TRAITS},
    }


def print_summary(title: str, runs: pd.DataFrame) -> None:
    """A gain is large if it is three standard errors or more, which a plain t test would show five times in six."""
    falsely_better = runs.better & (runs.true_gain <= 0)
    bound_held = runs.lower <= runs.true_gain
    real_shown = runs.better[runs.true_gain > 0]
    large_shown = runs.better[runs.true_gain > 3 * runs.error]
    print_row(
        title,
        len(runs),
        f"{falsely_better.mean():.1%}",
        f"{bound_held.mean():.1%}",
        f"{real_shown.sum()} of {len(real_shown)}",
        f"{large_shown.sum()} of {len(large_shown)}",
    )


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("--runs", type=int, default=400)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--workers", type=int, help="processes: by default, one a core")
    parser.add_argument("--save", help="a CSV file for each run's result")
    arguments = parser.parse_args()
    with one_core_pool(arguments.workers) as pool:
        runs = pd.DataFrame(pool.map(run, range(arguments.first_seed, arguments.first_seed + arguments.runs)))
    if arguments.save:
        runs.to_csv(arguments.save, index=False)
    print_header("Trait", "Tasks", 'False "Better"', "Bound held", "Real gains shown", "Large gains shown")
    print_summary("All", runs)
    for trait in TRAITS:
        print_summary(trait.capitalize(), runs[runs[trait]])


if __name__ == "__main__":
    main()
