"""The quality benchmark: every task with one set of defaults.

python -m scripts.benchmarks.quality quick                  a few tasks of each kind, in under 3 minutes
python -m scripts.benchmarks.quality full                   all of them
python -m scripts.benchmarks.quality tables hopper-mixed    groups and tasks by name
python -m scripts.benchmarks.quality --drawn 100 --first-seed 5000
python -m scripts.benchmarks.quality hopper-mixed --peers peers/bin/python

Prints the tables under "One agent" and "Pictures and grids" in docs/benchmarks.md. It needs the `benchmarks` extra.
Logs are kept in .logs_cache: delete it after you change a task. For --peers, see scripts/peers/deep.py.
"""

from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import offline_linrl as ol
from scripts import ROOT
from scripts.common.console import parser_for, print_header, print_row
from scripts.common.processes import hold_to_one_core, one_core_pool
from scripts.common.timing import Stopwatch
from scripts.peers import PeerResult
from scripts.peers.boosted import boosted_q_iteration
from scripts.peers.deep import methods_for, run_peer
from scripts.tasks.drawn import drawn
from scripts.tasks.environments.awkward import AWKWARD
from scripts.tasks.environments.control import BOX2D, CLASSIC, MUJOCO
from scripts.tasks.environments.discrete import DISCRETE
from scripts.tasks.environments.pictures import PICTURES
from scripts.tasks.tables.amounts import AMOUNTS
from scripts.tasks.tables.sharp import SHARP
from scripts.tasks.tables.typical import TABLES

CACHE = ROOT / ".logs_cache"
GROUPS = {
    "tables": TABLES | AMOUNTS,
    "environments": DISCRETE,
    "classic": CLASSIC,
    "box2d": BOX2D,
    "mujoco": MUJOCO,
    "awkward": AWKWARD,
    "sharp": SHARP,
    "pictures": PICTURES,
}
EVERY_TASK = {name: task for group in GROUPS.values() for name, task in group.items()}
QUICK = (
    "two_stage", "clinic", "maintenance", "rotation", "dosing", "lending", "lake-good", "lake-down", "taxi",
    "cartpole-few", "acrobot-medium", "pendulum-random", "lander-medium", "double-pendulum-random", "hopper-mixed",
)  # fmt: skip
QUICK_DRAWS = 10
FULL_DRAWS = 100


class Run(NamedTuple):
    """The scores of the behavior policy, of cloning and of the agent, on one log."""

    behavior: float
    cloning: float
    agent: float
    standard_error: float  # Of a difference between two of these, if returns vary as the log's do.
    seconds: float  # Of the agent's fit.
    learner: str

    @property
    def below_log(self) -> bool:
        return self.agent < self.behavior - 2 * self.standard_error

    @property
    def below_cloning(self) -> bool:
        return self.agent < self.cloning - 2 * self.standard_error


def cached_log(name: str, seed: int) -> ol.Dataset:
    path = CACHE / f"{name}-{seed}.h5"
    if not path.exists():
        CACHE.mkdir(exist_ok=True)
        EVERY_TASK[name].log(seed).save(path)
    return ol.load_dataset(path)


def measure(task: Any, log: ol.Dataset, behavior_returns: np.ndarray, discount: float = 1.0) -> Run:
    with Stopwatch() as watch:
        agent = ol.AdaptivePEVI(seed=0, discount=discount).fit(log)
    return Run(
        behavior=task.behavior_value(log),
        cloning=task.score(ol.BehaviorCloning().fit(log)),
        agent=task.score(agent),
        standard_error=behavior_returns.std() * np.sqrt(2 / task.trials),
        seconds=watch.seconds,
        learner=agent.chosen_["learner"],
    )


def run_named(name: str, discount: float, seed: int) -> Run:
    log = cached_log(name, seed)
    return measure(EVERY_TASK[name], log, log.returns, discount)


def run_drawn(seed: int) -> Run:
    task = drawn(seed)
    return measure(task, task.log(seed), task.returns(None))


def run_peers(name: str, seed: int, python: str, updates: int) -> dict[str, PeerResult]:
    """The result of each peer that suits the task: boosted trees for a table of finite actions, else d3rlpy's."""
    task = EVERY_TASK[name]
    if name not in TABLES | SHARP:
        log = cached_log(name, seed)
        return {method: run_peer(python, method, task, log, seed, updates) for method in methods_for(log)}
    frame = task.frame(seed)
    with Stopwatch() as watch:
        policy = boosted_q_iteration(frame, task.horizon, task.n_actions)
    return {"boosted trees": PeerResult(task.score(policy), watch.seconds)}


def rounded(number: float) -> str:
    """The number to three digits, or more from 100 on."""
    if abs(number) >= 1000:
        return f"{number:,.0f}"
    return f"{number:.4g}" if abs(number) >= 100 else f"{number:.3g}"


def print_named(pool: Executor, names: list[str], seeds: range, discount: float) -> None:
    print_header("Task, log", "Logged", "Cloning", "`AdaptivePEVI`", "Worst fit", "Below the log", "Learner", "Fit, s")
    started = [pool.map(partial(run_named, name, discount), seeds) for name in names]
    for name, pending in zip(names, started, strict=True):
        runs = list(pending)
        print_row(
            EVERY_TASK[name].title,
            rounded(np.mean([run.behavior for run in runs])),
            rounded(np.mean([run.cloning for run in runs])),
            rounded(np.mean([run.agent for run in runs])),
            rounded(min(run.agent for run in runs)),
            sum(run.below_log for run in runs),
            ", ".join(sorted({run.learner for run in runs})),
            f"{np.mean([run.seconds for run in runs]):.1f}",
        )


def print_drawn(pool: Executor, seeds: range) -> None:
    print_header("Seed", "Task, log", "Logged", "Cloning", "`AdaptivePEVI`", "Teacher", "Learner", "Fit, s")
    runs = []
    gain_shares = []  # Of the teacher's gain, where it has a clear one: cloning's and the agent's.
    for seed, run in zip(seeds, pool.map(run_drawn, seeds), strict=True):
        task = drawn(seed)
        teacher = task.teacher_value()
        remark = " (below the log)" if run.below_log else ""
        scores = rounded(run.behavior), rounded(run.cloning), rounded(run.agent) + remark, rounded(teacher)
        print_row(seed, task.title, *scores, run.learner, f"{run.seconds:.1f}")
        runs.append(run)
        if teacher > run.behavior + 2 * run.standard_error:
            gain_shares.append((np.array([run.cloning, run.agent]) - run.behavior) / (teacher - run.behavior))
    below_log = sum(run.below_log for run in runs)
    below_cloning = sum(run.below_cloning for run in runs)
    print(f"\nOf {len(runs)}, {below_log} are below their log and {below_cloning} below cloning.")
    if gain_shares:
        cloning, agent = np.median(gain_shares, axis=0)
        print(f"The median share of the teacher's gain over the log is {agent:.0%}, and cloning's is {cloning:.0%}.")


def print_peers(names: list[str], seeds: range, python: str, updates: int) -> None:
    print_header("Task, log", "Peer", "Return", "Training, s")
    for name in names:
        runs = [run_peers(name, seed, python, updates) for seed in seeds]
        for method in runs[0]:
            score, seconds = np.mean([run[method] for run in runs], axis=0)
            print_row(EVERY_TASK[name].title, method, rounded(score), rounded(seconds))


def default_draws(words: list[str]) -> int:
    """How many tasks drawn at random go with the tasks named on the command line."""
    if "full" in words:
        return FULL_DRAWS
    return QUICK_DRAWS if "quick" in words else 0


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("tasks", nargs="*", help=f"quick, full, {', '.join(GROUPS)}, or a task's name")
    parser.add_argument("--seeds", type=int, help="logs of each task: by default 3, or 1 for quick")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--discount", type=float, default=1.0, help="the agent's, on named tasks; returns have none")
    parser.add_argument("--drawn", type=int, help="so many tasks drawn at random")
    parser.add_argument("--peers", help="print the peers' results instead, using this Python for d3rlpy")
    parser.add_argument("--updates", type=int, default=50_000, help="of d3rlpy's networks")
    parser.add_argument("--jobs", type=int, help="processes: by default, one a core")
    arguments = parser.parse_args()
    words = arguments.tasks
    if not words and not arguments.drawn:
        words = ["quick"]
    groups = {"quick": QUICK, "full": EVERY_TASK, **GROUPS}
    names = [name for word in words for name in groups.get(word, [word])]
    for name in names:
        if name not in EVERY_TASK:
            parser.error(f"No task is called {name}. The tasks are {', '.join(EVERY_TASK)}.")
    default_logs = 1 if "quick" in words else 3
    n_logs = arguments.seeds or default_logs
    n_draws = arguments.drawn or default_draws(words)
    seeds = range(arguments.first_seed, arguments.first_seed + n_logs)
    hold_to_one_core()
    if arguments.peers:
        print_peers(names, seeds, arguments.peers, arguments.updates)
        return
    with one_core_pool(arguments.jobs) as pool:
        if names:
            print_named(pool, names, seeds, arguments.discount)
        if n_draws:
            print_drawn(pool, range(arguments.first_seed, arguments.first_seed + n_draws))


if __name__ == "__main__":
    main()
