"""Simulated tasks whose actions are amounts. Prints their table of the quality benchmark.

python scripts/amounts.py [TASK ...] [--peers peers/bin/python]

It needs `pip install "gymnasium[box2d]"`. For --peers, see peers.py.
"""

import argparse
import time
import warnings
from typing import Any, NamedTuple

import gymnasium as gym
import numpy as np
from scipy.special import expit
from scipy.stats import norm
from simulated import Table, happens, normals

import offline_linrl as ol


class Amounts(Table):
    """The log adds normal noise to a rule of thumb."""

    noise, seeds = 1.0, 3
    options = {"continuous": True}  # noqa: RUF012

    def rule(self, state):
        raise NotImplementedError

    def draw(self, dice, state, step):
        z = dice.normal(size=len(state["_episode"]))
        return self.rule(state) + self.noise * z, norm.pdf(z) / self.noise


class Dosing(Amounts):
    title, horizon, episodes, noise = "Dosing, 1,000, by the level alone", 6, 1000, 1.2

    def reset(self, rng, n):
        return {
            "level": rng.normal(1, 0.2, n),
            "weight": rng.normal(75, 12, n),
            "gene": rng.random(n) < 0.3,
            **normals(rng, n, 7),
        }

    def rule(self, state):
        return 5.5 - 0.6 * state["level"]

    def step(self, rng, state, action, step):
        effect = 18.75 / state["weight"] * np.where(state["gene"], 1.7, 1.0)
        level = rng.normal(state["level"] / 2 + effect * np.maximum(action, 0), 0.15)
        return -np.abs(level - 2.5), {"level": level}


class Pricing(Amounts):
    title, episodes, noise = "Pricing, 20,000, dearer for the rich", 20_000, 6.0

    def reset(self, rng, n):
        return normals(rng, n, 8)

    def rule(self, state):
        return 40 + 3 * state["x0"]

    def step(self, rng, state, action, step):
        limit = 42 + 7 * state["x0"] + 6 * np.tanh(2 * state["x1"]) - 3 * np.abs(state["x2"])
        return (action - 20) * happens(rng, (limit - action) / 3), {}


class Placebo(Amounts):
    """The dose does nothing, but the healthy get more of it."""

    title, episodes = "A dose with no effect, 4,000, biased", 4000

    def reset(self, rng, n):
        return normals(rng, n, 5)

    def health(self, state):
        return state["x0"] + np.sin(2 * state["x1"]) + state["x2"] * state["x3"] / 2

    def rule(self, state):
        return 5 + 3 * expit(2 * self.health(state))

    def step(self, rng, state, action, step):
        return rng.normal(self.health(state)), {}


class Quadrants(Placebo):
    title, episodes = "The same, biased by two signs together, 3,000", 3000

    def health(self, state):
        return 2.0 * (state["x0"] * state["x1"] > 0)

    def rule(self, state):
        return self.health(state)

    def step(self, rng, state, action, step):
        return rng.normal(self.health(state), 0.5), {}


def _pump(obs):
    return np.sign(obs[1:] + 1e-9) * 0.5


def _land(obs):
    x, y, speed, fall, angle, spin, *legs = obs
    turn = 0.5 * (np.clip(0.5 * x + speed, -0.4, 0.4) - angle) - spin
    lift = 0.5 * (0.55 * abs(x) - y - fall)
    return np.clip([-10 * fall - 1, 0] if any(legs) else [20 * lift - 1, -20 * turn], -1, 1)


class Control(NamedTuple):
    title: str
    name: str
    episodes: int
    rule: Any = None
    noise: float = 0.0
    seeds: int = 3

    def log(self, seed):
        rng = np.random.default_rng(seed)
        policy = self.rule and (lambda obs: rng.normal(self.rule(obs), self.noise))
        return ol.collect(gym.make(self.name), self.episodes, policy=policy, seed=seed)

    def score(self, policy):
        return ol.evaluate(policy, gym.make_vec(self.name, 40), 40, seed=10**6).mean


AMOUNTS = {
    "dosing": Dosing(),
    "pricing": Pricing(),
    "pendulum": Control("Pendulum, 200, uniform", "Pendulum-v1", 200),
    "car": Control("MountainCarContinuous, 200, noisy heuristic", "MountainCarContinuous-v0", 200, _pump, 0.5),
    "lander": Control("LunarLanderContinuous, 200, noisy heuristic", "LunarLanderContinuous-v3", 200, _land, 0.6),
}


def run(task, seed):
    warnings.simplefilter("ignore")
    log, start = task.log(seed), time.perf_counter()
    agent = ol.AdaptivePEVI().fit(log)
    seconds, seen = time.perf_counter() - start, log._header.spaces.observation(log._whole().states[0], 0)
    start = time.perf_counter()
    for _ in range(200):
        agent.act(seen, step=0)
    act = 5 * (time.perf_counter() - start)
    logged = task.score() if isinstance(task, Table) else log.returns.mean()
    return logged, task.score(agent), task.score(ol.BehaviorCloning().fit(log)), seconds, act


def main():
    from peers import run_peer

    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("tasks", nargs="*", default=AMOUNTS)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--peers", help="print TD3+BC's scores on the control tasks instead, using this Python")
    arguments = parser.parse_args()
    columns = ["TD3+BC", "Fit, s"] if arguments.peers else ["Logged", "AdaptivePEVI", "Cloning", "Fit, s", "`act`, ms"]
    print("| Task, episodes, log |", " | ".join(columns), "|\n" + "|---" * (len(columns) + 1) + "|")
    for task in (AMOUNTS[name] for name in arguments.tasks):
        if arguments.peers and isinstance(task, Table):
            continue
        seeds = range(arguments.seeds)
        runs = [
            run_peer(arguments.peers, "td3bc", task, task.log(seed), seed, 1) if arguments.peers else run(task, seed)
            for seed in seeds
        ]
        print(f"| {task.title} |", " | ".join(f"{value:.4g}" for value in np.mean(runs, axis=0)), "|", flush=True)


if __name__ == "__main__":
    main()
