"""The default agent's time beside its peers', and as cores and rows are added. Each ratio is of runs taken in turn.
Prints the tables under "Beside the peers" in docs/benchmarks.md.

python -m scripts.benchmarks.ratios [NAME ...] [--peers peers/bin/python]

It needs Linux, two idle cores and the `benchmarks` extra. For --peers, see scripts/peers/deep.py.
"""

import tempfile
import warnings
from functools import partial
from pathlib import Path

from threadpoolctl import threadpool_limits

import offline_linrl as ol
from scripts.benchmarks.quality import EVERY_TASK, cached_log
from scripts.common.console import duration, parser_for, print_header, print_row
from scripts.common.timing import Work, in_new_process, median_seconds
from scripts.peers.boosted import boosted_q_iteration
from scripts.peers.deep import run_peer
from scripts.tasks.tables.shapes import car_on_a_grid, walk

TABLES = "retention", "maintenance", "two_stage", "clinic", "protocol", "rotation", "campaign", "wide", "digits"
ROBOTS = "hopper-mixed", "cheetah-medium"
PEERS_ROBOT = "hopper-mixed"  # The peer takes a quarter of an hour, and as long on any robot.
UPDATES = 50_000


def fit(log: ol.Dataset) -> Work:
    return lambda: ol.AdaptivePEVI().fit(log)


def on_cores(count: int, work: Work) -> Work:
    def limited() -> object:
        with threadpool_limits(count):
            return work()

    return limited


def tables(peers: str | None) -> None:
    import lightgbm  # noqa: F401  Its threads can be limited only once it is loaded.

    print_header("Table", "`AdaptivePEVI`", "Boosted trees", "Ratio", "Ratio on two cores")
    for name in TABLES:
        task = EVERY_TASK[name]
        works = fit(task.log(0)), partial(boosted_q_iteration, task.frame(0), task.horizon, task.n_actions)
        ours, theirs, ours_on_two, theirs_on_two = median_seconds(
            *(on_cores(count, work) for count in (1, 2) for work in works), rounds=3
        )
        ratios = f"{ours / theirs:.2f}", f"{ours_on_two / theirs_on_two:.2f}"
        print_row(task.title, duration(ours), duration(theirs), *ratios)


def control(peers: str | None) -> None:
    if peers is None:
        return
    print_header("Log", "`AdaptivePEVI`", f"TD3+BC, {UPDATES:,} updates", "Times as fast")
    task = EVERY_TASK[PEERS_ROBOT]
    log = cached_log(PEERS_ROBOT, 0)
    (ours,) = median_seconds(on_cores(1, fit(log)), rounds=3)
    peer = run_peer(peers, "TD3+BC", task, log, seed=0, updates=UPDATES)
    theirs = f"{duration(peer.seconds)}, return {peer.score:,.0f}"
    print_row(task.title, duration(ours), theirs, f"{peer.seconds / ours:.0f}")


def cores(peers: str | None) -> None:
    print_header("Work", "One core", "Two cores", "Times as fast")
    works = {
        "`fit`: 1M rows, 4 columns, 20 steps": fit(ol.read_log(walk(50_000, 20))),
        **{f"`fit`: {EVERY_TASK[name].title}": fit(cached_log(name, 0)) for name in (*ROBOTS, "retention")},
        "`improve`: a car on a grid": partial(ol.improve, ol.read_log(car_on_a_grid())),
    }
    for title, work in works.items():
        one, two = median_seconds(on_cores(1, work), on_cores(2, work), rounds=3)
        print_row(title, duration(one), duration(two), f"{one / two:.2f}")


def rows(peers: str | None) -> None:
    print_header("Work, on 4 columns and 20 steps", "100,000 rows", "1M rows", "Ratio")
    small_log, large_log = ol.read_log(walk(5000, 20)), ol.read_log(walk(50_000, 20))
    for title, work in {"`fit`": ol.AdaptivePEVI().fit, "`improve`": ol.improve}.items():
        small, large = median_seconds(partial(work, small_log), partial(work, large_log), rounds=3)
        print_row(title, duration(small), duration(large), f"{large / small:.1f}")

    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.h5")
        large_log.save(path)
        usage = in_new_process("ol.AdaptivePEVI().fit(log)", setup=f"log = ol.load_dataset(r'{path}')")
    print(f"\nIn a new process, the fit of 1M rows takes {duration(usage.seconds)} and {usage.megabytes:.0f} MB.")


BENCHMARKS = {benchmark.__name__: benchmark for benchmark in (tables, control, cores, rows)}


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("names", nargs="*", default=list(BENCHMARKS), help=", ".join(BENCHMARKS))
    parser.add_argument("--peers", help="the Python of an environment with d3rlpy")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for name in arguments.names:
        BENCHMARKS[name](arguments.peers)


if __name__ == "__main__":
    main()
