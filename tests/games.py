"""Small games in the shapes that other people write them."""

import gymnasium as gym
import numpy as np
import pettingzoo
import shimmy

PLAYERS = ["player_0", "player_1"]
RPS = np.array([[0, -1, 1], [1, 0, -1], [-1, 1, 0]])


def both(value):
    return dict.fromkeys(PLAYERS, value)


def openspiel(name, **config):
    return shimmy.OpenSpielCompatibilityV0(game_name=name, config=config or None)


class InTurn(pettingzoo.AECEnv):
    """The players alternate. `rules(moves, rng)` gives both rewards once the game is over, and else None."""

    metadata = {"is_parallelizable": False}  # noqa: RUF012
    possible_agents = PLAYERS

    def __init__(self, rules, sees=lambda moves, name: 0, actions=3, **metadata):
        self.rules = rules
        self.sees = sees
        self.n_actions = actions
        self.metadata = self.metadata | metadata

    def observation_space(self, agent):
        return gym.spaces.Discrete(30)

    def action_space(self, agent):
        return gym.spaces.Discrete(self.n_actions)

    def observe(self, agent):
        return self.sees(self.moves, agent)

    def reset(self, seed=None, options=None):
        self.agents, self.agent_selection, self.moves = list(PLAYERS), PLAYERS[0], []
        self.rng = np.random.default_rng(seed)
        self.rewards, self._cumulative_rewards = both(0), both(0)
        self.terminations, self.truncations, self.infos = both(False), both(False), both({})

    def step(self, action):
        if self.terminations[self.agent_selection]:
            return self._was_dead_step(action)
        self.moves.append(int(action))
        self.agent_selection = PLAYERS[len(self.moves) % 2]
        if (paid := self.rules(self.moves, self.rng)) is not None:
            self.rewards, self.terminations = dict(zip(PLAYERS, paid, strict=True)), both(True)


def rock_paper_scissors(moves, rng):
    return (RPS[tuple(moves)], -RPS[tuple(moves)]) if len(moves) == 2 else None


class HighCard(InTurn):
    """Each sees only its own card, 0 to 2. Each in turn folds and loses 1, or stays. The higher card wins 2."""

    def __init__(self, **metadata):
        super().__init__(None, actions=2, **metadata)

    def reset(self, seed=None, options=None):
        super().reset(seed)
        self.cards = dict(zip(PLAYERS, self.rng.permutation(3).tolist(), strict=False))
        self.sees, self.rules = lambda moves, name: self.cards[name], self.settle

    def settle(self, moves, rng):
        if not moves[-1]:
            return (-1, 1) if len(moves) == 1 else (1, -1)
        won = 2 * np.sign(self.cards["player_0"] - self.cards["player_1"])
        return (won, -won) if len(moves) == 2 else None


class Repeated(pettingzoo.ParallelEnv):
    """One state, two actions each. `rules(a, b, step)` gives both rewards and whether the game ends."""

    metadata = {}  # noqa: RUF012
    possible_agents = PLAYERS

    def __init__(self, rules, horizon=None):
        self.rules, self.horizon = rules, horizon

    def observation_space(self, agent):
        return gym.spaces.Discrete(2)

    def action_space(self, agent):
        return gym.spaces.Discrete(2)

    def reset(self, seed=None, options=None):
        self.agents, self.clock = list(PLAYERS), 0
        return both(0), both({})

    def step(self, actions):
        self.clock += 1
        *rewards, over = self.rules(*(actions[name] for name in PLAYERS), self.clock)
        over = bool(over or self.clock == self.horizon)
        self.agents = [] if over else self.agents
        return both(0), dict(zip(PLAYERS, rewards, strict=True)), both(over), both(False), both({})
