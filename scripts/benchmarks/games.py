"""Agents and verdicts in games that can be solved exactly. Prints the tables under "Games" in docs/benchmarks.md.

python -m scripts.benchmarks.games [GAME ...]    exact duality gaps, with returns scaled to [−1, 1]
python -m scripts.benchmarks.games --verdicts    how often the answers of `improve` are right
"""

import itertools
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np

import offline_linrl as ol
from scripts.common.claims import Claim, checked, claim_cells
from scripts.common.console import parser_for, print_header, print_row
from scripts.common.processes import one_core_pool
from scripts.tasks.games.tabular import GAMES, RPS, environment, log, matrix, skilled_players

LOG_SIZES = 200, 2000, 20_000
VERDICT_RUNS = 100


def duality_gaps(name: str, skilled: bool, episodes: int, seed: int) -> list[float]:
    """The scaled gaps of `AdaptivePMVI` and of cloning, on one log."""
    data = log(name, skilled, episodes, seed)
    agents = ol.AdaptivePMVI().fit(data), ol.BehaviorCloning().fit(data)
    return [ol.duality_gap(agent, environment(name)) / GAMES[name].half_range for agent in agents]


def print_gaps(pool: Executor, names: list[str], seeds: range) -> None:
    print_header("Game, log", *(f"{size:,} episodes" for size in LOG_SIZES))
    for name, skilled in itertools.product(names, (True, False)):
        runs_by_size = [pool.map(partial(duality_gaps, name, skilled, size), seeds) for size in LOG_SIZES]
        means = [np.mean(list(runs), axis=0) for runs in runs_by_size]
        cells = [f"**{agent:.2f}** / {cloning:.2f}" for agent, cloning in means]
        print_row(f"{name}, {'skilled' if skilled else 'uniform'}", *cells)


class VerdictCase(NamedTuple):
    make: Callable[[], tuple[Any, dict[str, Any]]]  # Gives the game, and each player's behavior policy.
    episodes: int


def matrix_case(
    payoffs: Any, rows: list[float], columns: list[float], episodes: int, noise: float = 0.0
) -> VerdictCase:
    """A matrix game, logged with these probabilities of its rows and of its columns."""

    def make() -> tuple[Any, dict[str, Any]]:
        env = matrix(payoffs, noise)
        return env, dict(zip(env.possible_agents, map(ol.policies.Table, (rows, columns)), strict=True))

    return VerdictCase(make, episodes)


def skilled_case(name: str, episodes: int) -> VerdictCase:
    return VerdictCase(lambda: (environment(name), skilled_players(name)), episodes)


_EVEN = [1 / 3, 1 / 3, 1 / 3]
_LEANING = [0.6, 0.1, 0.1, 0.1, 0.1]
VERDICTS = {
    "Rock-paper-scissors, biased": matrix_case(RPS, [0.5, 0.3, 0.2], [0.2, 0.5, 0.3], 2000),
    "Rock-paper-scissors, at equilibrium": matrix_case(RPS, _EVEN, _EVEN, 1000),
    "No action matters, noisy": matrix_case(np.zeros((5, 5)), _LEANING, _LEANING, 1000, noise=1.0),
    "A rare reply punishes the tempting row": matrix_case(
        [[0, 0], [0.5, -0.2]], [0.9, 0.1], [0.97, 0.03], 1000, noise=1.0
    ),
    "Blotto, skilled": skilled_case("Blotto", 2000),
    "Patrol, skilled": skilled_case("Patrol", 2000),
    "RandomLinearGame, skilled": skilled_case("RandomLinearGame", 5000),
}


def verdict_claims(title: str, seed: int) -> list[Claim]:
    """How the three answers of one verdict fared. The sides alternate with the seed."""
    case = VERDICTS[title]
    env, behavior = case.make()
    side = env.possible_agents[seed % 2]
    sign = 1 if seed % 2 == 0 else -1
    result = ol.improve(ol.collect(env, case.episodes, policy=behavior, seed=seed), side=side)

    def extra_earnings(agent: Any) -> float:
        return sign * (ol.exact_value(behavior | {side: agent.player(side)}, env) - ol.exact_value(behavior, env))

    extra_safety = ol.exploitability(behavior, env)[side] - ol.exploitability(result.agent, env)[side]
    return [
        checked(result.harder_to_exploit, extra_safety),
        checked(result.earns_more, extra_earnings(result.agent)),
        checked(result.exploiter_earns_more, extra_earnings(result.exploiter)),
    ]


def print_verdicts(pool: Executor) -> None:
    print_header("Game, log, episodes", "Harder to exploit", "Earns more", "The exploiter earns more")
    for title, case in VERDICTS.items():
        runs = list(pool.map(partial(verdict_claims, title), range(VERDICT_RUNS)))
        print_row(f"{title}, {case.episodes:,}", *claim_cells(runs))


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("games", nargs="*", default=list(GAMES), help=", ".join(GAMES))
    parser.add_argument("--seeds", type=int, default=5, help="logs of each size")
    parser.add_argument("--verdicts", action="store_true")
    arguments = parser.parse_args()
    with one_core_pool() as pool:
        if arguments.verdicts:
            print_verdicts(pool)
        else:
            print_gaps(pool, arguments.games, range(arguments.seeds))


if __name__ == "__main__":
    main()
