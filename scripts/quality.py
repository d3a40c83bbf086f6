"""The quality benchmark: every task with one set of defaults. Prints the tables of docs/benchmarks.md.

python scripts/quality.py [TASK ...] [--peers peers/bin/python]

It needs `pip install icu-sepsis lightgbm "gymnasium[box2d]"`. For --peers, see peers.py.
"""

import argparse
import os
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

for library in ("OPENBLAS", "OMP"):  # One process a core.
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

import numpy as np  # noqa: E402
from boosted import boosted_q_iteration  # noqa: E402
from peers import run_peer  # noqa: E402
from tables import TABLES  # noqa: E402
from tasks import TASKS  # noqa: E402

import offline_linrl as ol  # noqa: E402

PAPER = (ol.PEVI, ol.LinPEVIADV, ol.LinPEVIADVPlus, ol.VAPVI)
COLUMNS = ["Logged", "AdaptivePEVI", "Worst seed", "Cloning", "Tree of depth 3", "Peer", "Slowest fit, s"]


def summary(scores: np.ndarray) -> str:
    error = np.std(scores, ddof=1) / np.sqrt(len(scores))
    return f"{np.mean(scores):.{4 if abs(np.mean(scores)) >= 100 else 3}g}" + f" ± {float(f'{error:.1g}'):g}" * int(
        error > 5e-4
    )


def run(name: str, seed: int) -> list[float]:
    """On one log: its return, the agent's, cloning's, its tree's, the seconds of the fit, and the peers'."""
    warnings.simplefilter("ignore")
    task = (TASKS | TABLES)[name]
    log, start = task.log(seed), time.perf_counter()
    agent = ol.AdaptivePEVI(seed=0).fit(log)
    seconds = time.perf_counter() - start
    if name in TABLES:
        logged, peers = task.score(), [np.nan]
        if task.n_actions <= 100:  # It predicts once for each action.
            peers = [task.score(boosted_q_iteration(task.frame(seed), task.horizon, task.n_actions))]
    else:
        logged, peers = log.returns.mean(), [task.score(kind().fit(log)) for kind in PAPER] if task.exact else [np.nan]
    return [
        logged,
        task.score(agent),
        task.score(ol.BehaviorCloning().fit(log)),
        task.score(ol.simplify(agent, log)),
        seconds,
        *peers,
    ]


def row(name: str, seeds: range, pool: ProcessPoolExecutor) -> list[str]:
    logged, agent, cloning, tree, seconds, *peers = np.array(list(pool.map(run, [name] * len(seeds), seeds))).T
    peer = np.max(np.mean(peers, axis=1))
    figures = [
        summary(own).split()[0] for own in (logged, [agent.min()] * 2, cloning, tree, [peer] * 2) if np.isfinite(own[0])
    ]
    return [figures[0], f"**{summary(agent)}**", *figures[1:4], "".join(figures[4:]), f"{seconds.max():.1f}"]


def peer_row(name: str, python: str, seeds: int) -> list[str]:
    task = TASKS[name]
    runs = [
        [run_peer(python, method, task, task.log(seed), seed, 1) for seed in range(seeds)]
        for method in ("cql", "cql-tuned")
    ]
    return [summary(np.array([score for score, _ in own])) for own in runs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--peers", help="print the DiscreteCQL table instead, using this Python")
    parser.add_argument("--peer-seeds", type=int, default=3)
    arguments = parser.parse_args()
    columns, tasks = (["CQL, default", "CQL, tuned"], TASKS) if arguments.peers else (COLUMNS, TABLES | TASKS)
    print("| Task, episodes, log |", " | ".join(columns), "|\n" + "|---" * (len(columns) + 1) + "|")
    with ProcessPoolExecutor() as pool:
        for name in arguments.tasks or tasks:
            seeds = range(arguments.first_seed, arguments.first_seed + tasks[name].seeds)
            cells = peer_row(name, arguments.peers, arguments.peer_seeds) if arguments.peers else row(name, seeds, pool)
            print("|", " | ".join([tasks[name].title, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
