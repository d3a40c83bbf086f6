"""Exact values, by dynamic programming in the true model."""

from typing import Any

import numpy as np

from offline_linrl._util import Array, InputError, checks
from offline_linrl.data._collect.run import Run
from offline_linrl.envs._linear_model import CurvedModel
from offline_linrl.features._states import States
from offline_linrl.features._table import bernstein
from offline_linrl.policies._amounts import AmountRule
from offline_linrl.solvers._planning import Backup, optimal_values, plan


class Planner:
    """A policy in an environment whose model is known."""

    def __init__(self, policy: Any, env: Any, horizon: int | None, discount: float) -> None:
        run = Run(env, policy, horizon, None)
        self.task = run.task
        self.spaces = run.task.spaces
        self.rule = run.rule.without_memory()
        self.model = self.task.known_model("An exact value")
        self.discount = checks.real("discount", discount, 0, 1)
        if run.horizon is None:
            raise InputError(f"An exact value needs a horizon, but {self.task.name} declares none. Pass horizon=.")
        self.horizon = run.horizon
        codec = self.spaces.codec
        masks = self.model.masks
        if masks is not None:  # States with no legal action are never acted in.
            masks = masks | ~self.spaces.allowed(masks).any(axis=1, keepdims=True)
        self.states = States(self.model._listed() if codec.n_states is None else codec.listed(), masks, keep=True)

    def values(self, backup: Backup) -> Array:
        """The (H + 1, S) values under a backup."""
        return plan(self.model, self.horizon, backup, self.discount, self.task.reward_sign)

    def start(self, backup: Backup) -> float:
        """The value at the start of an episode."""
        return float(self.model.initial @ self.values(backup)[0])

    def optimal(self, step: int, q: Array) -> Array:
        """The backup of the best policy, or in a game of an equilibrium."""
        if isinstance(self.model, CurvedModel):
            return self.model.best(q)
        return optimal_values(q, self.states.masks, self.spaces)

    def replies(self, side: int, step: int, q: Array) -> Array:
        """The (S, own actions) values of one player's actions against the policy's other side; NaN if illegal."""
        other = self.spaces.joint.marginal(self.rule.probabilities(self.states, step), 1 - side)
        values = self.spaces.joint.replies(q, other, 1 - side)
        masks = self.states.masks
        return values if masks is None else np.where(self.spaces.sides(masks)[side], values, np.nan)

    def responding(self, side: int) -> Backup:
        """The backup in which one player does its best against the policy's other side."""
        pick = np.nanmax if side == self.spaces.players.maximizer else np.nanmin
        return lambda step, q: pick(self.replies(side, step, q), axis=1)

    def following(self, step: int, q: Array) -> Array:
        """The backup of the policy itself."""
        if isinstance(self.rule, AmountRule):
            outcomes = self.rule.outcomes(self.states, step)
            return np.asarray(sum(chance * np.vecdot(bernstein(amounts), q) for chance, amounts in outcomes))
        values: Array = np.vecdot(self.rule.probabilities(self.states, step), q)
        return values


def exact_value(policy: Any, env: Any, *, horizon: int | None = None, discount: float = 1.0) -> float:
    """The expected return of a policy, or with None of the environment's behavior policy."""
    planner = Planner(policy, env, horizon, discount)
    return planner.start(planner.following)


def optimal_value(env: Any, *, horizon: int | None = None, discount: float = 1.0) -> float:
    """The highest expected return of any policy; for a game, the Nash value."""
    planner = Planner(None, env, horizon, discount)
    return planner.start(planner.optimal)


def suboptimality(policy: Any, env: Any, *, horizon: int | None = None, discount: float = 1.0) -> float:
    """V* − V^π, averaged over the first state."""
    planner = Planner(policy, env, horizon, discount)
    if planner.spaces.game:
        raise InputError(f"suboptimality is for one agent, but {planner.task.name} is a game. Use duality_gap.")
    return max(0.0, planner.start(planner.optimal) - planner.start(planner.following))
