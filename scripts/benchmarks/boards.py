"""The paper's game agents on boards: time, peak memory and file size, each fit in a process of its own.

python -m scripts.benchmarks.boards

Prints the table under "Boards" in docs/benchmarks.md. It needs the `dev` extra.
"""

import resource
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pettingzoo

import offline_linrl as ol
from scripts.common.console import parser_for, print_header, print_row
from scripts.common.timing import Stopwatch


class Board(NamedTuple):
    title: str
    name: str  # PettingZoo's.
    arguments: dict[str, Any]
    games: int


BOARDS = [
    Board("Go, 5×5", "classic/go_v6", {"board_size": 5, "komi": 0.5}, 200),
    Board("Connect Four", "classic/connect_four_v3", {}, 1000),
    Board("Connect Four", "classic/connect_four_v3", {}, 5000),
]
AGENTS = ol.PMVI, ol.LinPMVIADV, ol.LinPMVIADVPlus


def measure(log: Path, agent_class: type) -> str:
    """A table's cell: the time of a fit, the process's peak memory, and the size of the agent's file."""
    warnings.simplefilter("ignore", ol.OfflineLinRLWarning)
    with Stopwatch() as watch:
        agent = agent_class(seed=0).fit(log)
    file = log.with_name("agent.h5")
    agent.save(file)
    peak_bytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024
    return f"{watch.seconds:.1f} s, {peak_bytes / 1e6:,.0f} MB, {file.stat().st_size / 1e6:.1f} MB"


def main() -> None:
    parser_for(__doc__).parse_args()
    print_header("Game, games logged", *(f"`{agent_class.__name__}`" for agent_class in AGENTS))
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, max_tasks_per_child=1) as pool:
        log = Path(folder, "log.h5")
        for board in BOARDS:
            ol.collect(pettingzoo.make("aec", board.name, **board.arguments), board.games, seed=0, path=log)
            print_row(f"{board.title}, {board.games:,}", *pool.map(partial(measure, log), AGENTS))


if __name__ == "__main__":
    main()
