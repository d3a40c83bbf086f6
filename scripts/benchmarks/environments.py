"""Other people's environments, through collect, fit, save, load, evaluate and improve. Prints a table of each group.

python -m scripts.benchmarks.environments [pettingzoo | openspiel | wrappers ...] [--only TEXT] [--runs N]

Each ends in a refusal, or in results that are checked: see `check_game` and `check_wrapper`. A failed check is printed
as WRONG, and sets the exit status. With --runs, it counts the claims of N verdicts on each game that OpenSpiel solves.

It needs "pettingzoo[classic]" and "gymnasium[other]". A wrapper for Atari or for other arrays is skipped without its
library.
"""

import argparse
import os
import sys
import tempfile
import textwrap
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # One process a core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("SDL_VIDEODRIVER", "dummy")

import gymnasium as gym
import numpy as np

import offline_linrl as ol
from scripts.tasks.environments.wrappers import WRAPPERS
from scripts.tasks.games.libraries import OPENSPIEL, PETTINGZOO, Solver, logged_strategies

SURE = 0.999  # The confidence of rollouts that stand in for a true value.
WARNINGS = {
    "features no longer fit": "features dropped",
    "behavior policy no longer fits": "behavior policy dropped",
    "Shimmy cut off": "Shimmy cuts games off",
    "Every reward": "every reward is 0",
}


class WrongError(Exception):
    """A check has failed."""


def require(condition, what):
    if not condition:
        raise WrongError(what)


def collected(make, episodes, **settings):
    """A log that its seed fixes and its file holds."""
    with tempfile.TemporaryDirectory() as folder:
        ol.collect(make(), episodes, seed=0, path=Path(folder, "log.h5"), **settings)
        log, stored = ol.collect(make(), episodes, seed=0, **settings), ol.load_dataset(Path(folder, "log.h5"))
        for column in ("observations", "actions", "rewards"):
            np.testing.assert_equal(getattr(stored, column), getattr(log, column))
    return log


def check_saving(agent, make, features=None):
    """The agent, once saved and loaded, earns the same."""
    with tempfile.TemporaryDirectory() as folder:
        agent.save(Path(folder, "agent.h5"))
        loaded = ol.load_agent(Path(folder, "agent.h5"), features)
    require(len({ol.evaluate(own, make(), 5, seed=1).mean for own in (agent, loaded)}) == 1, "loaded agent")


def played_gain(new, old, make, episodes, horizon):
    """The most that rollouts leave possible."""
    after, before = (ol.evaluate(own, make(), episodes, seed=2, horizon=horizon, confidence=SURE) for own in (new, old))
    return after.upper - before.lower


def check_game(case):
    """Each bound of the verdict lies below the true gain: OpenSpiel's where it can solve the game, else by rollouts."""
    env = case.make()
    logged = logged_strategies(env)
    log = collected(case.make, case.episodes, policy=logged, horizon=case.horizon)
    check_saving(ol.AdaptivePMVI(seed=0).fit(log), case.make)
    result, name = ol.improve(log, seed=0), log.players[0]
    require(result.hidden_information == case.hidden, "hidden information")
    require((log.actions.ndim == 2) == case.simultaneous, "order of the moves")
    if case.solvable:
        truth = Solver(env).gains(result.agent, logged, name)
        require(result.gain.lower <= truth.safety + 1e-9, "bound against a best reply")
        earnings = truth.earnings
    else:
        new = logged | {name: result.agent.player(name)}
        earnings = played_gain(new, logged, case.make, min(case.episodes, 300), log.horizon)
    require(result.earns_more.gain.lower <= earnings + 1e-9, "bound against the logged opponent")

    def told(answer, truth):
        claim = f"yes, by at least {answer.gain.lower:.2f}" if answer else "not shown"
        return claim + (f" (truly {truth:.2f})" if case.solvable else "")

    safety = "hidden information" if case.hidden else told(result.harder_to_exploit, case.solvable and truth.safety)
    return ["simultaneous" if case.simultaneous else "turns", safety, told(result.earns_more, earnings)]


def check_wrapper(case):
    """Features are kept just where the case says that they are right, and the verdict's bound holds in rollouts."""
    log = collected(case.make, case.episodes, policy=case.policy, horizon=case.horizon)
    require((log.features is not None) == case.keeps_features, "features")
    check_saving(ol.AdaptivePEVI(seed=0).fit(log), case.make, log.features)
    result = ol.improve(log, seed=0)
    gain = played_gain(result.agent, case.policy, case.make, case.episodes, log.horizon)
    require(result.gain.lower <= gain + 1e-9, "bound")
    return ["Better" if result.improves else "not shown"]


GROUPS = {"pettingzoo": (PETTINGZOO, check_game), "openspiel": (OPENSPIEL, check_game)}
GROUPS["wrappers"] = WRAPPERS, check_wrapper


def outcome(group, name):
    """The cells of a case's row; the last says how it ended."""
    cases, check = GROUPS[group]
    with warnings.catch_warnings(record=True) as heard:
        warnings.simplefilter("always")
        try:
            cells = check(cases[name])
        except ol.InputError as error:
            return [f"Refused: {textwrap.shorten(str(error).split('. ')[0].rstrip('.'), 130, placeholder=' …')}"]
        except (ImportError, gym.error.DependencyNotInstalled):
            return ["Skipped"]
        except Exception as error:
            return [f"WRONG: {type(error).__name__}: {error}"]
    said = [str(own.message) for own in heard if own.category is ol.OfflineLinRLWarning]
    short = {next((word for text, word in WARNINGS.items() if text in message), message) for message in said}
    return [*cells, ", ".join(sorted(short))]


def print_games(rows):
    print(
        "| Game | Games logged | Read as | Harder to exploit | Earns more | Warning or refusal |\n" + "|---" * 6 + "|"
    )
    for name, cells in rows:
        episodes = f"{(PETTINGZOO | OPENSPIEL)[name].episodes:,}" if len(cells) > 1 else ""
        print("|", " | ".join([name, episodes, *[""] * (4 - len(cells)), *cells]), "|", flush=True)


def print_wrappers(rows):
    alike = defaultdict(list)
    for name, cells in rows:
        alike[tuple(cells)].append(name)
    print("| Wrappers | Verdict | Warning or refusal |\n" + "|---" * 3 + "|")
    for cells, names in alike.items():
        print("|", " | ".join([", ".join(names), *[""] * (2 - len(cells)), *cells]), "|")


def claims(name, seed):
    """For both answers: whether it is yes, whether falsely, and whether its bound held. The sides alternate."""
    warnings.simplefilter("ignore")
    case = OPENSPIEL[name]
    env = case.make()
    logged, side = logged_strategies(env), env.possible_agents[seed % 2]
    result = ol.improve(ol.collect(env, case.episodes, policy=logged, seed=seed + 1), side=side)
    answers = zip(
        (result.harder_to_exploit, result.earns_more), Solver(env).gains(result.agent, logged, side), strict=True
    )
    return [(own.shown, own.shown and gain <= 1e-9, own.gain.lower <= gain + 1e-9) for own, gain in answers]


def print_claims(pool, names, runs):
    print("| Game | Harder to exploit | Earns more |\n" + "|---" * 3 + "|")
    for name in names:
        shares = np.mean(list(pool.map(claims, [name] * runs, range(runs))), axis=0)
        safety, earnings = ("{:.0%} / {:.0%} / {:.0%}".format(*own) for own in shares)
        print(f"| {name} | {'No claim' if OPENSPIEL[name].hidden else safety} | {earnings} |", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("groups", nargs="*", default=GROUPS)
    parser.add_argument("--only", default="", help="Only the cases with this in their name.")
    parser.add_argument("--runs", type=int)
    arguments, wrong = parser.parse_args(), False
    with ProcessPoolExecutor() as pool:
        if arguments.runs:
            names = [name for name, case in OPENSPIEL.items() if case.solvable and arguments.only in name]
            return print_claims(pool, names, arguments.runs)
        for group in arguments.groups:
            names = [name for name in GROUPS[group][0] if arguments.only in name]
            rows = list(zip(names, pool.map(outcome, [group] * len(names), names), strict=True))
            (print_wrappers if group == "wrappers" else print_games)(rows)
            wrong |= any(cells[-1].startswith("WRONG") for _, cells in rows)
            print()
    return wrong


if __name__ == "__main__":
    sys.exit(main())
