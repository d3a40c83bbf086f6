"""The quality benchmark: every task with one set of defaults. Prints the tables of docs/benchmarks.md.

python -m scripts.benchmarks.quality quick                  a few tasks of each kind, in under 3 minutes
python -m scripts.benchmarks.quality full                   all of them
python -m scripts.benchmarks.quality tables hopper-mixed    groups and tasks by name
python -m scripts.benchmarks.quality --drawn 100 --first-seed 5000
python -m scripts.benchmarks.quality hopper-mixed --peers peers/bin/python

It needs the `benchmarks` extra. Logs are kept in .logs_cache: delete it after you change a task.
For --peers, see scripts/peers/deep.py.
"""

import argparse
import os
import time
import warnings
from collections.abc import Iterable
from concurrent.futures import ProcessPoolExecutor
from itertools import islice, repeat
from pathlib import Path
from typing import Any, NamedTuple

for library in ("OPENBLAS", "OMP"):  # One process a core.
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

import numpy as np  # noqa: E402

import offline_linrl as ol  # noqa: E402
from scripts.peers.boosted import boosted_q_iteration  # noqa: E402
from scripts.peers.deep import methods_for, run_peer  # noqa: E402
from scripts.tasks.drawn import drawn  # noqa: E402
from scripts.tasks.environments.awkward import AWKWARD  # noqa: E402
from scripts.tasks.environments.control import BOX2D, CLASSIC, MUJOCO  # noqa: E402
from scripts.tasks.environments.discrete import TASKS  # noqa: E402
from scripts.tasks.environments.pictures import PICTURES  # noqa: E402
from scripts.tasks.tables.amounts import AMOUNTS  # noqa: E402
from scripts.tasks.tables.sharp import SHARP  # noqa: E402
from scripts.tasks.tables.typical import TABLES  # noqa: E402

CACHE = Path(__file__).parents[2] / ".logs_cache"
GROUPS = {"tables": TABLES | AMOUNTS, "environments": TASKS, "classic": CLASSIC, "box2d": BOX2D, "mujoco": MUJOCO}
GROUPS |= {"awkward": AWKWARD, "sharp": SHARP, "pictures": PICTURES}
EVERY_TASK = {name: task for group in GROUPS.values() for name, task in group.items()}
QUICK = (
    "two_stage", "clinic", "maintenance", "rotation", "dosing", "lending", "lake-good", "lake-down", "taxi",
    "cartpole-few", "acrobot-medium", "pendulum-random", "lander-medium", "double-pendulum-random", "hopper-mixed",
)  # fmt: skip
QUICK_DRAWS = 10


class Run(NamedTuple):
    """On one log."""

    logged: float
    cloning: float
    agent: float
    noise: float  # The standard error of a difference between two of these, if returns vary as the log's do.
    seconds: float  # Of the agent's fit.
    learner: str

    @property
    def below_log(self) -> bool:
        return self.agent < self.logged - 2 * self.noise


def cached_log(name: str, seed: int) -> ol.Dataset:
    path = CACHE / f"{name}-{seed}.h5"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        EVERY_TASK[name].log(seed).save(path)
    return ol.load_dataset(path)


def measure(task: Any, log: ol.Dataset, noise: float, discount: float = 1.0) -> Run:
    warnings.simplefilter("ignore")
    start = time.perf_counter()
    agent = ol.AdaptivePEVI(seed=0, discount=discount).fit(log)
    seconds = time.perf_counter() - start
    cloning = ol.BehaviorCloning().fit(log)
    return Run(task.logged(log), task.score(cloning), task.score(agent), noise, seconds, agent.chosen_["learner"])


def run_named(name: str, seed: int, discount: float) -> Run:
    task, log = EVERY_TASK[name], cached_log(name, seed)
    return measure(task, log, log.returns.std() * np.sqrt(2 / task.trials), discount)


def run_drawn(seed: int) -> Run:
    task = drawn(seed)
    return measure(task, task.log(seed), task.returns(None).std() * np.sqrt(2 / task.trials))


def run_peers(name: str, seed: int, python: str, updates: int) -> dict[str, tuple[float, float]]:
    """Each peer's score and seconds."""
    task = EVERY_TASK[name]
    if name not in TABLES | SHARP:
        log = cached_log(name, seed)
        return {method: run_peer(python, method, task, log, seed, updates, 1) for method in methods_for(log)}
    frame, start = task.frame(seed), time.perf_counter()
    policy = boosted_q_iteration(frame, task.horizon, task.n_actions)
    seconds = time.perf_counter() - start
    return {"boosted trees": (task.score(policy), seconds)}


def figure(values: Any) -> str:
    mean = np.mean(values)
    return f"{mean:,.0f}" if abs(mean) >= 1000 else f"{mean:.{4 if abs(mean) >= 100 else 3}g}"


def print_row(*cells: Any) -> None:
    print("|", " | ".join(map(str, cells)), "|", flush=True)


def print_header(*names: str) -> None:
    print()
    print_row(*names)
    print("|---" * len(names) + "|")


def print_named(names: list[str], seeds: range, discount: float, pool: ProcessPoolExecutor) -> None:
    print_header("Task, log", "Logged", "Cloning", "`AdaptivePEVI`", "Worst fit", "Below the log", "Learner", "Fit, s")
    results = pool.map(run_named, [name for name in names for _ in seeds], [*seeds] * len(names), repeat(discount))
    for name in names:
        runs = list(islice(results, len(seeds)))
        columns = Run(*zip(*runs, strict=True))
        means = map(figure, (columns.logged, columns.cloning, columns.agent, min(columns.agent)))
        below = sum(run.below_log for run in runs)
        learners = ", ".join(sorted(set(columns.learner)))
        print_row(EVERY_TASK[name].title, *means, below, learners, f"{np.mean(columns.seconds):.1f}")


def print_drawn(seeds: range, pool: ProcessPoolExecutor) -> None:
    print_header("Seed", "Task, log", "Logged", "Cloning", "`AdaptivePEVI`", "Teacher", "Learner", "Fit, s")
    runs, shares = [], []
    for seed, run in zip(seeds, pool.map(run_drawn, seeds), strict=True):
        task = drawn(seed)
        teacher = task.teacher()
        agent = figure(run.agent) + (" (below the log)" if run.below_log else "")
        cells = figure(run.logged), figure(run.cloning), agent, figure(teacher), run.learner, f"{run.seconds:.1f}"
        print_row(seed, task.title, *cells)
        runs.append(run)
        if teacher > run.logged + 2 * run.noise:
            shares.append((np.array([run.cloning, run.agent]) - run.logged) / (teacher - run.logged))
    below_cloning = sum(run.agent < run.cloning - 2 * run.noise for run in runs)
    print(
        f"\nOf {len(runs)}, {sum(run.below_log for run in runs)} are below their log and {below_cloning} below cloning."
    )
    cloning, agent = np.median(shares, axis=0)
    print(f"The median share of the teacher's gain over the log is {agent:.0%}, and cloning's is {cloning:.0%}.")


def print_peers(names: list[str], seeds: Iterable[int], python: str, updates: int) -> None:
    print_header("Task, log", "Peer", "Return", "Training, s")
    for name in names:
        runs = [run_peers(name, seed, python, updates) for seed in seeds]
        for method in runs[0]:
            scores, seconds = zip(*(run[method] for run in runs), strict=True)
            print_row(EVERY_TASK[name].title, method, figure(scores), figure(seconds))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("tasks", nargs="*", help=f"quick, full, {', '.join(GROUPS)}, or a task's name")
    parser.add_argument("--seeds", type=int, help="logs of each task: by default 3, or 1 for quick")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--discount", type=float, default=1.0, help="the agent's, on named tasks; returns have none")
    parser.add_argument("--drawn", type=int, help="so many tasks drawn at random")
    parser.add_argument("--peers", help="print the peers' results instead, using this Python for d3rlpy")
    parser.add_argument("--updates", type=int, default=50_000, help="of d3rlpy's networks")
    parser.add_argument("--jobs", type=int, help="processes: by default, one a core")
    arguments = parser.parse_args()
    words = arguments.tasks or ([] if arguments.drawn else ["quick"])
    tiers = {"quick": QUICK, "full": EVERY_TASK, **GROUPS}
    names = [name for word in words for name in tiers.get(word, [word])]
    if unknown := set(names) - set(EVERY_TASK):
        parser.error(f"No task is called {unknown.pop()}. The tasks are {', '.join(EVERY_TASK)}.")
    first = arguments.first_seed
    seeds = range(first, first + (arguments.seeds or (1 if "quick" in words else 3)))
    draws = arguments.drawn or (100 if "full" in words else QUICK_DRAWS if "quick" in words else 0)
    if arguments.peers:
        print_peers(names, seeds, arguments.peers, arguments.updates)
        return
    with ProcessPoolExecutor(arguments.jobs) as pool:
        if names:
            print_named(names, seeds, arguments.discount, pool)
        if draws:
            print_drawn(range(first, first + draws), pool)


if __name__ == "__main__":
    main()
