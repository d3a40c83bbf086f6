"""A dataset, made ready for evaluating any policy."""

from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.behavior.propensity import Propensities, learn_propensities
from offline_linrl._engine.fitted_q import FittedQEvaluation, Occupancy
from offline_linrl._engine.fixed_policy import FixedPolicy, pooled_rows
from offline_linrl._engine.folds import units_of
from offline_linrl._engine.metric import with_learned_metric
from offline_linrl._engine.overlap import overlap_at
from offline_linrl._engine.pooling import can_pool
from offline_linrl._engine.problem import Problem
from offline_linrl._engine.rows import Rows
from offline_linrl._engine.sample import DatasetSample
from offline_linrl._engine.sequential import centred_by_unit
from offline_linrl._util import Array, checks, warn
from offline_linrl.agents import agents_in
from offline_linrl.data._dataset import Dataset
from offline_linrl.features import FeatureMap
from offline_linrl.features._catalog import as_features, default_features
from offline_linrl.features._states import States
from offline_linrl.policies._rules import Rule

_FILLS = np.array([0, -1, 1])
UNBOUNDED = -np.inf, np.inf


class Bracket(NamedTuple):
    """A value as the data gives it, then with all that lies outside the data at its worst, and at its best."""

    values: Array  # (3,)
    influences: Array  # (3, units)
    outside: float  # The share of the policy's steps that are outside the data.

    def negated(self) -> "Bracket":
        """Minus the value, whose worst case is this one's best."""
        return self._replace(values=-self.values[[0, 2, 1]], influences=-self.influences[[0, 2, 1]])

    def __sub__(self, other: "Bracket") -> "Bracket":
        """Of two values on the same episodes: the first's worst case against the second's best."""
        minus = other.negated()
        return self._replace(values=self.values + minus.values, influences=self.influences + minus.influences)

    def widened(self, down: float, up: float) -> "Bracket":
        return self._replace(values=self.values + np.array([0, -max(down, 0), max(up, 0)]))


def bracket_of(occupancy: Occupancy) -> Bracket:
    share = occupancy.outside[:, 0].sum() / max(occupancy.visits[:, 0].sum(), 1e-12)
    return Bracket(occupancy.values, occupancy.influences, float(np.clip(share, 0, 1).round(9)))


def combined(brackets: list[Bracket], shares: Array) -> Bracket:
    """The mean of brackets from separate episodes."""
    values, influences, outside = zip(*brackets, strict=True)
    parts = [share * own for share, own in zip(shares, influences, strict=True)]
    return Bracket(shares @ np.array(values), np.hstack(parts), float(shares @ outside))


class Evaluator:
    """Fitted Q evaluation on one dataset. `plausible` is the range of returns that is charged outside the data."""

    def __init__(self, problem: Problem, pool_steps: Any = "auto", plausible: tuple[float, float] = UNBOUNDED) -> None:
        self.problem, self.plausible = problem, plausible
        self.pool_steps = checks.choice("pool_steps", pool_steps, ("auto", True, False))

    @classmethod
    def of(
        cls, dataset: Dataset, policy: Any, features: Any, discount: float, pool_steps: Any, **resources: Any
    ) -> "Evaluator":
        """Uses `features`, else those that the policy's agent was given, else the dataset's, else the default."""
        own = (agent.features for agent in agents_in(policy) if agent._uses_dataset_features)
        features = as_features(features) or next(own, None)
        return cls(Problem(dataset, features, checks.real("discount", discount, 0, 1), **resources), pool_steps)

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy starts afresh, in its own process."""
        problem = self.problem
        arguments = problem.dataset, None, problem.features, problem.discount, self.pool_steps
        return Evaluator.of, arguments, {"plausible": self.plausible}

    def on(self, dataset: Dataset) -> "Evaluator":
        return Evaluator(self.problem.on(dataset), self.pooled, self.plausible)

    def in_view(self, dataset: Dataset, features: FeatureMap) -> "Evaluator":
        """The same settings, for the same episodes with other states."""
        problem = Problem(dataset, features, self.problem.discount, client=self.problem.client)
        problem.budget = self.problem.budget
        return Evaluator(problem, self.pool_steps, self.plausible)

    @cached_property
    def pooled(self) -> bool:
        return can_pool(self.problem) if self.pool_steps == "auto" else bool(self.pool_steps)

    @cached_property
    def fitted(self) -> Problem:
        """The problem, with any learned features fitted to these episodes."""
        return with_learned_metric(self.problem, self.pooled)

    @cached_property
    def rows(self) -> Rows:
        return self.fitted.rows(self.pooled, units=True, behavior=self.behavior)

    @cached_property
    def behavior(self) -> Propensities | None:
        return learn_propensities(self.problem.dataset, not self.pooled) if self.problem.features._approximate else None

    @cached_property
    def returns(self) -> Array:
        return self.problem.dataset._gather(lambda chunk: chunk.returns(self.problem.discount))

    def evaluate(self, rule: Rule, player: int | None = None, weighted: bool = False) -> FittedQEvaluation:
        """With `player`, the rule gives that player's own probabilities, and the other replies as best it can."""

        def probabilities(states: States, step: int) -> Array:
            return rule.probabilities(states, step)[None]

        known = self.behavior, self.plausible, pooled_rows(self.problem)
        steady = self.problem.horizon if rule.stationary else rule.steady
        doubt = 0.0 if player is None else tuning.GAME_DOUBT
        return FittedQEvaluation(
            self.rows, FixedPolicy(probabilities, _FILLS, doubt, player, steady, *known), None, weighted
        )

    def logged_value(self) -> Bracket:
        """The mean return; or if episodes were cut short, which understates it, the logged policy's fitted value."""
        problem, dataset = self.problem, self.problem.dataset
        if not problem.transitions and (dataset._endings | (dataset.lengths == problem.horizon)).all():
            units = units_of(dataset)
            influences = centred_by_unit(np.bincount(units, self.returns) / len(units), np.bincount(units))
            return Bracket(np.full(3, self.returns.mean()), np.tile(influences, (3, 1)), 0.0)
        own = self
        if problem.features._form == "dense":  # These describe the dynamics, and may not express the logged policy.
            sample = DatasetSample(dataset)
            features = default_features(problem.spaces, sample)._fit(problem.spaces, sample)
            own = Evaluator(problem.under(features), self.pooled, self.plausible)
        models = [overlap_at(own.rows, step, own.behavior) for step in range(problem.horizon)]

        def probabilities(states: States, step: int) -> Array:
            return models[step].probabilities(states)[None]

        steady = sum(model is models[0] for model in models)
        target = FixedPolicy(
            probabilities, _FILLS, steady=steady, behavior=own.behavior, plausible=self.plausible, estimated=True
        )
        return bracket_of(FittedQEvaluation(own.rows, target).occupancy)


def warn_of_reuse(policy: Any, dataset: Dataset) -> None:
    for agent in agents_in(policy):
        agent._fitted()
        if any(np.isin(part.ids, agent._seen).any() for part in dataset._parts):
            warn(
                "The agent was fitted on some of these episodes, so this estimate is too hopeful and its interval "
                "is not valid. Score it on episodes held out with dataset.split(...), or use ol.improve."
            )
            return
