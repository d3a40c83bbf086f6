"""A dataset, made ready for fitted Q evaluation of any policy."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine.behavior import LearnedBehavior, learn_behavior
from offline_linrl._engine.fitted_q import FittedQEvaluation
from offline_linrl._engine.fixed_policy import FixedPolicy
from offline_linrl._engine.pooling import can_pool
from offline_linrl._engine.problem import Problem
from offline_linrl._engine.rows import Rows
from offline_linrl._util import Array, checks, warn
from offline_linrl.agents import agents_in
from offline_linrl.data._dataset import Dataset
from offline_linrl.features._catalog import as_features
from offline_linrl.features._states import States
from offline_linrl.policies._rules import Rule

_FILLS = np.array([0, -1, 1])


class Bracket(NamedTuple):
    """A value as the data gives it, then with all that lies outside the data at its worst, and at its best."""

    values: Array  # (3,)
    influences: Array  # (3, units)
    outside: float  # The share of the policy's steps that are outside the data.


def bracket_of(result: FittedQEvaluation) -> Bracket:
    share = result.occupancy.outside[:, 0].sum() / max(result.occupancy.visits[:, 0].sum(), 1e-12)
    return Bracket(result.occupancy.values, result.occupancy.influences, float(np.clip(share, 0, 1).round(9)))


class Evaluator:
    """Uses `features`, else those that the policy's agent was given, else the dataset's, else the default."""

    def __init__(
        self, dataset: Dataset, policy: Any, features: Any, discount: float, pool_steps: Any, **resources: Any
    ) -> None:
        own = (agent.features for agent in agents_in(policy) if agent._uses_dataset_features)
        features = as_features(features) or next(own, None)
        self.problem = Problem(dataset, features, checks.real("discount", discount, 0, 1), **resources)
        self.resources = resources
        self._pool_steps = checks.choice("pool_steps", pool_steps, ("auto", True, False))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts afresh, in its own process."""
        problem = self.problem
        return Evaluator, (problem.dataset, None, problem.features, problem.discount, self._pool_steps)

    @cached_property
    def pooled(self) -> bool:
        return can_pool(self.problem) if self._pool_steps == "auto" else bool(self._pool_steps)

    @cached_property
    def rows(self) -> Rows:
        return self.problem.rows(self.pooled, units=True, behavior=self.behavior)

    @cached_property
    def behavior(self) -> LearnedBehavior | None:
        return learn_behavior(self.problem.dataset, self.pooled, True) if self.problem.features._approximate else None

    @cached_property
    def returns(self) -> Array:
        return self.problem.dataset._gather(lambda chunk: chunk.returns(self.problem.discount))

    def evaluate(
        self, rule: Rule, player: int | None = None, weighted: bool = False, rows: Rows | None = None
    ) -> FittedQEvaluation:
        """With `player`, the rule gives that player's own probabilities, and the other replies as best it can."""

        def probabilities(states: States, step: int) -> Array:
            return rule.probabilities(states, step)[None]

        target = FixedPolicy(probabilities, _FILLS, player=player, stationary=rule.stationary, behavior=self.behavior)
        return FittedQEvaluation(rows or self.rows, target, weighted=weighted)


def warn_of_reuse(policy: Any, dataset: Dataset) -> None:
    for agent in agents_in(policy):
        agent._fitted()
        if any(np.isin(part.ids, agent._seen).any() for part in dataset._parts):
            warn(
                "The agent was fitted on some of these episodes, so this estimate is too hopeful and its interval "
                "is not valid. Score it on episodes held out with dataset.split(...), or use ol.improve."
            )
            return
