"""Other people's environments, through collect, fit, save, load, evaluate and improve. Prints a table of each group.

python -m scripts.benchmarks.environments [pettingzoo | openspiel | wrappers ...] [--only TEXT] [--runs N]

Each ends in a refusal, or in results that are checked: see `check_game` and `check_wrapper`. A failed check is printed
as WRONG, and sets the exit status. With --runs, it counts the claims of N verdicts on each game that OpenSpiel solves.

It needs "pettingzoo[classic]" and "gymnasium[other]". A wrapper for Atari or for other arrays is skipped without its
library.
"""

import os
import sys
import tempfile
import textwrap
import warnings
from collections import defaultdict
from collections.abc import Callable
from concurrent.futures import Executor
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np

import offline_linrl as ol
from scripts.common.claims import ROUNDING, Claim, checked, claim_cells
from scripts.common.console import parser_for, print_header, print_row
from scripts.common.processes import one_core_pool
from scripts.tasks.environments.wrappers import WRAPPERS, Case
from scripts.tasks.games.libraries import OPENSPIEL, PETTINGZOO, Game, behavior_strategies
from scripts.tasks.games.spiel_solver import Solver

SURE = 0.999  # The confidence of rollouts that stand in for a true value.
SHORT_WARNINGS = {  # Words in a warning, and what a table says for it.
    "features no longer fit": "features dropped",
    "behavior policy no longer fits": "behavior policy dropped",
    "Shimmy cut off": "Shimmy cuts games off",
    "Every reward": "every reward is 0",
}


class WrongError(Exception):
    """A check has failed."""


def require(condition: bool, what: str) -> None:
    if not condition:
        raise WrongError(what)


def checked_log(make: Callable, episodes: int, **settings: Any) -> ol.Dataset:
    """Collect a log twice, to check that its seed fixes it and that its file holds it."""
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "log.h5")
        ol.collect(make(), episodes, seed=0, path=path, **settings)
        log = ol.collect(make(), episodes, seed=0, **settings)
        stored = ol.load_dataset(path)
        for column in ("observations", "actions", "rewards"):
            np.testing.assert_equal(getattr(stored, column), getattr(log, column))
    return log


def check_saving(agent: Any, make: Callable, features: Any = None) -> None:
    """Check that the agent, once saved and loaded, earns the same."""
    with tempfile.TemporaryDirectory() as folder:
        agent.save(Path(folder, "agent.h5"))
        loaded = ol.load_agent(Path(folder, "agent.h5"), features)
    before, after = (ol.evaluate(policy, make(), 5, seed=1).mean for policy in (agent, loaded))
    require(before == after, "loaded agent")


def largest_plausible_gain(new: Any, old: Any, make: Callable, episodes: int, horizon: int) -> float:
    """The largest gain of the new policy over the old that rollouts leave possible."""
    new_value, old_value = (
        ol.evaluate(policy, make(), episodes, seed=2, horizon=horizon, confidence=SURE) for policy in (new, old)
    )
    return new_value.upper - old_value.lower


def answer_cell(answer: Any, true_gain: float | None) -> str:
    claim = f"yes, by at least {answer.gain.lower:.2f}" if answer else "not shown"
    return claim if true_gain is None else f"{claim} (truly {true_gain:.2f})"


def check_game(game: Game) -> list[str]:
    """Check that each bound of the verdict lies below the true gain, and return the cells of the game's row.

    The true gain is OpenSpiel's where it can solve the game. Else rollouts stand in for it.
    """
    env = game.make()
    behavior = behavior_strategies(env)
    log = checked_log(game.make, game.episodes, policy=behavior, horizon=game.horizon)
    check_saving(ol.AdaptivePMVI(seed=0).fit(log), game.make)
    result = ol.improve(log, seed=0)
    require(result.hidden_information == game.hidden, "hidden information")
    require((log.actions.ndim == 2) == game.simultaneous, "order of the moves")
    side = log.players[0]
    if game.solvable:
        true_safety, true_earnings = Solver(env).gains(result.agent, behavior, side)
        require(result.gain.lower <= true_safety + ROUNDING, "bound against a best reply")
        most_earnings = true_earnings
    else:
        true_safety = true_earnings = None
        with_agent = behavior | {side: result.agent.player(side)}
        most_earnings = largest_plausible_gain(with_agent, behavior, game.make, min(game.episodes, 300), log.horizon)
    require(result.earns_more.gain.lower <= most_earnings + ROUNDING, "bound against the logged opponent")
    return [
        "simultaneous" if game.simultaneous else "turns",
        "hidden information" if game.hidden else answer_cell(result.harder_to_exploit, true_safety),
        answer_cell(result.earns_more, true_earnings),
    ]


def check_wrapper(case: Case) -> list[str]:
    """Check that features are kept just where they are right and that the bound holds, and return the row's cell."""
    log = checked_log(case.make, case.episodes, horizon=case.horizon)
    require((log.features is not None) == case.keeps_features, "features")
    check_saving(ol.AdaptivePEVI(seed=0).fit(log), case.make, log.features)
    result = ol.improve(log, seed=0)
    most_gain = largest_plausible_gain(result.agent, None, case.make, case.episodes, log.horizon)
    require(result.gain.lower <= most_gain + ROUNDING, "bound")
    return ["Better" if result.improves else "not shown"]


class Outcome(NamedTuple):
    """How the check of one case ended."""

    remark: str  # Its warnings, or why it stopped.
    cells: tuple[str, ...] = ()  # Its results. There are none if it stopped.


def shortened(message: str) -> str:
    return next((short for words, short in SHORT_WARNINGS.items() if words in message), message)


def run_check(group_name: str, name: str) -> Outcome:
    group = GROUPS[group_name]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            cells = group.check(group.cases[name])
        except ol.InputError as error:
            first_sentence = str(error).split(". ")[0].rstrip(".")
            return Outcome(f"Refused: {textwrap.shorten(first_sentence, 130, placeholder=' …')}")
        except (ImportError, gym.error.DependencyNotInstalled):
            return Outcome("Skipped")
        except Exception as error:
            return Outcome(f"WRONG: {type(error).__name__}: {error}")
    messages = {shortened(str(warning.message)) for warning in caught if warning.category is ol.OfflineLinRLWarning}
    return Outcome(", ".join(sorted(messages)), tuple(cells))


def print_games(outcomes: dict[str, Outcome]) -> None:
    print_header("Game", "Games logged", "Read as", "Harder to exploit", "Earns more", "Warning or refusal")
    for name, outcome in outcomes.items():
        if outcome.cells:
            print_row(name, f"{(PETTINGZOO | OPENSPIEL)[name].episodes:,}", *outcome.cells, outcome.remark)
        else:
            print_row(name, "", "", "", "", outcome.remark)


def print_wrappers(outcomes: dict[str, Outcome]) -> None:
    """Wrappers with the same outcome share a row."""
    names_by_outcome = defaultdict(list)
    for name, outcome in outcomes.items():
        names_by_outcome[outcome].append(name)
    print_header("Wrappers", "Verdict", "Warning or refusal")
    for outcome, names in names_by_outcome.items():
        verdict = outcome.cells[0] if outcome.cells else ""
        print_row(", ".join(names), verdict, outcome.remark)


class Group(NamedTuple):
    cases: dict[str, Any]
    check: Callable[[Any], list[str]]
    print_table: Callable[[dict[str, Outcome]], None]


GROUPS = {
    "pettingzoo": Group(PETTINGZOO, check_game, print_games),
    "openspiel": Group(OPENSPIEL, check_game, print_games),
    "wrappers": Group(WRAPPERS, check_wrapper, print_wrappers),
}


def verdict_claims(name: str, seed: int) -> list[Claim]:
    """How the two answers of one verdict fared. The sides alternate with the seed."""
    game = OPENSPIEL[name]
    env = game.make()
    behavior = behavior_strategies(env)
    side = env.possible_agents[seed % 2]
    result = ol.improve(ol.collect(env, game.episodes, policy=behavior, seed=seed + 1), side=side)
    truth = Solver(env).gains(result.agent, behavior, side)
    return [checked(result.harder_to_exploit, truth.safety), checked(result.earns_more, truth.earnings)]


def print_claims(pool: Executor, names: list[str], runs: int) -> None:
    print_header("Game", "Harder to exploit", "Earns more")
    for name in names:
        safety, earnings = claim_cells(list(pool.map(partial(verdict_claims, name), range(runs))))
        print_row(name, "No claim" if OPENSPIEL[name].hidden else safety, earnings)


def main() -> int:
    parser = parser_for(__doc__)
    parser.add_argument("groups", nargs="*", default=list(GROUPS))
    parser.add_argument("--only", default="", help="only the cases with this in their name")
    parser.add_argument("--runs", type=int)
    arguments = parser.parse_args()
    os.environ.setdefault("SDL_VIDEODRIVER", "dummy")  # The wrappers that render open no window.
    status = 0
    with one_core_pool() as pool:
        if arguments.runs:
            names = [name for name, game in OPENSPIEL.items() if game.solvable and arguments.only in name]
            print_claims(pool, names, arguments.runs)
            return status
        for group_name in arguments.groups:
            group = GROUPS[group_name]
            names = [name for name in group.cases if arguments.only in name]
            outcomes = dict(zip(names, pool.map(partial(run_check, group_name), names), strict=True))
            group.print_table(outcomes)
            if any(outcome.remark.startswith("WRONG") for outcome in outcomes.values()):
                status = 1
    return status


if __name__ == "__main__":
    sys.exit(main())
