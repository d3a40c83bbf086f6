"""The paper's game agents on boards: time, peak memory and file size, each fit in a process of its own."""

import resource
import tempfile
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import pettingzoo

import offline_linrl as ol

BOARDS = [
    ("Go, 5×5", "classic/go_v6", {"board_size": 5, "komi": 0.5}, 200),
    ("Connect Four", "classic/connect_four_v3", {}, 1000),
    ("Connect Four", "classic/connect_four_v3", {}, 5000),
]


def measure(kind, log):
    warnings.simplefilter("ignore", ol.OfflineLinRLWarning)
    start = time.perf_counter()
    agent = kind(seed=0).fit(log)
    seconds = time.perf_counter() - start
    agent.save(file := log.with_name("agent.h5"))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return f"{seconds:.1f} s, {peak / 1e6:,.0f} MB, {file.stat().st_size / 1e6:.1f} MB"


def main():
    kinds = ol.PMVI, ol.LinPMVIADV, ol.LinPMVIADVPlus
    print("| Game, games logged |", " | ".join(f"`{kind.__name__}`" for kind in kinds), "|\n" + "|---" * 4 + "|")
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        for title, name, arguments, games in BOARDS:
            ol.collect(pettingzoo.make("aec", name, **arguments), games, seed=0, path=(log := Path(folder, "log.h5")))
            print(f"| {title}, {games:,} |", " | ".join(pool.map(measure, kinds, [log] * 3)), "|", flush=True)


if __name__ == "__main__":
    main()
