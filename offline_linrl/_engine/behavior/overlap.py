"""Overlap: how many rows stand behind each action in a state, by the Gram matrix or by the behavior policy."""

from dataclasses import dataclass

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.backups.choice import ActionValues
from offline_linrl._engine.backups.counts import Counts, counts_at, effective_count
from offline_linrl._engine.backups.regression import gram_of, slight_ridge
from offline_linrl._engine.behavior.models import Behavior, behavior_at
from offline_linrl._engine.rows.blocks import Block
from offline_linrl._engine.rows.shard import Sums
from offline_linrl._engine.rows.sums import Rows
from offline_linrl._runtime.cache import Identified, cached
from offline_linrl._util import Array
from offline_linrl.features._designs import Factor
from offline_linrl.features._states import States
from offline_linrl.solvers._ridge import factorise


@dataclass(frozen=True, eq=False)
class Overlap(Identified):
    """At one step. `counted` is the Gram matrix of the logged pairs; or with a `behavior` model, that of the states."""

    counted: Factor
    behavior: Behavior | None = None
    step: int = 0

    def probabilities(self, states: States) -> Array:
        """The (n, A) probabilities with which the log takes each action."""
        return self.counts(states).shares

    def counts(self, states: States) -> Counts:
        return counts_at(states, self.counted) if self.behavior is None else _expected_counts(states, self)


@cached(keep=2)
def _expected_counts(states: States, overlap: Overlap) -> Counts:
    """The state's rows, shared out by the logged policy. A rare action with under one row was never tried there."""
    assert overlap.behavior is not None
    chances = behavior_at(states, overlap.behavior, overlap.step).probabilities
    counts = chances * effective_count(states.design.width(overlap.counted)) + 1e-100
    is_rare = chances < tuning.RARE_SHARE * chances.max(axis=1, keepdims=True)
    return Counts(effective=counts, shares=chances, unsupported=(counts < 1) & is_rare)


def regress_actions(rows: Rows, step: int) -> tuple[Array, Factor]:
    """The (1, d) weights, and the Gram matrix of every action at the logged states."""
    gram = gram_of(rows, step)
    features = rows.features
    n_actions = features._require_fitted().n_actions

    def sums(block: Block) -> Sums:
        visits = np.bincount(block.states, block.counts, len(block.here))
        states, actions = np.divmod(np.arange(len(visits) * n_actions), n_actions)
        return (block.here.design.pairs(states, actions).gram(visits[states]),)

    if features._form == "block":  # Then all actions have one Gram matrix.
        matrix = gram.matrix.sum(axis=0, keepdims=True)
        moments = gram.ones.reshape(n_actions, -1)
    else:
        matrix = (rows.total(step, sums) or ())[0]
        moments = gram.ones.reshape(1, -1)
    factor = factorise(matrix, slight_ridge(matrix, gram.rows * n_actions, features._approximate))
    return factor.solve(moments).reshape(1, -1), factor


def state_factor(rows: Rows, step: int) -> Factor:
    """The Gram matrix of the logged states, whatever the action."""
    return _state_factor(rows, gram_of(rows, step).factor, rows.layout.first_served(step))


@cached(keep=2)
def _state_factor(rows: Rows, counted: Factor, step: int) -> Factor:
    """`counted` only keys the cache."""
    _, factor = regress_actions(rows, step)
    return factor


def overlap_at(rows: Rows, step: int, behavior: Behavior | None = None) -> Overlap:
    """A model of the behavior policy on pooled steps knows no step, so one overlap then serves them all."""
    if behavior is not None and rows.layout.pooled:
        step = 0
    return _overlap(rows, gram_of(rows, step).factor, rows.layout.first_served(step), behavior)


@cached(keep=2)
def _overlap(rows: Rows, counted: Factor, step: int, behavior: Behavior | None) -> Overlap:
    return Overlap(counted) if behavior is None else Overlap(state_factor(rows, step), behavior, step)


@dataclass(frozen=True, eq=False)
class ActionShares(ActionValues):
    """The result of `regress_actions`, as values to be greedy in."""

    action_counts: Array

    def q(self, states: States) -> Array:
        return states.predict(self.weights)

    def preferences(self, states: States) -> tuple[Array | None, *tuple[Array, ...]]:
        """Among the actions ever logged, the likeliest; on a tie, the commonest overall."""
        scores = self.q(states)
        ever_logged = np.broadcast_to(np.sign(self.action_counts), scores.shape)
        return states.allowed, ever_logged, scores, self.action_counts
