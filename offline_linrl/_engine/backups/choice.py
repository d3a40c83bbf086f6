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

# The sides of a pass.
LOWER = -1  # It subtracts its penalty.
UPPER = 1  # It adds its penalty.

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
        """Q, and Q before it was clipped to the possible returns."""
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
    """How a state's value and policy follow from its action values."""

    side = LOWER
    draws = False  # Whether a single agent's action is drawn from `policy`, rather than being the greedy one.

    @abstractmethod
    def values(self, action_values: Any, states: States) -> Array:
        """V, of shape (C, n)."""

    @abstractmethod
    def policy(self, action_values: Any, states: States) -> Array:
        """The (C, n, A) probabilities of the player whom the pass serves, who has A actions."""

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
        q = action_values.q(options)[0]
        eligible = action_values.preferences(states)[0]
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
        player = served(states.spaces, self.side)
        value_functions = zip(*action_values.with_unclipped(states), strict=True)
        return np.array([strategy(q, unclipped, states, player) for q, unclipped in value_functions])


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
    shared_token = stages[0].action_values.token
    return bisect(stages, False, key=lambda stage: stage.action_values.token != shared_token)


def served(spaces: Spaces, side: int) -> int:
    """The player whose strategy comes from a pass: the maximiser from the lower (-1), the other from the upper."""
    maximizer = spaces.players.maximizer
    return maximizer if side < 0 else 1 - maximizer


def strategy(q: Array, unclipped: Array, states: States, player: int) -> Array:
    """One player's equilibrium strategies in (n, A·B) games.

    Clipping leaves many equilibria. That of the unclipped game is taken wherever it is one of them.
    """
    spaces = states.spaces
    values, of_players = solve_games(q, states.masks, spaces)
    strategies = of_players[player]
    clipped = np.flatnonzero((q != unclipped).any(axis=1))
    if len(clipped):
        masks = None if states.masks is None else states.masks[clipped]
        _, of_unclipped = solve_games(unclipped[clipped], masks, spaces)
        preferred = of_unclipped[player]
        loss = _loss_to_best_reply(q[clipped], values[clipped], preferred, player, masks, spaces)
        is_equilibrium = loss <= _ROUNDING * np.abs(q[clipped]).max(axis=1)
        strategies[clipped[is_equilibrium]] = preferred[is_equilibrium]
    return strategies


def _loss_to_best_reply(
    q: Array, values: Array, strategies: Array, player: int, masks: Array | None, spaces: Spaces
) -> Array:
    """How far a player's strategies fall short of the games' (n,) values, if the opponent replies as well as it can."""
    sign = 1 if player == spaces.players.maximizer else -1
    outcomes = spaces.joint.replies(q, strategies, player)
    legal_replies = None
    if masks is not None:
        legal_replies = spaces.sides(masks)[1 - player]
        opponent_waits = ~legal_replies.any(axis=1, keepdims=True)
        legal_replies = legal_replies | opponent_waits
    return best(sign * (values[:, None] - outcomes), legal_replies)


def greedy(allowed: Array | None, *preferences: Array) -> Array:
    """The legal action that is best by the first preference; ties go to the next, and at last to the first index.

    Values that differ only by rounding are tied, so that rescaling the rewards changes no choice.
    """
    candidates = allowed
    for preference in preferences:
        values = preference if candidates is None else np.where(candidates, preference, -np.inf)
        highest = values.max(axis=-1, keepdims=True)
        candidates = values >= highest - _ROUNDING * np.abs(highest)
        has_no_ties = np.count_nonzero(candidates) == highest.size
        if has_no_ties:
            break
    return _first_flag(np.asarray(candidates))


def _first_flag(flags: Array) -> Array:
    """As `argmax` along the last axis, which takes many times as long where each action's flags lie in one piece."""
    if flags.flags.c_contiguous:
        return np.asarray(flags.argmax(axis=-1))
    n_actions = flags.shape[-1]
    countdown = np.arange(n_actions, 0, -1, dtype=np.int32)
    from_the_end = (flags * countdown).max(axis=-1)  # 0 if no flag is set.
    return np.asarray((n_actions - from_the_end) % n_actions, np.intp)
