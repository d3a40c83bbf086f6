"""A patrol game: a one-file example of your own two-player zero-sum game.

    offline-linrl collect envs/patrol.py --episodes 2000 --seed 0 -o datasets/patrol.h5
    offline-linrl fit datasets/patrol.h5 -o datasets/patrol-agent.h5
    offline-linrl evaluate datasets/patrol-agent.h5 envs/patrol.py

A guard walks a ring of sites. Each night the guard steps back, stays or steps on, while a thief, who knows where
the guard was, raids one site. A raid on the guard's site usually ends in arrest; any other takes that site's loot.

`reset`, `step`, `possible_agents` and the spaces are all that offline-linrl needs. The rest is optional.
"""

from typing import Any

import gymnasium as gym
import numpy as np
from pettingzoo import ParallelEnv

import offline_linrl as ol

LOOT = (0.2, 0.6, 0.3, 0.5)
ARREST_CHANCE, BOUNTY = 0.8, 1.0


class Patrol(ParallelEnv):
    metadata = {"name": "patrol", "render_modes": ["ansi"]}  # noqa: RUF012

    def __init__(self, horizon: int = 8, render_mode: str | None = None) -> None:
        n = len(LOOT)
        self.possible_agents = ["guard", "thief"]  # The first player maximises.
        self.sites = gym.spaces.Discrete(n)
        self.moves = {"guard": gym.spaces.Discrete(3), "thief": gym.spaces.Discrete(n)}
        self.render_mode = render_mode
        self.rng = np.random.default_rng()

        # Optional: the number of steps in an episode, and what `collect` plays by default.
        self.horizon = horizon
        self.behavior_policy = {"guard": ol.policies.Table([0.2, 0.5, 0.3]), "thief": ol.policies.Uniform()}

        # Optional: features. Only the guard's new site and the raided site matter.
        pairs = np.eye(n * n).reshape(n, n, -1)
        self.features = ol.features.Table([[pairs[(site + move - 1) % n] for move in range(3)] for site in range(n)])

        # Optional: the true model, with the first player's rewards. It allows exact duality gaps.
        self.initial_state_distrib = np.full(n, 1 / n)
        self.P = [
            {(move, raid): self.outcomes(site, move, raid) for move in range(3) for raid in range(n)}
            for site in range(n)
        ]

    def outcomes(self, site: int, move: int, raid: int) -> list[tuple[float, int, float, bool]]:
        """Each outcome's probability, the guard's next site, the guard's reward, and whether the game ends."""
        site = (site + move - 1) % len(LOOT)
        if site == raid:
            return [(ARREST_CHANCE, site, BOUNTY, True), (1 - ARREST_CHANCE, site, 0.0, False)]
        return [(1.0, site, -LOOT[raid], False)]

    def observation_space(self, agent: str) -> gym.Space:
        return self.sites

    def action_space(self, agent: str) -> gym.Space:
        return self.moves[agent]

    def both(self, value: Any) -> dict[str, Any]:
        return dict.fromkeys(self.possible_agents, value)

    def reset(self, seed: int | None = None, options: dict | None = None) -> tuple[dict, dict]:
        if seed is not None:
            self.rng = np.random.default_rng(seed)
        self.agents = list(self.possible_agents)
        self.night = 0
        self.site = int(self.rng.integers(len(LOOT)))
        return self.both(self.site), self.both({})

    def step(self, actions: dict[str, int]) -> tuple[dict, ...]:
        outcomes = self.outcomes(self.site, int(actions["guard"]), int(actions["thief"]))
        chance_of_first, *_ = outcomes[0]
        _, self.site, reward, caught = outcomes[0] if self.rng.random() < chance_of_first else outcomes[1]
        self.night += 1
        dawn = self.night >= self.horizon and not caught
        if caught or dawn:
            self.agents = []
        return (
            self.both(self.site),
            {"guard": reward, "thief": -reward},
            self.both(caught),
            self.both(dawn),
            self.both({}),
        )

    def render(self) -> str:
        return " ".join(f"[{loot}{'G' if site == self.site else ' '}]" for site, loot in enumerate(LOOT))
