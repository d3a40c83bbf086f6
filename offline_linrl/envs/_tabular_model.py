"""A model read from a list of outcomes, the `P` of Gymnasium's toy-text environments."""

import itertools
from collections.abc import Callable
from typing import Any

import numpy as np

from offline_linrl._util import Array, InputError, checks
from offline_linrl._util.arrays import draw
from offline_linrl.envs._model import Model


class TabularModel(Model):
    """Dynamics that are the same at every step.

    Parameters
    ----------
    outcomes
        `outcomes[state][action]` lists (probability, next state, reward, terminated). In a game the action is
        a pair (a, b), and the reward is the first player's.
    action_mask
        Gives a state's flags of legal actions; in a game, both players' end to end.
    """

    def __init__(
        self, outcomes: Any, initial: Any, shape: tuple[int, ...], action_mask: Callable[[int], Any] | None = None
    ) -> None:
        self.shape = shape
        self.initial = checks.numeric("initial_state_distrib", initial)
        checks.distributions("initial_state_distrib", self.initial)
        n_states = len(self.initial)
        actions = list(range(shape[0]) if len(shape) == 1 else itertools.product(*map(range, shape)))
        try:
            lists = [outcomes[state][action] for state in range(n_states) for action in actions]
            table: Array = np.zeros((len(lists), max(map(len, lists)), 4))
            for row, listed in zip(table, lists, strict=True):
                row[: len(listed)] = listed
        except (KeyError, IndexError, TypeError, ValueError) as error:
            raise InputError(
                "P[state][action] must list (probability, next state, reward, terminated) for each of "
                f"{n_states} states and {len(actions)} actions, but reading it gave {error!r}."
            ) from error
        table = table.reshape(n_states, len(actions), -1, 4)
        checks.finite("P", table)
        chances, next_states, rewards, ends = np.moveaxis(table, -1, 0)
        self._chances = chances.copy()
        self._next = next_states.astype(np.intp)
        self._rewards = rewards.copy()
        self._ends = ends != 0
        checks.distributions("The outcomes in P[state][action]", self._chances)
        for extreme in (self._next.min(), self._next.max()):
            checks.integer("A next state in P", extreme, 0, n_states - 1)
        self._onward = self._chances * ~self._ends
        self._mean_rewards: Array = np.vecdot(self._chances, self._rewards)
        self.reward_range = min(0.0, float(self._rewards.min())), max(0.0, float(self._rewards.max()))
        if action_mask is not None:
            self.masks = np.array([np.hstack(action_mask(state)) for state in range(n_states)], bool)

    def mean_rewards(self, step: int) -> Array:
        return self._mean_rewards

    def expect(self, step: int, values: Array) -> Array:
        expected: Array = np.vecdot(self._onward, values[self._next])
        return expected

    def advance(self, step: int, occupancy: Array) -> Array:
        return np.bincount(self._next.ravel(), (occupancy[..., None] * self._onward).ravel(), len(self.initial))

    def _sample(self, step: int, states: Array, actions: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        chances = self._chances.reshape(-1, self._chances.shape[-1])
        outcome = states[:, 0], actions, draw(chances, states[:, 0] * self._chances.shape[1] + actions, rng)
        return self._next[outcome][:, None], self._rewards[outcome], self._ends[outcome]
