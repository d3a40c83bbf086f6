"""Zero-sum games that are small enough to solve exactly, and their logs."""

import itertools
from functools import cache
from pathlib import Path

import numpy as np

import offline_linrl as ol
from offline_linrl.envs._game_task import as_task
from offline_linrl.envs._linear_game import ModelGame
from offline_linrl.envs._loading import make_env
from offline_linrl.envs._tabular_model import TabularModel
from offline_linrl.evaluation._exact.planner import Planner
from offline_linrl.solvers._planning import solve_games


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
    original = as_task(make_env(str(Path(__file__).parents[3] / "envs/patrol.py"), {}))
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


def matrix(payoffs, noise=0.0):
    outcomes = [(0.5, None, -noise), (0.5, None, noise)]
    return tabular(0, np.shape(payoffs), 1, lambda _, a, b: [(p, None, payoffs[a][b] + e) for p, _, e in outcomes])


RPS = [[0, -1, 1], [1, 0, -1], [-1, 1, 0]]
