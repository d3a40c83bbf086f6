"""The games of the quality benchmark. Prints their table: exact duality gaps, with returns scaled to [−1, 1].

python scripts/games.py [GAME ...] [--verdicts]

With --verdicts, it prints how often the answers of `improve` are right instead.
"""

import argparse
import itertools
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # One process a core.

import numpy as np

import offline_linrl as ol
from offline_linrl.envs._game_task import as_task
from offline_linrl.envs._linear_game import ModelGame
from offline_linrl.envs._loading import make_env
from offline_linrl.envs._tabular_model import TabularModel
from offline_linrl.evaluation._exact.planner import Planner
from offline_linrl.solvers._planning import solve_games

SIZES = 200, 2000, 20_000


def tabular(start, shape, horizon, move, legal=None):
    """A game from its rules: `move(state, a, b)` lists (chance, next state or None at the end, reward)."""
    states, number, outcomes = [start], {start: 0}, []
    for state in states:
        masks, own = legal(state) if legal else [np.ones(n) for n in shape], {}
        for a, b in itertools.product(*map(range, shape)):
            listed = move(state, a, b) if masks[0][a] and masks[1][b] else [(1.0, None, 0.0)]
            for _, after, _ in listed:
                if after is not None and number.setdefault(after, len(states)) == len(states):
                    states.append(after)
            own[a, b] = [(chance, number.get(after, 0), reward, after is None) for chance, after, reward in listed]
        outcomes.append(own)
    model = TabularModel(outcomes, np.arange(len(states)) == 0, shape, legal and (lambda index: legal(states[index])))
    return ModelGame(model, horizon, None, None, None)


def blotto(coins=6, fields=3):
    splits = np.array([own for own in itertools.product(range(coins + 1), repeat=fields) if sum(own) == coins])
    return tabular(
        0, (len(splits),) * 2, 1, lambda _, a, b: [(1.0, None, np.sign(np.sign(splits[a] - splits[b]).sum()))]
    )


def goofspiel(cards=4):
    """Both bid a card from their hand for each prize, in a random order. Whoever has more points at the end wins."""

    def move(state, a, b):
        first, second, prizes, shown, lead = state
        lead, left = lead + (shown + 1) * np.sign(a - b), prizes - {shown}
        if not left:
            return [(1.0, None, np.sign(lead))]
        return [(1 / len(left), (first - {a}, second - {b}, left, prize, lead), 0.0) for prize in left]

    hand = frozenset(range(cards))
    return tabular(
        (hand, hand, hand, 1, 0),
        (cards, cards),
        cards,
        move,
        lambda s: [np.isin(range(cards), list(own)) for own in s[:2]],
    )


def oshi_zumo(coins=8, reach=2, most=4):
    """Both bid coins to push a wrestler, who counts for whoever has pushed him further when the coins run out."""

    def move(state, a, b):
        first, second, place = max(state[0] - a - 1, 0), max(state[1] - b - 1, 0), state[2]
        place += np.sign((a + 1) * (state[0] > 0) - (b + 1) * (state[1] > 0))
        over = abs(place) > reach or not (first or second)
        return [(1.0, None, np.sign(place))] if over else [(1.0, (first, second, place), 0.0)]

    return tabular(
        (coins, coins, 0), (most, most), coins, move, lambda s: [np.arange(most) < max(own, 1) for own in s[:2]]
    )


def patrol():
    original = as_task(make_env(str(Path(__file__).parents[1] / "envs/patrol.py"), {}))
    original.model.masks = None
    return ModelGame(original.model, original.horizon(), original.features, None, None)


GAMES = {  # Each with half the width of its range of returns.
    "Soccer": (lambda: make_env("offline_linrl/Soccer-v0", {}), 1),
    "Blotto": (blotto, 1),
    "Patrol": (patrol, 2.9),
    "RandomLinearGame": (lambda: make_env("offline_linrl/RandomLinearGame-v0", {}), 2.5),
    "Goofspiel": (goofspiel, 1),
    "Oshi-Zumo": (oshi_zumo, 1),
}


@cache
def world(name):
    """The game, and its equilibrium with 0.3 of noise."""
    env, tables = GAMES[name][0](), []
    planner = Planner(None, env, None, 1.0)

    def backup(step, q):
        values, strategies = solve_games(q, planner.states.masks, planner.spaces)
        tables.insert(0, strategies)
        return values

    planner.values(backup)
    sides = (ol.policies.Table(np.array(own)) for own in zip(*tables, strict=True))
    return env, {
        name: ol.policies.EpsilonGreedy(own, 0.3) for name, own in zip(env.possible_agents, sides, strict=True)
    }


def log(name, skilled, episodes, seed):
    env, equilibrium = world(name)
    return ol.collect(env, episodes, policy=equilibrium if skilled else ol.policies.Uniform(), seed=seed)


def run(name, skilled, episodes, seed):
    warnings.simplefilter("ignore")
    data = log(name, skilled, episodes, seed)
    return [
        ol.duality_gap(kind().fit(data), world(name)[0]) / GAMES[name][1]
        for kind in (ol.AdaptivePMVI, ol.BehaviorCloning)
    ]


def matrix(payoffs, noise=0.0):
    outcomes = [(0.5, None, -noise), (0.5, None, noise)]
    return tabular(0, np.shape(payoffs), 1, lambda _, a, b: [(p, None, payoffs[a][b] + e) for p, _, e in outcomes])


RPS = [[0, -1, 1], [1, 0, -1], [-1, 1, 0]]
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
