"""The speed benchmark: medians, with peers side by side in one run. Prints the table of docs/benchmarks.md.

python -m scripts.benchmarks.speed [NAME ...] [--peers peers/bin/python]

It needs `pip install quantecon "minari[create]"`, and the `dev` and `benchmarks` extras.
For --peers, see scripts/peers/deep.py. "scale" needs 8 GB of temporary files.
"""

import argparse
import json
import os
import shutil
import statistics
import subprocess
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import pettingzoo
from scipy.optimize import linprog

import offline_linrl as ol
from scripts.peers.boosted import boosted_q_iteration
from scripts.peers.deep import run_peer
from scripts.tasks.environments.control import CONTROL
from scripts.tasks.environments.discrete import TASKS
from scripts.tasks.tables.shapes import SHAPES, walk
from scripts.tasks.tables.typical import TABLES

FOLDER = Path(tempfile.mkdtemp(prefix="offline-linrl-speed-"))


def medians(*works, repeats=5):
    """The median seconds of each piece of work. They take turns, after one round to warm up."""
    seconds = [[] for _ in works]
    for _ in range(repeats + (repeats > 1)):
        for work, own in zip(works, seconds, strict=True):
            start = time.perf_counter()
            work()
            own.append(time.perf_counter() - start)
    return [statistics.median(own[-repeats:]) for own in seconds]


def show(seconds):
    unit, name = (1, "s") if seconds >= 1 else (1e-3, "ms") if seconds >= 1e-3 else (1e-6, "µs")
    return f"{seconds / unit:.3g} {name}"


def in_new_process(code, **variables):
    """The seconds that some code takes after the import, and the process's peak resident megabytes."""
    script = (
        "import json, time, gymnasium as gym, offline_linrl as ol\n"
        f"start = time.perf_counter()\n{code}\n"
        "peak = next(line for line in open('/proc/self/status') if line.startswith('VmHWM'))\n"
        "print(json.dumps([time.perf_counter() - start, int(peak.split()[1]) * 1.024 / 1000]))"
    )
    output = subprocess.run(
        [sys.executable, "-W", "ignore", "-c", script], env=os.environ | variables, stdout=subprocess.PIPE, check=True
    )
    return json.loads(output.stdout)


def by_linprog(game):
    a, b = game.shape
    return linprog(
        [0] * a + [-1], np.c_[-game.T, np.ones(b)], np.zeros(b), [[1] * a + [0]], [1], [(0, 1)] * a + [(None, None)]
    )


def basics(_):
    env = gym.make("offline_linrl/TwoState-v0")
    imported, job, collected = medians(
        lambda: subprocess.run([sys.executable, "-c", "import offline_linrl"], check=True),
        lambda: ol.LinPEVIADVPlus().fit(ol.collect(env, 1000, seed=0)),
        lambda: ol.collect(env, 100_000, seed=0),
    )
    yield "Starting Python and `import offline_linrl`", show(imported), ""
    yield "Collecting and fitting 1,000 TwoState episodes", show(job), ""
    yield "Collecting from TwoState", f"{2 / collected:.3g}M steps a second", ""


def dense(_):
    data = ol.collect(
        gym.make("offline_linrl/ContinuousLinear-v0", dimension=64, n_actions=10, horizon=20), 50_000, seed=0
    )
    rng = np.random.default_rng(0)
    rows, whitener, product = rng.random((64, 2000)), rng.random((64, 64)), np.empty((64, 2000))

    def products():
        """In pieces that stay in the cache, which is the fastest way: Σφφᵀ and Σφy, then Wφ and wᵀφ for all actions."""
        for step, _ in np.ndindex(20, 50_000 // 2000):
            rows @ rows.T, rows @ rows[0]
            for _ in range(10 if step else 0):
                np.matmul(whitener, rows, out=product), whitener[0] @ rows

    ours, floor = medians(lambda: ol.LinPEVIADV().fit(data), products)
    yield (
        "Step-by-step fit: dense d = 64, 10 actions, H = 20, 1M steps",
        show(ours),
        f"its matrix products: {show(floor)} ({ours / floor:.2g}×)",
    )


def pooled(_):
    data = TASKS["cartpole"].log(0)
    agent = ol.AdaptivePEVI(pool_steps=True, caution="balanced").fit(data)
    matrix = np.random.default_rng(0).random((data.n_steps + data.n_episodes, agent.features_.dimension // 2))
    ours, floor = medians(lambda: agent.fit(data), lambda: [matrix @ matrix[0] for _ in range(500)])
    yield (
        "Pooled fit, fixed settings: CartPole, 200 features, H = 500",
        show(ours),
        f"500 matrix-vector products: {show(floor)} ({ours / floor:.2g}×)",
    )


def adaptive(peers):
    for name, methods in (("cartpole", ("CQL, tuned",)), ("sepsis", ("CQL, tuned",))):
        task, agent = TASKS[name], ol.AdaptivePEVI()
        data = task.log(0)
        (ours,) = medians(lambda agent=agent, data=data: agent.fit(data), repeats=3)
        runs = {method: run_peer(peers, method, task, data, 0, 10_000) for method in methods if peers}
        beside = "; ".join(
            f"{method}: {show(own)} ({own / ours:.0f}×), return {score:.3g}" for method, (score, own) in runs.items()
        )
        yield (
            f"`AdaptivePEVI`: {task.title.split(',')[0]}",
            f"{show(ours)}, return {task.score(agent):.3g}",
            beside,
        )


def robots(_):
    for name in ("hopper-mixed", "cheetah-medium", "humanoid-medium"):
        title, saved = CONTROL[name].title, FOLDER / "robot.h5"
        (log := CONTROL[name].log(0)).save(path := FOLDER / f"{name}.h5")
        seconds, megabytes = in_new_process(f"ol.AdaptivePEVI().fit(r'{path}').save(r'{saved}')")
        agent, states = ol.load_agent(saved), log.observations[:2000]
        (acting,) = medians(lambda agent=agent, states=states: [agent.act(state) for state in states])
        yield f"`AdaptivePEVI`: {title}", f"{show(seconds)}, {megabytes:.0f} MB; `act` {show(acting / 2000)}", ""


def files(_):
    import minari

    os.environ["MINARI_DATASETS_PATH"] = str(FOLDER / "minari")
    env, path = gym.make("CartPole-v1"), FOLDER / "cartpole.h5"

    def loop(env):
        env.action_space.seed(0)
        for episode in range(1000):
            env.reset(seed=None if episode else 0)
            while not any(env.step(env.action_space.sample())[2:4]):
                pass

    def with_minari():
        collector = minari.DataCollector(gym.make("CartPole-v1"))
        loop(collector)
        collector.create_dataset("cartpole-v0")

    ours, bare = medians(lambda: ol.collect(env, 1000, seed=0, path=path), lambda: loop(env), repeats=9)
    (theirs,) = medians(with_minari, repeats=1)
    yield (
        "Collecting 1,000 CartPole episodes to disk",
        show(ours),
        f"the bare loop: {show(bare)} ({ours / bare:.2f}×); Minari: {show(theirs)}",
    )
    ours, theirs = medians(
        lambda: ol.load_dataset(path), lambda: list(minari.load_dataset("cartpole-v0").iterate_episodes())
    )
    yield "Loading them", show(ours), f"Minari: {show(theirs)} ({theirs / ours:.0f}×)"


def acting(_):
    data = ol.collect(gym.make("CartPole-v1"), 1000, seed=0, horizon=20)
    states = data.observations[:2000]
    dense = ol.collect(gym.make("offline_linrl/ContinuousLinear-v0", dimension=200), 1000, seed=0)
    points = dense.observations["state"][:2000]
    cases = {
        "`AdaptivePEVI`, CartPole, 200 Fourier features": (
            ol.AdaptivePEVI(features=ol.features.RandomFourier(200)).fit(data),
            states,
        ),
        "`LinPEVIADVPlus`, dense d = 200, 5 actions": (ol.LinPEVIADVPlus().fit(dense), points),
        "`AdaptivePEVI`, the same": (ol.AdaptivePEVI().fit(dense), points),
    }
    for name, (agent, own) in cases.items():
        one, many = medians(
            lambda a=agent, own=own: [a.act(x, step=0) for x in own], lambda a=agent, own=own: a.act_batch(own, step=0)
        )
        yield f"`act`: {name}", f"{show(one / 2000)}; {show(many / 2000)} in a batch", ""


def games(_):
    from quantecon.optimize import minmax

    payoffs = np.random.default_rng(0).random((100_000, 5, 5))
    ours, quantecon, sample = medians(
        lambda: ol.solve_matrix_games(payoffs),
        lambda: list(map(minmax, payoffs)),
        lambda: list(map(by_linprog, payoffs[:200])),
    )
    _, x, y = ol.solve_matrix_games(payoffs)
    gap = (np.einsum("nab,nb->na", payoffs, y).max(axis=1) - np.einsum("na,nab->nb", x, payoffs).min(axis=1)).max()
    beside = f"`linprog`, from a sample: {500 * sample / ours:,.0f}×; QuantEcon: {quantecon / ours:.0f}×"
    yield "100,000 random 5×5 matrix games", f"{show(ours)}, largest gap {gap:.0e}", beside
    compiling = in_new_process("ol.solve_matrix_games([[[0, 1], [1, 0]]])", NUMBA_CACHE_DIR=str(FOLDER / "numba"))[0]
    yield "Its first compile", show(compiling), ""
    data = ol.collect(pettingzoo.make("parallel", "offline_linrl/ContinuousLinearGame-v0"), 20_000, seed=0)
    (ours,) = medians(lambda: ol.LinPMVIADVPlus().fit(data))
    theirs = ours + sample / 200 * 2 * 1.5 * (data.n_steps - data.n_episodes)  # Two sides; D′ is solved twice, D once.
    yield (
        "`LinPMVIADVPlus`: continuous states, 5×5 actions, 100,000 steps",
        show(ours),
        f"with `linprog`, from a sample: {show(theirs)} ({theirs / ours:,.0f}×)",
    )


def logs(_):
    import pandas as pd

    rng, n = np.random.default_rng(0), 10**6
    columns = {
        "episode": np.arange(n) // 20,
        "step": np.arange(n) % 20,
        "x": rng.normal(size=n),
        "y": rng.normal(size=n),
    }
    columns |= {
        "age": rng.integers(18, 90, n),
        "ward": rng.choice(list("abc"), n),
        "action": rng.choice(["wait", "treat"], n),
    }
    pd.DataFrame({**columns, "reward": rng.random(n)}).to_csv(FOLDER / "log.csv", index=False)
    seconds, megabytes = np.median(
        [in_new_process(f"ol.read_log(r'{FOLDER}/log.csv').save(r'{FOLDER}/log.h5')") for _ in range(3)], axis=0
    )
    yield "Importing a CSV of 1M rows and 8 columns", f"{show(seconds)}, {megabytes:.0f} MB", ""


def shapes(_):
    for title, (make, command) in SHAPES.items():
        make().to_csv(path := FOLDER / "shape.csv", index=False)
        arguments = [command, str(path), "-o", str(FOLDER / "shape.h5"), "--force"]
        code = "import contextlib, io; from offline_linrl.cli import main\n"
        seconds, megabytes = in_new_process(
            f"{code}with contextlib.suppress(SystemExit), contextlib.redirect_stdout(io.StringIO()): main({arguments})"
        )
        (FOLDER / "shape.h5").unlink()
        yield f"`{command}` from CSV: {title}", f"{show(seconds)}, {megabytes:.0f} MB", ""


def tables(_):
    for name in ("retention", "maintenance"):
        task = TABLES[name]
        log, frame = task.log(0), task.frame(0)
        ours, theirs = medians(
            partial(ol.AdaptivePEVI().fit, log),
            partial(boosted_q_iteration, frame, task.horizon, task.n_actions),
            repeats=3,
        )
        yield f"`AdaptivePEVI`: {name}", show(ours), f"boosted-tree Q iteration: {show(theirs)}"


def growth(_):
    logs = [ol.read_log(walk(episodes, 20)) for episodes in (2500, 25_000)]
    past = partial(ol.AdaptivePEVI(pool_steps=True).fit, memory_limit="16MB")
    works = {"`fit`": ol.AdaptivePEVI().fit, "`improve`": ol.improve, "A pooled `fit` past memory": past}
    for title, work in works.items():
        few, many = medians(*(partial(work, log) for log in logs), repeats=1)
        yield (
            f"{title}: 500,000 rows, 4 columns, 20 steps",
            show(many),
            f"a tenth of them: {show(few)} ({many / few:.1f}×)",
        )


def scale(_):
    make = "gym.make('offline_linrl/ContinuousLinear-v0', horizon=20)"
    small, large = (FOLDER / f"{name}.h5" for name in ("small", "large"))
    collected = [
        in_new_process(f"ol.collect({make}, {n}, seed=0, path=r'{path}')")
        for n, path in ((250_000, small), (2_500_000, large))
    ]
    yield (
        "Collecting 50M continuous-state steps to disk",
        f"{show(collected[1][0])}, {collected[1][1]:.0f} MB",
        f"5M steps: {collected[0][1]:.0f} MB",
    )
    for kind, repeats in (("LinPEVIADV", 3), ("LinPEVIADVPlus", 1)):
        few, many = (
            np.median([in_new_process(f"ol.{kind}().fit(r'{path}')") for _ in range(repeats)], axis=0)
            for path in (small, large)
        )
        beside = f"5M steps: {show(few[0])} ({many[0] / few[0]:.1f}×)"
        yield (f"Fitting `{kind}` on that file", f"{show(many[0])}, {many[1]:.0f} MB", beside)


BENCHMARKS = {
    own.__name__: own
    for own in (basics, dense, pooled, adaptive, robots, files, acting, games, logs, shapes, tables, growth, scale)
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", default=list(BENCHMARKS))
    parser.add_argument("--peers", help="the Python of an environment with d3rlpy")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    print("| Work | offline-linrl | Beside |\n|---|---|---|")
    try:
        for name in arguments.names:
            for cells in BENCHMARKS[name](arguments.peers):
                print("|", " | ".join(cells), "|", flush=True)
    finally:
        shutil.rmtree(FOLDER)


if __name__ == "__main__":
    main()
