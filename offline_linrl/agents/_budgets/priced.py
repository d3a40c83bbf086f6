"""Choosing by the value less a price times the spend: the Lagrangian of a constrained MDP."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from offline_linrl._engine.backups.choice import Choice, Stage, greedy
from offline_linrl._engine.spending.tariffs import Tariff
from offline_linrl._util import Array
from offline_linrl.agents._learners.values import CautiousQ, SoftGreedy
from offline_linrl.features._states import States
from offline_linrl.policies._rules import one_hot


@dataclass(frozen=True, eq=False)
class Priced(SoftGreedy):
    """For C value functions, each with its price. Q holds the charges for all later decisions, but not for this one."""

    tariff: Tariff
    prices: Array  # (C,)

    def charges(self, q: CautiousQ, states: States) -> Array:
        return np.asarray(self.prices[:, None, None] * self.tariff.at(states, q.step))

    def chosen(self, q: CautiousQ, states: States, means: Array) -> Array:
        """An action that the data does not support ranks below all others, until the price leaves no alternative."""
        scores = q.penalised(states, means)
        eligible, *preferences = q.preferences(states, scores)
        if eligible is not None:
            lowest = np.where(eligible, scores, np.inf).min(axis=-1, keepdims=True)
            scores = np.where(eligible, scores, lowest - (q.high - q.low + q.noise))
        return greedy(states.allowed, scores - self.charges(q, states), *preferences[1:])

    def values(self, action_values: CautiousQ, states: States) -> Array:  # type: ignore[override]
        q = action_values
        means = q.means(states)
        chosen = self.chosen(q, states, means)
        charged = np.take_along_axis(self.charges(q, states), chosen[..., None], axis=-1)[..., 0]
        return np.asarray(self.value_of(chosen, q, states, means) - charged)

    def policy(self, action_values: CautiousQ, states: States) -> Array:  # type: ignore[override]
        return one_hot(self.chosen(action_values, states, action_values.means(states)), states.spaces.n_actions)

    def actions(self, action_values: CautiousQ, states: States, rng: Any = None) -> Array:
        return np.asarray(self.chosen(action_values, states, action_values.means(states))[0])


@dataclass(frozen=True, eq=False)
class Mixed(Choice):
    """Where the `dearer` policy would act otherwise, it is followed with the chance `share`."""

    thrifty: Priced
    dearer: Stage
    share: float

    draws = True

    def values(self, action_values: CautiousQ, states: States) -> Array:
        return self.thrifty.values(action_values, states)

    def policy(self, action_values: CautiousQ, states: States) -> Array:
        return mixtures(self.thrifty.policy(action_values, states), self.dearer.policy(states), np.array([self.share]))


def mixtures(thrifty: Array, dearer: Array, shares: Array) -> Array:
    """The (C, n, A) probabilities for C shares, from two of shape (1, n, A)."""
    return np.asarray(thrifty + shares[:, None, None] * (dearer - thrifty))


def mixed(thrifty: Sequence[Stage], dearer: Sequence[Stage], share: float) -> list[Stage]:
    """The pass that follows the dearer one with the chance `share`, and else the thrifty one."""
    return [
        Stage(thrifty_stage.action_values, Mixed(cast(Priced, thrifty_stage.choice), dearer_stage, share))
        for thrifty_stage, dearer_stage in zip(thrifty, dearer, strict=True)
    ]


def passes_in(stages: Sequence[Stage]) -> list[Sequence[Stage]]:
    """The pass itself; or if it is mixed, the thrifty pass and the dearer one."""
    choices = [stage.choice for stage in stages if isinstance(stage.choice, Mixed)]
    if not choices:
        return [stages]
    thrifty = [Stage(stage.action_values, choices[0].thrifty) for stage in stages]
    return [thrifty, [choice.dearer for choice in choices]]
