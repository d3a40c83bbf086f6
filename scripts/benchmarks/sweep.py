"""Collect, fit, save, load and evaluate a small log in every environment of Gymnasium's registry that can be made here,
and in samples of other suites. Prints the table of docs/benchmarks.md.

python -m scripts.benchmarks.sweep                 a row for each suite, and one for each environment that fails
python -m scripts.benchmarks.sweep --each Ant-v5   a row for each environment; here only those named

Suites that are not installed are left out. All are: pip install "gymnasium[box2d,mujoco,jax]" gymnasium-robotics \
minigrid ale-py highway-env mo-gymnasium popgym "mujoco<3.4"

Gymnasium-Robotics 1.4 cannot make its arms and hands under MuJoCo 4.
"""

import argparse
import importlib.util
import os
import tempfile
import time
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import NamedTuple

for library in ("OPENBLAS", "OMP"):  # One process a core.
    os.environ.setdefault(f"{library}_NUM_THREADS", "1")

import gymnasium as gym  # noqa: E402

EPISODES, HORIZON = 6, 40
OWN = {name: str(spec.entry_point) for name, spec in gym.registry.items() if isinstance(spec.entry_point, str)}
OTHERS = {
    "gymnasium_robotics": "FetchReach-v4 FetchPickAndPlace-v4 HandReach-v3 PointMaze_UMaze-v3 AntMaze_UMaze-v5 "
    "AdroitHandDoor-v1 FrankaKitchen-v1",
    "minigrid": "MiniGrid-Empty-5x5-v0 MiniGrid-DoorKey-8x8-v0 MiniGrid-Fetch-8x8-N3-v0 MiniGrid-MemoryS7-v0 "
    "MiniGrid-Dynamic-Obstacles-6x6-v0 BabyAI-GoToLocal-v0 BabyAI-BossLevel-v0",
    "ale_py": "ALE/Pong-v5 ALE/Breakout-v5 ALE/Freeway-v5",
    "highway_env": "highway-fast-v0 merge-v0 roundabout-v0 parking-v0",
    "popgym": "popgym-RepeatPreviousEasy-v0 popgym-PositionOnlyCartPoleEasy-v0 popgym-AutoencodeEasy-v0 "
    "popgym-MineSweeperEasy-v0 popgym-ConcentrationEasy-v0",
    "mo_gymnasium": "deep-sea-treasure-v0 four-room-v0 minecart-v0",
}


class Result(NamedTuple):
    suite: str
    name: str
    seconds: float
    failure: str = ""
    made: bool = True


def make(suite: str, name: str) -> gym.Env:
    if suite not in OTHERS:
        return gym.make(name)
    module = importlib.import_module(suite)
    if suite == "mo_gymnasium":  # Its rewards are vectors, which its own wrapper adds up.
        return importlib.import_module("mo_gymnasium.wrappers").LinearReward(module.make(name))
    return gym.make(name)


def run(suite: str, name: str) -> Result:
    import offline_linrl as ol

    warnings.simplefilter("ignore")
    try:
        env = make(suite, name)
    except Exception as error:
        return Result(suite, name, 0, f"{type(error).__name__}: {error}", made=False)
    start = time.perf_counter()
    try:
        with tempfile.TemporaryDirectory() as folder:
            log, agent = Path(folder, "log.h5"), Path(folder, "agent.h5")
            ol.collect(env, EPISODES, horizon=HORIZON, seed=0, path=log)
            ol.AdaptivePEVI(seed=0).fit(ol.load_dataset(log)).save(agent)
            ol.evaluate(ol.load_agent(agent), env, 2, horizon=HORIZON, seed=1)
    except Exception as error:
        return Result(suite, name, time.perf_counter() - start, f"{type(error).__name__}: {error}")
    return Result(suite, name, time.perf_counter() - start)


def print_rows(suite: str, results: list[Result]) -> None:
    passed = [result for result in results if not result.failure]
    if passed:
        slowest = max(passed, key=lambda result: result.seconds)
        made = sum(result.made for result in results)
        print(f"| {suite} | {len(passed)} of {made} | {slowest.name} | {slowest.seconds:.1f} |")
    for result in results:
        if result.failure:
            word = "Fails" if result.made else "Cannot be made"
            print(f"| {suite} | {word} | {result.name}: {' '.join(result.failure.split())[:200]} | |")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--each", action="store_true")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    tasks = [(f"Gymnasium, {point.split('.')[2]}", name) for name, point in OWN.items()]
    tasks += [
        (suite, name) for suite, names in OTHERS.items() if importlib.util.find_spec(suite) for name in names.split()
    ]
    tasks = [(suite, name) for suite, name in tasks if name in arguments.names or not arguments.names]
    groups = defaultdict(list)
    with ProcessPoolExecutor(arguments.jobs, max_tasks_per_child=1) as pool:  # So each time includes its imports.
        for result in pool.map(run, *zip(*tasks, strict=True)):
            groups[result.name if arguments.each else result.suite].append(result)
    print("| Suite | Run | Slowest | Seconds |\n|---|---|---|---|")
    for suite, results in groups.items():
        print_rows(suite, results)


if __name__ == "__main__":
    main()
