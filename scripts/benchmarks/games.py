"""The games of the quality benchmark. Prints their table: exact duality gaps, with returns scaled to [−1, 1].

python -m scripts.benchmarks.games [GAME ...] [--verdicts]

With --verdicts, it prints how often the answers of `improve` are right instead.
"""

import argparse
import itertools
import os
import warnings
from concurrent.futures import ProcessPoolExecutor

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # One process a core.

import numpy as np

import offline_linrl as ol
from scripts.tasks.games.tabular import GAMES, RPS, log, matrix, world

SIZES = 200, 2000, 20_000


def run(name, skilled, episodes, seed):
    warnings.simplefilter("ignore")
    data = log(name, skilled, episodes, seed)
    return [
        ol.duality_gap(kind().fit(data), world(name)[0]) / GAMES[name][1]
        for kind in (ol.AdaptivePMVI, ol.BehaviorCloning)
    ]


VERDICTS = {  # The game, the logged strategies, and the episodes.
    "Rock-paper-scissors, biased": (lambda: matrix(RPS), ([0.5, 0.3, 0.2], [0.2, 0.5, 0.3]), 2000),
    "Rock-paper-scissors, at equilibrium": (lambda: matrix(RPS), ([1 / 3] * 3,) * 2, 1000),
    "No action matters, noisy": (lambda: matrix(np.zeros((5, 5)), 1.0), ([0.6, 0.1, 0.1, 0.1, 0.1],) * 2, 1000),
    "A rare reply punishes the tempting row": (
        lambda: matrix([[0, 0], [0.5, -0.2]], 1.0),
        ([0.9, 0.1], [0.97, 0.03]),
        1000,
    ),
    **{
        f"{name}, skilled": (name, None, size)
        for name, size in (("Blotto", 2000), ("Patrol", 2000), ("RandomLinearGame", 5000))
    },
}


def verdict(case, seed):
    """For each of the three answers: whether it is yes, whether falsely, and whether its bound held."""
    warnings.simplefilter("ignore")
    source, strategies, episodes = VERDICTS[case]
    env, logged = world(source) if strategies is None else (source(), None)
    logged = logged or dict(zip(env.possible_agents, map(ol.policies.Table, strategies), strict=True))
    name, sign = env.possible_agents[seed % 2], 1 - 2 * (seed % 2)
    result = ol.improve(ol.collect(env, episodes, policy=logged, seed=seed), side=name)
    gains = [ol.exploitability(logged, env)[name] - ol.exploitability(result.agent, env)[name]]
    for agent in (result.agent, result.exploiter):
        gains.append(sign * (ol.exact_value(logged | {name: agent.player(name)}, env) - ol.exact_value(logged, env)))
    answers = result.harder_to_exploit, result.earns_more, result.exploiter_earns_more
    return [
        (own.shown, own.shown and gain <= 1e-9, own.gain.lower <= gain + 1e-9)
        for own, gain in zip(answers, gains, strict=True)
    ]


def verdicts(pool, runs):
    print("| Game, log, episodes | Harder to exploit | Earns more | The exploiter earns more |\n" + "|---" * 4 + "|")
    for case, (_, _, episodes) in VERDICTS.items():
        shares = np.mean(list(pool.map(verdict, [case] * runs, range(runs))), axis=0)
        print(
            f"| {case}, {episodes:,} |",
            " | ".join("{:.0%} / {:.0%} / {:.0%}".format(*own) for own in shares),
            "|",
            flush=True,
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("games", nargs="*", default=GAMES)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--verdicts", action="store_true")
    arguments = parser.parse_args()
    if arguments.verdicts:
        with ProcessPoolExecutor() as pool:
            return verdicts(pool, 100)
    print("| Game, log |", " | ".join(f"{size:,} episodes" for size in SIZES), "|\n" + "|---" * (len(SIZES) + 1) + "|")
    with ProcessPoolExecutor() as pool:
        for name, skilled in itertools.product(arguments.games, (True, False)):
            runs = [[pool.submit(run, name, skilled, size, seed) for seed in range(arguments.seeds)] for size in SIZES]
            cells = ["**{:.2f}** / {:.2f}".format(*np.mean([own.result() for own in each], axis=0)) for each in runs]
            print(f"| {name}, {'skilled' if skilled else 'uniform'} |", " | ".join(cells), "|", flush=True)


if __name__ == "__main__":
    main()
