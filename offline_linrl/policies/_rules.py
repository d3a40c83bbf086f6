"""What a rule is, and what it takes to become one."""

import os
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from offline_linrl._runtime.cache import cached
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.arrays import draw
from offline_linrl.features._states import States


class Rule(ABC):
    """Chooses action indices at encoded states."""

    horizon: int | None = None  # The number of steps for which the rule is defined, if limited.
    stationary = False  # Known to be the same at every step.
    steady = 0  # Or at least, at so many first steps.
    runs_user_code = False

    def __init__(self, spaces: Spaces) -> None:
        self.spaces = spaces

    @abstractmethod
    def probabilities(self, states: States, step: int) -> Array:
        """The (n, A) probabilities of the (joint) actions."""

    def decide(self, states: States, step: int) -> Array:
        """What it does, in numbers: its (n, A) probabilities, or its (n, k) amounts."""
        return self.probabilities(states, step)

    def sample(self, rows: Array, masks: Array | None, step: int, rng: np.random.Generator) -> tuple[Array, Array]:
        """An action for each of (n, width) states, and its probability, which is NaN if unknown."""
        states, position = States.distinct(rows, masks)
        probabilities = self.probabilities(states, step)
        actions = draw(probabilities, position, rng)
        return actions, probabilities[position, actions]

    def choose(self, observation: Any, mask: Array | None, step: int, rng: np.random.Generator) -> tuple[int, float]:
        """`sample` for one raw observation and its (1, ΣA) mask."""
        probabilities = self.probabilities(States(self.spaces.read(observation)[0], mask), step)[0]
        action = pick(probabilities, rng)
        return action, probabilities[action]

    def rewarded(self, rewards: Any, going: Array | None = None) -> None:  # noqa: B027
        """Take note of what its last choices earned in play, and of which of their episodes are `going` on."""

    @property
    def thread_safe(self) -> bool:
        """Whether it may be asked from several threads at once: not if it, or a rule within it, runs a user's code."""
        held: list[object] = []
        for attribute in vars(self).values():
            held += attribute if isinstance(attribute, list | tuple) else [attribute]
        return not self.runs_user_code and all(part.thread_safe for part in held if isinstance(part, Rule))

    def without_memory(self) -> "Rule":
        """The rule to ask about states outside of play."""
        return self

    def restrict(self, probabilities: Array, masks: Array | None) -> Array:
        """Condition on the allowed actions; where none had any probability, spread it evenly."""
        if masks is None:
            return probabilities
        allowed = self.spaces.allowed(masks)
        kept = probabilities * allowed
        kept = np.where(kept.any(axis=1, keepdims=True), kept, allowed)
        restricted: Array = kept / kept.sum(axis=1, keepdims=True)
        return restricted


class Several(Rule):
    """Rules for one task, to be evaluated together. Their probabilities are (rules, n, A)."""

    def __init__(self, rules: Sequence[Rule]) -> None:
        super().__init__(rules[0].spaces)
        self.rules = rules
        self.token = os.urandom(16)
        self.stationary = all(rule.stationary for rule in rules)
        self.steady = min((rule.steady for rule in rules if not rule.stationary), default=0)

    def probabilities(self, states: States, step: int) -> Array:
        return _decided(states, self, step)


@cached(keep=32)  # They are asked again at each step, for each outcome that is estimated.
def _decided(states: States, together: Several, step: int) -> Array:
    return np.array([rule.probabilities(states, step) for rule in together.rules])


def pick(probabilities: Array, rng: np.random.Generator) -> int:
    """One index, drawn with these probabilities."""
    cumulative = probabilities.cumsum()
    return int(cumulative.searchsorted(rng.random() * cumulative[-1], side="right"))


def one_hot(actions: Array, n_actions: int) -> Array:
    return np.asarray(actions[..., None] == np.arange(n_actions), np.float64)


class UniformRule(Rule):
    stationary = True

    def probabilities(self, states: States, step: int) -> Array:
        n = self.spaces.n_actions
        return self.restrict(np.full((len(states), n), 1 / n), self.spaces.legal(states.rows, states.masks))

    def sample(self, rows: Array, masks: Array | None, step: int, rng: np.random.Generator) -> tuple[Array, Array]:
        if masks is not None:
            return super().sample(rows, masks, step, rng)
        n = self.spaces.n_actions
        return rng.integers(n, size=len(rows)), np.full(len(rows), 1 / n)

    def choose(self, observation: Any, mask: Array | None, step: int, rng: np.random.Generator) -> tuple[int, float]:
        if mask is None:
            return int(rng.random() * self.spaces.n_actions), 1 / self.spaces.n_actions
        options = self.spaces.allowed(mask)[0].nonzero()[0]
        return int(options[int(rng.random() * len(options))]), 1 / len(options)
