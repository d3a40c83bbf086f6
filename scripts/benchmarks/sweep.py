"""Collect, fit, save, load and evaluate a small log in every environment of Gymnasium's registry that can be made here,
and in samples of other suites. Prints the first table under "Other people's environments" in docs/benchmarks.md.

python -m scripts.benchmarks.sweep                 a row for each suite, and one for each environment that fails
python -m scripts.benchmarks.sweep --each Ant-v5   a row for each environment; here only those named

Suites that are not installed are left out. All are: pip install "gymnasium[box2d,mujoco,jax]" gymnasium-robotics \
minigrid ale-py highway-env mo-gymnasium popgym "mujoco<3.4"

Gymnasium-Robotics 1.4 cannot make its arms and hands under MuJoCo 4.
"""

import importlib.util
import tempfile
from collections import defaultdict
from pathlib import Path
from typing import NamedTuple

import gymnasium as gym

from scripts.common.console import parser_for, print_header, print_row
from scripts.common.processes import one_core_pool
from scripts.common.timing import Stopwatch

EPISODES = 6
HORIZON = 40
OTHER_SUITES = {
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


class Environment(NamedTuple):
    suite: str
    name: str


class Result(NamedTuple):
    suite: str
    name: str
    seconds: float
    failure: str = ""
    made: bool = True


def installed_environments() -> list[Environment]:
    """All of Gymnasium's own, and the samples of the other suites that are installed."""
    environments = []
    for name, spec in gym.registry.items():
        if isinstance(spec.entry_point, str):
            family = spec.entry_point.split(".")[2]  # As in "gymnasium.envs.box2d.lunar_lander:LunarLander".
            environments.append(Environment(f"Gymnasium, {family}", name))
    for suite, names in OTHER_SUITES.items():
        if importlib.util.find_spec(suite):
            environments += [Environment(suite, name) for name in names.split()]
    return environments


def make(suite: str, name: str) -> gym.Env:
    if suite not in OTHER_SUITES:
        return gym.make(name)
    module = importlib.import_module(suite)  # This registers its environments.
    if suite == "mo_gymnasium":  # Its rewards are vectors, which its own wrapper adds up.
        return importlib.import_module("mo_gymnasium.wrappers").LinearReward(module.make(name))
    return gym.make(name)


def run(environment: Environment) -> Result:
    import offline_linrl as ol  # Only in the workers, since it adds its own environments to the registry.

    try:
        env = make(*environment)
    except Exception as error:
        return Result(*environment, seconds=0, failure=f"{type(error).__name__}: {error}", made=False)
    failure = ""
    with Stopwatch() as watch, tempfile.TemporaryDirectory() as folder:
        log, agent = Path(folder, "log.h5"), Path(folder, "agent.h5")
        try:
            ol.collect(env, EPISODES, horizon=HORIZON, seed=0, path=log)
            ol.AdaptivePEVI(seed=0).fit(ol.load_dataset(log)).save(agent)
            ol.evaluate(ol.load_agent(agent), env, 2, horizon=HORIZON, seed=1)
        except Exception as error:
            failure = f"{type(error).__name__}: {error}"
    return Result(*environment, watch.seconds, failure)


def print_suite(suite: str, results: list[Result]) -> None:
    """One row for the environments that passed, and one for each that failed."""
    passed = [result for result in results if not result.failure]
    if passed:
        slowest = max(passed, key=lambda result: result.seconds)
        made = sum(result.made for result in results)
        print_row(suite, f"{len(passed)} of {made}", slowest.name, f"{slowest.seconds:.1f}")
    for result in results:
        if result.failure:
            on_one_line = " ".join(result.failure.split())
            print_row(suite, "Fails" if result.made else "Cannot be made", f"{result.name}: {on_one_line[:200]}", "")


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--each", action="store_true")
    parser.add_argument("--jobs", type=int, default=1)
    arguments = parser.parse_args()
    environments = installed_environments()
    if arguments.names:
        environments = [environment for environment in environments if environment.name in arguments.names]
    by_suite = defaultdict(list)
    with one_core_pool(arguments.jobs, max_tasks_per_child=1) as pool:  # So each time includes its imports.
        for result in pool.map(run, environments):
            by_suite[result.name if arguments.each else result.suite].append(result)
    print_header("Suite", "Run", "Slowest", "Seconds")
    for suite, results in by_suite.items():
        print_suite(suite, results)


if __name__ == "__main__":
    main()
