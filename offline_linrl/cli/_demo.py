"""The whole job in one command."""

import tempfile
import time
import warnings
from pathlib import Path
from typing import Any

import gymnasium as gym
import pettingzoo

import offline_linrl as ol
from offline_linrl._display.terminal import print_json, say, table
from offline_linrl.cli import _options as options

_EPISODES = 5000


def _fitted(kind: Any, dataset: ol.Dataset, folder: Path, seed: int | None) -> tuple[Any, float]:
    """An agent that has been fitted, saved and loaded, and the seconds that its fit took."""
    start = time.perf_counter()
    agent = kind(seed=seed).fit(dataset)
    seconds = round(time.perf_counter() - start, 2)
    agent.save(folder / "agent.h5")
    return ol.load_agent(folder / "agent.h5"), seconds


def _single_agent_rows(folder: Path, seed: int | None) -> list[dict[str, Any]]:
    env = gym.make("offline_linrl/TwoState-v0", horizon=20)
    ol.collect(env, _EPISODES, seed=seed, path=folder / "run.h5")
    dataset = ol.load_dataset(folder / "run.h5")
    optimum = ol.optimal_value(env)

    def row(name: str, policy: Any, seconds: float | None) -> dict[str, Any]:
        played = ol.evaluate(policy, env, 1000, seed=None if seed is None else seed + 1)
        value = ol.exact_value(policy, env)
        scores = {"played": played.mean, "exact_value": value, "suboptimality": abs(optimum - value)}
        return {"policy": name, **{key: round(score, 2) for key, score in scores.items()}, "fit_seconds": seconds}

    kinds = (ol.BehaviorCloning, ol.PEVI, ol.LinPEVIADV, ol.LinPEVIADVPlus, ol.VAPVI, ol.LSVI, ol.AdaptivePEVI)
    rows = [
        row("behavior policy", None, None),
        *(row(kind.__name__, *_fitted(kind, dataset, folder, seed)) for kind in kinds),
    ]
    blank_row = dict.fromkeys(rows[0])
    return [*rows, blank_row | {"policy": "optimum", "exact_value": round(optimum, 2), "suboptimality": 0.0}]


def _game_rows(folder: Path, seed: int | None) -> list[dict[str, Any]]:
    env = pettingzoo.make("parallel", "offline_linrl/RandomLinearGame-v0")
    dataset = ol.collect(env, _EPISODES, seed=seed, path=folder / "game.h5")
    ol.nash_value(env)  # Compiles the solver, which would else be timed with the first fit.

    def row(name: str, policy: Any, seconds: float | None) -> dict[str, Any]:
        return {"strategies": name, "duality_gap": round(ol.duality_gap(policy, env), 3), "fit_seconds": seconds}

    kinds = (ol.PMVI, ol.LinPMVIADV, ol.LinPMVIADVPlus, ol.AdaptivePMVI)
    return [
        row("behavior policy", None, None),
        *(row(kind.__name__, *_fitted(kind, dataset, folder, seed)) for kind in kinds),
    ]


def demo(seed: options.Seed = 0, as_json: options.Json = False) -> None:
    """Run the whole job on two simulated tasks.

    It collects, stores, fits and evaluates on the paper's task and on a game, and leaves no files.
    """
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", ol.OfflineLinRLWarning)  # The table shows what the large radii cost.
        single = _single_agent_rows(Path(folder), seed)
        game = _game_rows(Path(folder), seed)
    if as_json:
        print_json({"single_agent": single, "game": game})
        return
    say(f"TwoState, the paper's task: {_EPISODES:,} simulated episodes of 20 steps, default settings.")
    say()
    table(single)
    say()
    say("Played is the mean return of 1,000 new episodes. Exact values come from the true model.")
    say("This task's transitions are deterministic, so the smaller the bonus, the better the agent.")
    say()
    say(f"A random zero-sum game: {_EPISODES:,} simulated episodes of 5 steps.")
    say()
    table(game)
    say()
    say("The duality gap is what best responses would gain against both sides. An equilibrium has 0.")
