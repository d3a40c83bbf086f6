"""The speed benchmark: medians, with peers side by side in one run. Prints the table under "Speed" in
docs/benchmarks.md.

python -m scripts.benchmarks.speed [NAME ...] [--peers peers/bin/python]

It needs Linux, `pip install quantecon "minari[create]"`, and the `dev` and `benchmarks` extras.
For --peers, see scripts/peers/deep.py. "scale" needs 8 GB of temporary files.
"""

import os
import subprocess
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
import pandas as pd
import pettingzoo
from scipy.optimize import linprog

import offline_linrl as ol
from scripts.common.console import duration, parser_for, print_header, print_row
from scripts.common.timing import Usage, in_new_process, median_seconds, seconds_of
from scripts.peers.deep import run_peer
from scripts.tasks.environments.control import CONTROL
from scripts.tasks.environments.discrete import DISCRETE
from scripts.tasks.tables.shapes import SHAPES, walk

ACTED_STATES = 2000  # So many calls of `act` are timed together.


class Bench(NamedTuple):
    """What every benchmark is given."""

    folder: Path  # For temporary files.
    peers: str | None  # The Python that has d3rlpy.


def report(work: str, ours: str, beside: str = "") -> None:
    print_row(work, ours, beside)


def time_and_memory(usage: Usage) -> str:
    return f"{duration(usage.seconds)}, {usage.megabytes:.0f} MB"


def median_usage(code: str, rounds: int) -> Usage:
    """The median time and memory of some code, each round in a new process."""
    usages = [in_new_process(code) for _ in range(rounds)]
    return Usage(np.median([usage.seconds for usage in usages]), np.median([usage.megabytes for usage in usages]))


def act_one_by_one(agent: Any, states: np.ndarray, **options: Any) -> None:
    for state in states:
        agent.act(state, **options)


def solve_by_linprog(payoffs: np.ndarray) -> Any:
    """Solve a matrix game for its row player. The variables are the rows' probabilities, and then the value."""
    n_rows, n_columns = payoffs.shape
    return linprog(
        [0] * n_rows + [-1],
        A_ub=np.c_[-payoffs.T, np.ones(n_columns)],
        b_ub=np.zeros(n_columns),
        A_eq=[[1] * n_rows + [0]],
        b_eq=[1],
        bounds=[(0, 1)] * n_rows + [(None, None)],
    )


def basics(bench: Bench) -> None:
    env = gym.make("offline_linrl/TwoState-v0")
    importing, small_job, collecting = median_seconds(
        lambda: subprocess.run([sys.executable, "-c", "import offline_linrl"], check=True),
        lambda: ol.LinPEVIADVPlus().fit(ol.collect(env, 1000, seed=0)),
        lambda: ol.collect(env, 100_000, seed=0),  # 2M steps.
    )
    report("Starting Python and `import offline_linrl`", duration(importing))
    report("Collecting and fitting 1,000 TwoState episodes", duration(small_job))
    report("Collecting from TwoState", f"{2 / collecting:.3g}M steps a second")


def dense(bench: Bench) -> None:
    env = gym.make("offline_linrl/ContinuousLinear-v0", dimension=64, n_actions=10, horizon=20)
    data = ol.collect(env, 50_000, seed=0)
    rng = np.random.default_rng(0)
    rows = rng.random((64, 2000))
    whitener = rng.random((64, 64))
    whitened = np.empty((64, 2000))

    def bare_products() -> None:
        """The fit's matrix products alone, in pieces that stay in the cache, which is the fastest way."""
        for step, _ in np.ndindex(20, 50_000 // 2000):
            rows @ rows.T  # Σφφᵀ
            rows @ rows[0]  # Σφy
            if step > 0:
                for _action in range(10):
                    np.matmul(whitener, rows, out=whitened)  # Wφ
                    whitener[0] @ rows  # wᵀφ

    ours, floor = median_seconds(lambda: ol.LinPEVIADV().fit(data), bare_products)
    beside = f"its matrix products: {duration(floor)} ({ours / floor:.2g}×)"
    report("Step-by-step fit: dense d = 64, 10 actions, H = 20, 1M steps", duration(ours), beside)


def pooled(bench: Bench) -> None:
    data = DISCRETE["cartpole"].log(0)
    agent = ol.AdaptivePEVI(pool_steps=True, caution="balanced").fit(data)
    matrix = np.random.default_rng(0).random((data.n_steps + data.n_episodes, agent.features_.dimension // 2))
    ours, floor = median_seconds(lambda: agent.fit(data), lambda: [matrix @ matrix[0] for _ in range(500)])
    beside = f"500 matrix-vector products: {duration(floor)} ({ours / floor:.2g}×)"
    report("Pooled fit, fixed settings: CartPole, 200 features, H = 500", duration(ours), beside)


def adaptive(bench: Bench) -> None:
    for name in ("cartpole", "sepsis"):
        task = DISCRETE[name]
        data = task.log(0)
        agent = ol.AdaptivePEVI()
        (ours,) = median_seconds(partial(agent.fit, data), rounds=3)
        beside = ""
        if bench.peers:
            peer = run_peer(bench.peers, "CQL, tuned", task, data, seed=0, updates=10_000)
            beside = f"CQL, tuned: {duration(peer.seconds)} ({peer.seconds / ours:.0f}×), return {peer.score:.3g}"
        environment, _, _ = task.title.partition(",")
        report(f"`AdaptivePEVI`: {environment}", f"{duration(ours)}, return {task.score(agent):.3g}", beside)


def robots(bench: Bench) -> None:
    log_file, agent_file = bench.folder / "robot-log.h5", bench.folder / "robot.h5"
    for name in ("hopper-mixed", "cheetah-medium", "humanoid-medium"):
        task = CONTROL[name]
        log = task.log(0)
        log.save(log_file)
        fitting = in_new_process(f"ol.AdaptivePEVI().fit(r'{log_file}').save(r'{agent_file}')")
        (acting,) = median_seconds(partial(act_one_by_one, ol.load_agent(agent_file), log.observations[:ACTED_STATES]))
        report(f"`AdaptivePEVI`: {task.title}", f"{time_and_memory(fitting)}; `act` {duration(acting / ACTED_STATES)}")


def files(bench: Bench) -> None:
    import minari

    os.environ["MINARI_DATASETS_PATH"] = str(bench.folder / "minari")
    env = gym.make("CartPole-v1")
    path = bench.folder / "cartpole.h5"

    def bare_loop(env: gym.Env) -> None:
        env.action_space.seed(0)
        for episode in range(1000):
            env.reset(seed=0 if episode == 0 else None)
            terminated = truncated = False
            while not (terminated or truncated):
                _, _, terminated, truncated, _ = env.step(env.action_space.sample())

    def with_minari() -> None:
        collector = minari.DataCollector(gym.make("CartPole-v1"))
        bare_loop(collector)
        collector.create_dataset("cartpole-v0")

    ours, bare = median_seconds(lambda: ol.collect(env, 1000, seed=0, path=path), lambda: bare_loop(env), rounds=9)
    beside = f"the bare loop: {duration(bare)} ({ours / bare:.2f}×); Minari: {duration(seconds_of(with_minari))}"
    report("Collecting 1,000 CartPole episodes to disk", duration(ours), beside)
    ours, theirs = median_seconds(
        lambda: ol.load_dataset(path), lambda: list(minari.load_dataset("cartpole-v0").iterate_episodes())
    )
    report("Loading them", duration(ours), f"Minari: {duration(theirs)} ({theirs / ours:.0f}×)")


def acting(bench: Bench) -> None:
    def report_acting(title: str, agent: Any, observations: np.ndarray) -> None:
        states = observations[:ACTED_STATES]
        seconds = median_seconds(lambda: act_one_by_one(agent, states, step=0), lambda: agent.act_batch(states, step=0))
        alone, in_batch = seconds / ACTED_STATES
        report(f"`act`: {title}", f"{duration(alone)}; {duration(in_batch)} in a batch")

    log = ol.collect(gym.make("CartPole-v1"), 1000, seed=0, horizon=20)
    fourier = ol.AdaptivePEVI(features=ol.features.RandomFourier(200)).fit(log)
    report_acting("`AdaptivePEVI`, CartPole, 200 Fourier features", fourier, log.observations)
    log = ol.collect(gym.make("offline_linrl/ContinuousLinear-v0", dimension=200), 1000, seed=0)
    report_acting("`LinPEVIADVPlus`, dense d = 200, 5 actions", ol.LinPEVIADVPlus().fit(log), log.observations["state"])
    report_acting("`AdaptivePEVI`, the same", ol.AdaptivePEVI().fit(log), log.observations["state"])


def games(bench: Bench) -> None:
    from quantecon.optimize import minmax

    payoffs = np.random.default_rng(0).random((100_000, 5, 5))
    sample = payoffs[:200]
    ours, quantecon, linprog_on_sample = median_seconds(
        lambda: ol.solve_matrix_games(payoffs),
        lambda: list(map(minmax, payoffs)),
        lambda: list(map(solve_by_linprog, sample)),
    )
    linprog_per_game = linprog_on_sample / len(sample)
    _, x, y = ol.solve_matrix_games(payoffs)
    gaps = np.einsum("nab,nb->na", payoffs, y).max(axis=1) - np.einsum("na,nab->nb", x, payoffs).min(axis=1)
    report(
        "100,000 random 5×5 matrix games",
        f"{duration(ours)}, largest gap {gaps.max():.0e}",
        f"`linprog`, from a sample: {linprog_per_game * len(payoffs) / ours:,.0f}×; QuantEcon: {quantecon / ours:.0f}×",
    )

    compiling = in_new_process("ol.solve_matrix_games([[[0, 1], [1, 0]]])", NUMBA_CACHE_DIR=str(bench.folder / "numba"))
    report("Its first compile", duration(compiling.seconds))

    data = ol.collect(pettingzoo.make("parallel", "offline_linrl/ContinuousLinearGame-v0"), 20_000, seed=0)
    (ours,) = median_seconds(lambda: ol.LinPMVIADVPlus().fit(data))
    games_solved = 2 * 1.5 * (data.n_steps - data.n_episodes)  # Two sides; D′ is solved twice, D once.
    theirs = ours + linprog_per_game * games_solved
    beside = f"with `linprog`, from a sample: {duration(theirs)} ({theirs / ours:,.0f}×)"
    report("`LinPMVIADVPlus`: continuous states, 5×5 actions, 100,000 steps", duration(ours), beside)


def logs(bench: Bench) -> None:
    rng = np.random.default_rng(0)
    n = 10**6
    columns = {
        "episode": np.arange(n) // 20,
        "step": np.arange(n) % 20,
        "x": rng.normal(size=n),
        "y": rng.normal(size=n),
        "age": rng.integers(18, 90, n),
        "ward": rng.choice(list("abc"), n),
        "action": rng.choice(["wait", "treat"], n),
        "reward": rng.random(n),
    }
    pd.DataFrame(columns).to_csv(bench.folder / "log.csv", index=False)
    usage = median_usage(f"ol.read_log(r'{bench.folder}/log.csv').save(r'{bench.folder}/log.h5')", rounds=3)
    report("Importing a CSV of 1M rows and 8 columns", time_and_memory(usage))


def shapes(bench: Bench) -> None:
    table_file, agent_file = bench.folder / "shape.csv", bench.folder / "shape.h5"
    for title, shape in SHAPES.items():
        shape.make_table().to_csv(table_file, index=False)
        arguments = [shape.command, str(table_file), "-o", str(agent_file), "--force"]
        usage = in_new_process(
            "import contextlib, io; from offline_linrl.cli import main\n"
            f"with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()): main({arguments})"
        )
        agent_file.unlink()  # This fails if the command did.
        report(f"`{shape.command}` from CSV: {title}", time_and_memory(usage))


def past_memory(bench: Bench) -> None:
    fit = partial(ol.AdaptivePEVI(pool_steps=True).fit, memory_limit="16MB")
    small, large = (seconds_of(partial(fit, ol.read_log(walk(episodes, 20)))) for episodes in (2500, 25_000))
    beside = f"a tenth of them: {duration(small)} ({large / small:.1f}×)"
    report("A pooled `fit` in 16 MB: 500,000 rows, 4 columns, 20 steps", duration(large), beside)


def scale(bench: Bench) -> None:
    env = "gym.make('offline_linrl/ContinuousLinear-v0', horizon=20)"
    small_file, large_file = bench.folder / "small.h5", bench.folder / "large.h5"
    small = in_new_process(f"ol.collect({env}, 250_000, seed=0, path=r'{small_file}')")
    large = in_new_process(f"ol.collect({env}, 2_500_000, seed=0, path=r'{large_file}')")
    beside = f"5M steps: {small.megabytes:.0f} MB"
    report("Collecting 50M continuous-state steps to disk", time_and_memory(large), beside)
    for agent, rounds in {"LinPEVIADV": 3, "LinPEVIADVPlus": 1}.items():
        small = median_usage(f"ol.{agent}().fit(r'{small_file}')", rounds)
        large = median_usage(f"ol.{agent}().fit(r'{large_file}')", rounds)
        beside = f"5M steps: {duration(small.seconds)} ({large.seconds / small.seconds:.1f}×)"
        report(f"Fitting `{agent}` on that file", time_and_memory(large), beside)


IN_ORDER = basics, dense, pooled, adaptive, robots, files, acting, games, logs, shapes, past_memory, scale
BENCHMARKS = {benchmark.__name__: benchmark for benchmark in IN_ORDER}


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("names", nargs="*", default=list(BENCHMARKS), help=", ".join(BENCHMARKS))
    parser.add_argument("--peers", help="the Python of an environment with d3rlpy")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print_header("Work", "offline-linrl", "Beside")
    with tempfile.TemporaryDirectory(prefix="offline-linrl-speed-") as folder:
        for name in arguments.names:
            BENCHMARKS[name](Bench(Path(folder), arguments.peers))


if __name__ == "__main__":
    main()
