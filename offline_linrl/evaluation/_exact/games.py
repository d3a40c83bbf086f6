"""Exact measures of strategies in a game whose model is known. All values are the maximiser's.

A `policy` here is a game agent, a dict with a policy for each player, or None for the behavior policy.
"""

from typing import Any

import numpy as np

from offline_linrl import policies
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError, checks
from offline_linrl.envs._game_task import as_task
from offline_linrl.evaluation._exact.planner import Planner
from offline_linrl.features._states import States
from offline_linrl.policies._binding import players_of
from offline_linrl.policies._rules import Rule, one_hot


def _planner(policy: Any, env: Any, horizon: int | None, discount: float) -> Planner:
    task = as_task(env, known=players_of(policy))
    if not task.spaces.game:
        raise InputError(f"This needs a two-player game, but {task.name} has one agent. Use suboptimality.")
    return Planner(policy, task, horizon, discount)


def nash_value(env: Any, *, horizon: int | None = None, discount: float = 1.0) -> float:
    """The value of the game to its first player."""
    planner = _planner(None, env, horizon, discount)
    return planner.start(planner.optimal)


def duality_gap(agent: Any, env: Any, *, horizon: int | None = None, discount: float = 1.0) -> float:
    """V^{*,ν} − V^{π,*}: what best responses would gain against both sides together. 0 at an equilibrium."""
    planner = _planner(agent, env, horizon, discount)
    maximizer = planner.spaces.players.maximizer
    return max(0.0, planner.start(planner.responding(maximizer)) - planner.start(planner.responding(1 - maximizer)))


def exploitability(agent: Any, env: Any, *, horizon: int | None = None, discount: float = 1.0) -> dict[Any, float]:
    """For each player, how much worse than the Nash value it does against a best response."""
    planner = _planner(agent, env, horizon, discount)
    value = planner.start(planner.optimal)
    names = planner.spaces.players.names
    return {name: abs(planner.start(planner.responding(1 - side)) - value) for side, name in enumerate(names)}


def best_response(
    agent: Any, env: Any, player: Any, *, horizon: int | None = None, discount: float = 1.0
) -> policies.Policy:
    """The policy with which `player` does best against the agent's other side."""
    planner = _planner(agent, env, horizon, discount)
    side = planner.spaces.players.side(player)
    choose = np.nanargmax if side == planner.spaces.players.maximizer else np.nanargmin
    actions = np.zeros((planner.horizon, len(planner.states)), np.intp)

    def backup(step: int, q: Array) -> Array:
        replies = planner.replies(side, step, q)
        actions[step] = choose(replies, axis=1)
        return np.take_along_axis(replies, actions[step, :, None], axis=1)[:, 0]

    planner.values(backup)
    return _Response(actions, planner.spaces.side(side))


class _Response(policies.Policy, Rule):
    """One action for each step and listed state. A real-valued state acts as the cell of [0, 1] that holds it."""

    def __init__(self, actions: Array, spaces: Spaces) -> None:
        self.actions = actions
        self.spaces = spaces
        self.horizon = len(actions)
        self._rng = np.random.default_rng(0)

    def __repr__(self) -> str:
        return "best response"

    def probabilities(self, states: States, step: int) -> Array:
        if self.spaces.codec.n_states:
            index = self.spaces.codec.index(states.rows)
        else:
            n_cells = self.actions.shape[1]
            index = np.minimum(states.rows[:, 0] * n_cells, n_cells - 1).astype(int)
        chosen = self.actions[checks.integer("step", step, 0, len(self.actions) - 1), index]
        return self.restrict(one_hot(chosen, self.spaces.n_actions), states.masks)

    def _needs_step(self) -> bool:
        return True

    def _own_spaces(self) -> Spaces:
        return self.spaces

    def _rule(self, spaces: Spaces) -> Rule:
        return self
