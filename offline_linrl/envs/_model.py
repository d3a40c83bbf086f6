"""The true model of an environment: enough to sample from it and to plan in it."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.spaces import Discrete

from offline_linrl._util import Array
from offline_linrl._util.arrays import draw


class Model(ABC):
    """Dynamics over S listed states and A actions; for a game, action (a, b) has the index a·B + b.

    Attributes
    ----------
    initial : (S,) array
        The distribution of the first state.
    shape : tuple of int
        The number of actions of each player.
    masks : (S, ΣA) bool array or None
        The legal actions in each state.
    """

    initial: Array
    shape: tuple[int, ...]
    reward_range: tuple[float, float]
    masks: Array | None = None

    @property
    def state_space(self) -> Space[np.int64] | Space[Array]:
        return Discrete(len(self.initial))

    @property
    def action_spaces(self) -> list[Space[Any]]:
        return [Discrete(n) for n in self.shape]

    @abstractmethod
    def mean_rewards(self, step: int) -> Array:
        """The (S, A) mean rewards."""

    @abstractmethod
    def expect(self, step: int, values: Array) -> Array:
        """The (S, A) expectation of (S,) values at the next state, counting 0 where the episode ends."""

    @abstractmethod
    def advance(self, step: int, occupancy: Array) -> Array:
        """The (S,) probabilities of the next states, from the (S, A) probabilities at this step."""

    def _listed(self) -> Array:
        """The (S, 1) states."""
        return np.arange(len(self.initial))[:, None]

    def _start(self, n: int, rng: np.random.Generator) -> Array:
        """(n, 1) first states."""
        return draw(self.initial[None], np.zeros(n, np.intp), rng)[:, None]

    def _means(self, step: int, states: Array, actions: Array) -> Array:
        """The mean reward of each of (n, 1) states with its action."""
        means: Array = self.mean_rewards(step)[states[:, 0], actions]
        return means

    def _expect_at(self, step: int, values: Array, states: Array, actions: Array) -> Array:
        """`expect` for each of (n, 1) states with its action."""
        expected: Array = self.expect(step, values)[states[:, 0], actions]
        return expected

    @abstractmethod
    def _sample(self, step: int, states: Array, actions: Array, rng: np.random.Generator) -> tuple[Array, Array, Array]:
        """Next states, rewards and termination flags."""
