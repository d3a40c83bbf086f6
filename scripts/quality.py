"""The quality benchmark: every task with one set of defaults. Prints the table of docs/adaptive.md.

python scripts/quality.py [TASK ...] [--peers peers/bin/python]

It needs `pip install icu-sepsis`. For --peers, see peers.py.
"""

import argparse
import time
import warnings

import numpy as np
from peers import run_peer
from tasks import TASKS, Task

import offline_linrl as ol

PAPER = (ol.PEVI, ol.LinPEVIADV, ol.LinPEVIADVPlus, ol.VAPVI)
PAPER_SEEDS = 2  # On the continuous tasks, where a step-by-step fit is slow and far behind.


def summary(scores: list[float]) -> str:
    return f"{np.mean(scores):.3g}" + (
        f" ± {np.std(scores, ddof=1) / np.sqrt(len(scores)):.1g}" if np.ptp(scores) > 1e-3 else ""
    )


def row(task: Task) -> list[str]:
    logs = [task.log(seed) for seed in range(task.seeds)]
    scores, seconds = [], []
    for log in logs:
        start = time.perf_counter()
        agent = ol.AdaptivePEVI().fit(log)
        seconds.append(time.perf_counter() - start)
        scores.append(task.score(agent))

    def mean(agent: object, count: int | None = None) -> float:
        return np.mean([task.score(agent.fit(log)) for log in logs[:count]])

    paper = {kind.__name__: mean(kind(), None if task.exact else PAPER_SEEDS) for kind in PAPER}
    best = max(paper, key=paper.get)
    return [
        f"{np.mean([log.returns.mean() for log in logs]):.3g}",
        f"{ol.optimal_value(task.env):.3g}" if task.exact else "",
        f"{task.target:g}",
        f"**{summary(scores)}**",
        f"{min(scores):.3g}",
        f"{mean(ol.BehaviorCloning()):.3g}",
        f"{mean(ol.AdaptivePEVI(caution='none')):.3g}",
        f"{paper[best]:.3g} ({best})",
        f"{max(seconds):.1f}",
    ]


def peer_row(task: Task, python: str, seeds: int) -> list[str]:
    runs = [
        [run_peer(python, method, task, task.log(seed), seed, 1) for seed in range(seeds)]
        for method in ("cql", "cql-tuned")
    ]
    return [f"{np.mean([score for score, _ in own]):.3g}" for own in runs]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=list(TASKS))
    parser.add_argument("--peers", help="print the DiscreteCQL table instead, using this Python")
    parser.add_argument("--peer-seeds", type=int, default=1)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ol.OfflineLinRLWarning)
    columns = [
        "Logged",
        "Optimum",
        "Target",
        "AdaptivePEVI",
        "Worst seed",
        "Cloning",
        "No penalty",
        "Best paper agent",
        "Slowest fit, s",
    ]
    if arguments.peers:
        columns = ["CQL, default", "CQL, tuned"]
    print("| Task, episodes, log |", " | ".join(columns), "|\n" + "|---" * (len(columns) + 1) + "|")
    for task in (TASKS[name] for name in arguments.tasks):
        cells = peer_row(task, arguments.peers, arguments.peer_seeds) if arguments.peers else row(task)
        print("|", " | ".join([task.title, *cells]), "|", flush=True)


if __name__ == "__main__":
    main()
