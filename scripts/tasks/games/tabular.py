"""Zero-sum games that are small enough to solve exactly, and their logs."""

import itertools
from collections.abc import Callable, Hashable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

import offline_linrl as ol
from offline_linrl.envs._game_task import as_task
from offline_linrl.envs._linear_game import ModelGame
from offline_linrl.envs._loading import make_env
from offline_linrl.envs._tabular_model import TabularModel
from offline_linrl.evaluation._exact.planner import Planner
from offline_linrl.solvers._planning import solve_games
from scripts import ROOT


class Outcome(NamedTuple):
    """One way in which a pair of actions may turn out."""

    chance: float
    next_state: Hashable | None  # None ends the game.
    reward: float  # To the first player.


def ending(reward: float) -> list[Outcome]:
    return [Outcome(1.0, None, reward)]


def tabular(
    start: Hashable,
    shape: tuple[int, int],
    horizon: int,
    move: Callable[[Any, int, int], list[Outcome]],
    legal: Callable[[Any], list[np.ndarray]] | None = None,
) -> ModelGame:
    """A game from its rules: `move(state, a, b)` lists the outcomes, and `legal(state)` gives both players' masks."""
    states = [start]
    numbers = {start: 0}
    table = []
    for state in states:  # The list grows as states are reached.
        legal_a, legal_b = legal(state) if legal else map(np.ones, shape)
        by_actions = {}
        for a, b in np.ndindex(shape):
            outcomes = move(state, a, b) if legal_a[a] and legal_b[b] else ending(0.0)
            by_actions[a, b] = []
            for chance, next_state, reward in outcomes:
                ends = next_state is None
                if not ends and next_state not in numbers:
                    numbers[next_state] = len(states)
                    states.append(next_state)
                by_actions[a, b].append((chance, 0 if ends else numbers[next_state], reward, ends))
        table.append(by_actions)
    masks = None if legal is None else lambda number: legal(states[number])
    model = TabularModel(table, np.arange(len(states)) == 0, shape, masks)
    return ModelGame(model, horizon, None, None, None)


def matrix(payoffs: Any, noise: float = 0.0) -> ModelGame:
    """A game of one move, whose payoff is off by `noise` up or down."""

    def move(state: int, a: int, b: int) -> list[Outcome]:
        return [Outcome(0.5, None, payoffs[a][b] + error) for error in (-noise, noise)]

    return tabular(0, np.shape(payoffs), 1, move)


RPS = [[0, -1, 1], [1, 0, -1], [-1, 1, 0]]  # Rock-paper-scissors.


def blotto(coins: int = 6, fields: int = 3) -> ModelGame:
    """Both split their coins over the fields. Whoever has more coins on more fields wins."""
    splits = np.array([split for split in itertools.product(range(coins + 1), repeat=fields) if sum(split) == coins])

    def move(state: int, a: int, b: int) -> list[Outcome]:
        lead = np.sign(splits[a] - splits[b]).sum()
        return ending(np.sign(lead))

    return tabular(0, (len(splits), len(splits)), 1, move)


class GoofspielState(NamedTuple):
    hand_a: frozenset[int]
    hand_b: frozenset[int]
    prizes: frozenset[int]  # Those not yet won. Prize k is worth k + 1 points.
    shown: int  # The prize to bid for.
    lead: int  # The first player's, in points.


def goofspiel(cards: int = 4) -> ModelGame:
    """Both bid a card from their hand for each prize, in a random order. Whoever has more points at the end wins."""

    def move(state: GoofspielState, a: int, b: int) -> list[Outcome]:
        lead = state.lead + (state.shown + 1) * np.sign(a - b)
        prizes = state.prizes - {state.shown}
        if not prizes:
            return ending(np.sign(lead))
        hands = state.hand_a - {a}, state.hand_b - {b}
        return [Outcome(1 / len(prizes), GoofspielState(*hands, prizes, shown, lead), 0.0) for shown in prizes]

    def legal(state: GoofspielState) -> list[np.ndarray]:
        return [np.isin(range(cards), list(hand)) for hand in (state.hand_a, state.hand_b)]

    deck = frozenset(range(cards))
    return tabular(GoofspielState(deck, deck, deck, shown=1, lead=0), (cards, cards), cards, move, legal)


class OshiZumoState(NamedTuple):
    coins_a: int
    coins_b: int
    place: int  # The wrestler's. The first player pushes it up.


def oshi_zumo(coins: int = 8, reach: int = 2, highest_bid: int = 4) -> ModelGame:
    """Both bid coins to push a wrestler, who counts for whoever has pushed him further when the coins run out."""

    def move(state: OshiZumoState, a: int, b: int) -> list[Outcome]:
        bid_a, bid_b = min(a + 1, state.coins_a), min(b + 1, state.coins_b)
        after = OshiZumoState(state.coins_a - bid_a, state.coins_b - bid_b, state.place + np.sign(bid_a - bid_b))
        if abs(after.place) > reach or after.coins_a == after.coins_b == 0:
            return ending(np.sign(after.place))
        return [Outcome(1.0, after, 0.0)]

    def legal(state: OshiZumoState) -> list[np.ndarray]:
        return [np.arange(highest_bid) < max(purse, 1) for purse in (state.coins_a, state.coins_b)]

    return tabular(OshiZumoState(coins, coins, place=0), (highest_bid, highest_bid), coins, move, legal)


def patrol() -> ModelGame:
    """The example in envs/patrol.py, sampled from its model and without its masks."""
    original = as_task(make_env(str(ROOT / "envs/patrol.py"), {}))
    original.model.masks = None
    return ModelGame(original.model, original.horizon(), original.features, None, None)


class Game(NamedTuple):
    make: Callable[[], Any]
    half_range: float = 1.0  # Half the width of its range of returns.


GAMES = {
    "Soccer": Game(lambda: make_env("offline_linrl/Soccer-v0", {})),
    "Blotto": Game(blotto),
    "Patrol": Game(patrol, half_range=2.9),
    "RandomLinearGame": Game(lambda: make_env("offline_linrl/RandomLinearGame-v0", {}), half_range=2.5),
    "Goofspiel": Game(goofspiel),
    "Oshi-Zumo": Game(oshi_zumo),
}


@cache
def environment(name: str) -> Any:
    return GAMES[name].make()


@cache
def skilled_players(name: str) -> dict[str, Any]:
    """Each player's equilibrium strategy, with 0.3 of uniform noise."""
    env = environment(name)
    planner = Planner(None, env, None, 1.0)
    strategies_by_step = []

    def backup(step: int, q: np.ndarray) -> np.ndarray:
        values, strategies = solve_games(q, planner.states.masks, planner.spaces)
        strategies_by_step.insert(0, strategies)
        return values

    planner.values(backup)
    strategies_by_player = zip(*strategies_by_step, strict=True)
    return {
        player: ol.policies.EpsilonGreedy(ol.policies.Table(np.array(strategies)), 0.3)
        for player, strategies in zip(env.possible_agents, strategies_by_player, strict=True)
    }


def log(name: str, skilled: bool, episodes: int, seed: int) -> ol.Dataset:
    """A log of skilled players, or of uniform ones."""
    policy = skilled_players(name) if skilled else ol.policies.Uniform()
    return ol.collect(environment(name), episodes, policy=policy, seed=seed)
