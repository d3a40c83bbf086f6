"""A dataset, made ready for fitted Q evaluation of any policy."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from offline_linrl import _checks, _rules
from offline_linrl._arrays import Array
from offline_linrl._errors import warn
from offline_linrl.agents._base import agents_in
from offline_linrl.agents._fqe import Evaluation, Target, fitted_q
from offline_linrl.agents._pooling import can_pool
from offline_linrl.agents._problem import Problem
from offline_linrl.agents._propensity import Propensity
from offline_linrl.agents._source import Source
from offline_linrl.data._dataset import Dataset
from offline_linrl.features._catalog import as_features
from offline_linrl.features._states import States

_FILLS = np.array([0, -1, 1])


class Reading(NamedTuple):
    """A value as the data gives it, then with all that lies outside the data at its worst, and at its best."""

    values: Array  # (3,)
    influences: Array  # (3, units)
    outside: float  # The share of the policy's steps that are outside the data.


def reading_of(result: Evaluation) -> Reading:
    share = result.flow.outside[:, 0].sum() / max(result.flow.visits[:, 0].sum(), 1e-12)
    return Reading(result.flow.values, result.flow.influences, float(np.clip(share, 0, 1).round(9)))


class Judge:
    """Uses `features`, else those that the policy's agent was given, else the dataset's, else the default."""

    def __init__(
        self, dataset: Dataset, policy: Any, features: Any, discount: float, pool_steps: Any, **resources: Any
    ) -> None:
        own = (agent.features for agent in agents_in(policy) if agent._uses_dataset_features)
        features = as_features(features) or next(own, None)
        self.problem = Problem(dataset, features, _checks.real("discount", discount, 0, 1), **resources)
        self.resources = resources
        self._pool_steps = _checks.choice("pool_steps", pool_steps, ("auto", True, False))

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts afresh, in its own process."""
        problem = self.problem
        return Judge, (problem.dataset, None, problem.features, problem.discount, self._pool_steps)

    @cached_property
    def pooled(self) -> bool:
        return can_pool(self.problem) if self._pool_steps == "auto" else bool(self._pool_steps)

    @cached_property
    def source(self) -> Source:
        return self.problem.source(self.pooled, units=True)

    @cached_property
    def propensity(self) -> Propensity | None:
        return Propensity(self.problem.dataset) if self.problem.features._approximate else None

    @cached_property
    def returns(self) -> Array:
        return self.problem.dataset._gather(lambda chunk: chunk.returns(self.problem.discount))

    def evaluate(
        self, rule: _rules.Rule, player: int | None = None, weighted: bool = False, source: Source | None = None
    ) -> Evaluation:
        """With `player`, the rule gives that player's own probabilities, and the other replies as best it can."""

        def probabilities(states: States, step: int) -> Array:
            return rule.probabilities(states, step)[None]

        target = Target(probabilities, _FILLS, player=player, stationary=rule.stationary, propensity=self.propensity)
        return fitted_q(self.problem, source or self.source, target, weighted=weighted)


def warn_of_reuse(policy: Any, dataset: Dataset) -> None:
    for agent in agents_in(policy):
        agent._fitted()
        if any(np.isin(part.ids, agent._seen).any() for part in dataset._parts):
            warn(
                "The agent was fitted on some of these episodes, so this estimate is too hopeful and its interval "
                "is not valid. Score it on episodes held out with dataset.split(...), or use ol.improve."
            )
            return
