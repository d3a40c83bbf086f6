"""The simple policies."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from gymnasium import Space
from gymnasium.spaces import Discrete
from numpy.typing import ArrayLike

from offline_linrl._spaces import Players, Spaces
from offline_linrl._util import Array, InputError, checks
from offline_linrl._util.arrays import frozen
from offline_linrl.features._states import States
from offline_linrl.policies._base import Policy
from offline_linrl.policies._binding import bind, describe, players_of
from offline_linrl.policies._families import rules_for
from offline_linrl.policies._rules import Rule, one_hot


class Uniform(Policy):
    """Every legal action is equally likely. `action_space` is needed only to call `act` yourself."""

    def __init__(self, action_space: Space[Any] | int | None = None, *, seed: int | None = None) -> None:
        if action_space is not None and not isinstance(action_space, Space):
            action_space = Discrete(checks.integer("action_space", action_space))
        self._spaces = None if action_space is None else Spaces(Discrete(1), [action_space])
        self._rng = np.random.default_rng(checks.seed(seed))

    def __repr__(self) -> str:
        return "Uniform()"

    def _own_spaces(self) -> Spaces:
        if self._spaces is None:
            raise InputError("To act on its own, Uniform needs the actions: use Uniform(env.action_space).")
        return self._spaces

    def _read(self, obs: Any, step: int | None, mask: Any) -> tuple[States, int]:
        return States(np.zeros((1, 1)), self._own_spaces().mask(obs, mask)), 0

    def _rule(self, spaces: Spaces) -> Rule:
        return rules_for(spaces).uniform(spaces)


class EpsilonGreedy(Policy):
    """With probability `epsilon` a uniform legal action, else the action of `policy`.

    A function given as `policy` must be deterministic, since its probabilities are logged.
    """

    def __init__(self, policy: Any, epsilon: float = 0.1, *, seed: int | None = None) -> None:
        self.policy = self._wrapped = policy
        self.epsilon = checks.real("epsilon", epsilon, 0, 1)
        self._rng = np.random.default_rng(checks.seed(seed))

    def __repr__(self) -> str:
        return f"EpsilonGreedy({describe(self.policy)}, epsilon={self.epsilon:g})"

    def _known_players(self) -> Players | None:
        return players_of(self.policy)

    def _inner(self) -> Policy:
        if not isinstance(self.policy, Policy):
            raise InputError(
                "EpsilonGreedy around a function does not know the actions, so it cannot act on its own. "
                "Pass it to ol.collect or ol.evaluate, or wrap an agent or a Table."
            )
        return self.policy

    def _own_spaces(self) -> Spaces:
        return self._inner()._own_spaces()

    def _read(self, obs: Any, step: int | None, mask: Any) -> tuple[States, int]:
        return self._inner()._read(obs, step, mask)

    def _rule(self, spaces: Spaces) -> Rule:
        return rules_for(spaces).noisy(spaces, bind(self.policy, spaces), self.epsilon)


class _TableRule(Rule):
    def __init__(self, table: Array, spaces: Spaces, timed: bool) -> None:
        super().__init__(spaces)
        self.table = table
        self.horizon = len(table) if timed else None
        self.stationary = not timed

    def probabilities(self, states: States, step: int) -> Array:
        if self.horizon is not None and step >= self.horizon:
            raise InputError(f"The policy's table covers {self.horizon} steps, but step {step} was asked for.")
        table = self.table if self.horizon is None else self.table[step]
        if table.ndim == 1:
            return self.restrict(np.broadcast_to(table, (len(states), len(table))), states.masks)
        return self.restrict(table[self.spaces.codec.index(states.rows)], states.masks)


class Table(Policy):
    """A policy read from an array.

    Parameters
    ----------
    array : array
        Probabilities of shape (A,), the same in all states; (S, A); or (H, S, A). Or an integer array of
        shape (S,), with the index of one action for each state. In a game, give each player a table in a
        dict; one table for both is over the joint actions a·B + b.
    """

    def __init__(self, array: ArrayLike, *, seed: int | None = None) -> None:
        table = checks.numeric("A policy's table", array)
        if table.ndim not in (1, 2, 3) or not table.size:
            raise InputError(f"A policy's table must have shape (A,), (S, A) or (H, S, A), but has {table.shape}.")
        self._listed = table.ndim == 1 and np.asarray(array).dtype.kind in "iu"
        if self._listed:
            checks.integer("An action's index", int(table.min()), 0)
            highest = checks.integer("An action's index", int(table.max()), 0, checks.MAX_ACTIONS)
            table = one_hot(table, highest + 1)
        checks.distributions("A policy's table", table)
        table = np.maximum(table, 0)
        self.array = frozen(table / table.sum(axis=-1, keepdims=True))
        n_states = table.shape[-2] if table.ndim > 1 else 1
        self._spaces = Spaces(Discrete(n_states), [Discrete(table.shape[-1])])
        self._rng = np.random.default_rng(checks.seed(seed))

    def __repr__(self) -> str:
        return f"Table(<{'×'.join(map(str, self.array.shape))}>)"

    def _needs_step(self) -> bool:
        return self.array.ndim == 3

    def _own_spaces(self) -> Spaces:
        return self._spaces

    def _read(self, obs: Any, step: int | None, mask: Any) -> tuple[States, int]:
        if self.array.ndim == 1:
            return States(np.zeros((1, 1)), self._spaces.mask(obs, mask)), 0
        return super()._read(obs, step, mask)

    def _rule(self, spaces: Spaces) -> Rule:
        spaces.action.require_list("A table chooses among a list of actions", "Give a function that returns an amount.")
        table = self.array
        if self._listed and table.shape[-1] < spaces.n_actions:
            table = np.pad(table, [(0, 0), (0, spaces.n_actions - table.shape[-1])])
        if table.shape[-1] != spaces.n_actions or (table.ndim > 1 and table.shape[-2] != spaces.codec.n_states):
            raise InputError(
                f"The policy's table has shape {table.shape}, but the task has {spaces}. Give one row for "
                "each state and one column for each action."
            )
        return _TableRule(table, spaces, table.ndim == 3)


def is_uniform(policy: Any) -> bool:
    return all(map(is_uniform, policy.values())) if isinstance(policy, Mapping) else type(policy) is Uniform


def reads_observations(policy: Any) -> bool:
    """Whether a policy may depend on what is observed."""
    if isinstance(policy, Mapping):
        return any(map(reads_observations, policy.values()))
    if type(policy) is EpsilonGreedy:
        return reads_observations(policy.policy)
    return not (type(policy) is Uniform or (type(policy) is Table and policy.array.ndim == 1))
