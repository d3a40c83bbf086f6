"""Choosing an action: how a state's value and policy follow from its action values."""

from abc import ABC, abstractmethod
from bisect import bisect
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from offline_linrl._engine.backups.counts import Counts, counts_at
from offline_linrl._runtime.cache import Identified
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.arrays import draw
from offline_linrl.features._designs import Factor
from offline_linrl.features._states import States
from offline_linrl.solvers._planning import best, optimal_values, solve_games

LOWER = -1  # The sides of a pass: it subtracts its penalty,
UPPER = 1  # or adds it.
_ROUNDING = 1e-11


@dataclass(frozen=True, eq=False)
class ActionValues(Identified, ABC):
    """One step's action values, for C value functions: (C, d) weights, the Gram matrix, and the possible returns."""

    weights: Array
    factor: Factor
    low: float
    high: float

    @abstractmethod
    def q(self, states: States) -> Array:
        """Q, of shape (C, n, A)."""

    def with_unclipped(self, states: States) -> tuple[Array, Array]:
        q = self.q(states)
        return q, q

    def preferences(self, states: States) -> tuple[Array | None, *tuple[Array, ...]]:
        """The arguments of `greedy`."""
        return states.allowed, self.q(states)

    def counts(self, states: States) -> Counts:
        return counts_at(states, self.factor)

    def repeats(self) -> bool:
        """Whether all earlier steps of a pooled pass repeat the backup that made this one, so that it may settle."""
        return False

    def earlier(self, steps: int, drift: Any, low: float, high: float) -> Self:
        """Those of so many steps before, once the pass has settled: the same, but that every value is `drift` more."""
        raise NotImplementedError


class Choice(ABC):
    side = LOWER
    draws = False  # Whether a single agent's action is drawn from `policy`, rather than being the greedy one.

    @abstractmethod
    def values(self, action_values: Any, states: States) -> Array:
        """V, of shape (C, n)."""

    @abstractmethod
    def policy(self, action_values: Any, states: States) -> Array:
        """The (C, n, own actions) probabilities of the player whom the pass serves."""

    def actions(self, action_values: Any, states: States, rng: Any = None) -> Array:
        """What a single agent plays: (n,) indices, or (n, k) amounts."""
        if self.draws:
            return draw(self.policy(action_values, states)[0], np.arange(len(states)), rng)
        return np.asarray(greedy(*action_values.preferences(states))[0])

    def options(self, states: States) -> States:
        """The states with the actions that are compared in them."""
        return states

    def merits(self, action_values: Any, states: States, options: States) -> Array:
        """What a simpler policy should keep high, for (n, G) options: Q, or the state's lowest if never chosen."""
        q, eligible = action_values.q(options)[0], action_values.preferences(states)[0]
        return np.asarray(q if eligible is None else np.where(eligible, q, q.min(axis=1, keepdims=True)))


class Greedy(Choice):
    """V = max_a Q over the legal actions."""

    def values(self, action_values: ActionValues, states: States) -> Array:
        return best(action_values.q(states), states.masks)

    def policy(self, action_values: ActionValues, states: States) -> Array:
        chosen = greedy(*action_values.preferences(states))
        is_chosen = chosen[:, None] == np.arange(states.spaces.n_actions)[:, None]
        return np.asarray(is_chosen, np.float64).mT


@dataclass(frozen=True)
class MatrixGame(Choice):
    """V is the value of the matrix game Q(x, ·, ·). `side` is LOWER for the max player, and UPPER for the other."""

    side: int = LOWER

    def values(self, action_values: ActionValues, states: States) -> Array:
        return optimal_values(action_values.q(states), states.masks, states.spaces)

    def policy(self, action_values: ActionValues, states: States) -> Array:
        pairs = zip(*action_values.with_unclipped(states), strict=True)
        return np.array([strategy(q, raw, states, served(states.spaces, self.side)) for q, raw in pairs])


@dataclass(frozen=True, eq=False)
class Stage(Identified):
    """What a backward pass makes of one step."""

    action_values: Any
    choice: Choice

    def values(self, states: States) -> Array:
        return self.choice.values(self.action_values, states)

    def policy(self, states: States) -> Array:
        return self.choice.policy(self.action_values, states)


def settled_steps(stages: Sequence[Stage]) -> int:
    """How many first steps of a pass share their weights."""
    first = stages[0].action_values.token
    return bisect(stages, False, key=lambda stage: stage.action_values.token != first)


def served(spaces: Spaces, side: int) -> int:
    """The player whose strategy comes from a pass: the maximiser from the lower (-1), the other from the upper."""
    maximizer = spaces.players.maximizer
    return maximizer if side < 0 else 1 - maximizer


def strategy(q: Array, unclipped: Array, states: States, side: int) -> Array:
    """One player's equilibrium strategies in (n, A·B) games.

    Clipping leaves many equilibria. That of the unclipped game is taken wherever it is one of them.
    """
    spaces, masks = states.spaces, states.masks
    values, strategies = solve_games(q, masks, spaces)
    clipped = np.flatnonzero((q != unclipped).any(axis=1))
    if len(clipped):
        masks = None if masks is None else masks[clipped]
        preferred = solve_games(unclipped[clipped], masks, spaces)[1][side]
        sign = 1 if side == spaces.players.maximizer else -1
        outcomes = spaces.joint.replies(q[clipped], preferred, side)
        legal = None if masks is None else spaces.sides(masks)[1 - side]
        legal = None if legal is None else legal | ~legal.any(axis=1, keepdims=True)  # A player who waits.
        loss = best(sign * (values[clipped, None] - outcomes), legal)
        safe = loss <= _ROUNDING * np.abs(q[clipped]).max(axis=1)
        strategies[side][clipped[safe]] = preferred[safe]
    return strategies[side]


def greedy(allowed: Array | None, *preferences: Array) -> Array:
    """The legal action that is best by the first preference; ties go to the next, and at last to the first index.

    Values that differ only by rounding are tied, so that rescaling the rewards changes no choice.
    """
    running = allowed
    for preference in preferences:
        values = preference if running is None else np.where(running, preference, -np.inf)
        top = values.max(axis=-1, keepdims=True)
        running = values >= top - _ROUNDING * np.abs(top)
        if np.count_nonzero(running) == top.size:
            break
    return _first_flag(np.asarray(running))


def _first_flag(flags: Array) -> Array:
    """As `argmax` along the last axis, which takes many times as long where each action's flags lie in one piece."""
    if flags.flags.c_contiguous:
        return np.asarray(flags.argmax(axis=-1))
    countdown = np.arange(flags.shape[-1], 0, -1, dtype=np.int32)
    return np.asarray((len(countdown) - (flags * countdown).max(axis=-1)) % len(countdown), np.intp)
