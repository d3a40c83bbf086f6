"""The models that an estimate rests on: of the values, of the behavior policy, and of who stays in the log."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.backups.choice import Stage
from offline_linrl._engine.behavior.censoring import Censoring
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.behavior.propensity import chances_of, learn_propensities
from offline_linrl._engine.evaluating.fitted_q import fitted_q, fitted_rewards, with_fitted_rewards
from offline_linrl._engine.evaluating.fixed_amounts import FixedAmounts
from offline_linrl._engine.evaluating.fixed_policy import FixedPolicies, FixedPolicy
from offline_linrl._engine.evaluating.scores import FittedValues, Scores, doubly_robust
from offline_linrl._engine.evaluating.weights import Implied, Marginal, Weights
from offline_linrl._engine.representation.metric import with_learned_metric
from offline_linrl._engine.rows.decisions import Decisions
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.sums import Rows
from offline_linrl._engine.structure.pooling import can_pool
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, checks
from offline_linrl.agents import agents_in
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.features._catalog import as_features
from offline_linrl.features._states import States
from offline_linrl.policies._rules import Rule, Several


class _Scoring(NamedTuple):
    """Gives what the score needs to know of each row. See `Transitions`."""

    spaces: Spaces
    logged: bool
    behavior: Behavior | None
    censoring: Censoring | None
    swapped: bool

    def __call__(self, chunk: Episodes) -> dict[str, Array]:
        chunk = replace(chunk, rewards=np.asarray(chunk.spends)) if self.swapped else chunk
        columns = {} if self.censoring is None else {"stays": self.censoring.weights(chunk)}
        if self.logged:
            columns["chances"] = np.asarray(chunk.probabilities)
        elif self.behavior is not None and not self.spaces.amounts:
            columns["chances"] = chances_of(Decisions.of(chunk, self.spaces), self.behavior, self.spaces)
        return columns


class Outcome(NamedTuple):
    """Something else than the reward to add up over an episode, without a discount.

    Attributes
    ----------
    logged
        Gives each row's. It is 0 if the outcome is `known`.
    bounds
        Of one decision's.
    known
        Gives it at some states and a step, for every action. Only `Several` rules can be scored with that.
    """

    logged: Callable[[Episodes], Array]
    bounds: tuple[float, float]
    known: Callable[[States, int], Array] | None = None


@dataclass(eq=False)
class Models:
    """Each is fitted to the `dataset` when it is first needed.

    Attributes
    ----------
    problem
        That of the dataset, which leaves out lost rows.
    plausible
        The range of the returns that is charged outside the data.
    logged
        Whether the log's own probabilities are to be used.
    censored
        Whether any episodes that will be scored were lost.
    outcome
        What the rows pay, if that is not their reward.
    """

    dataset: Dataset
    problem: Problem
    pool_steps: Any = "auto"
    plausible: tuple[float, float] = (-np.inf, np.inf)
    logged: bool = False
    censored: bool = False
    outcome: Outcome | None = None

    @classmethod
    def of(
        cls, dataset: Dataset, policy: Any, features: Any, discount: float, pool_steps: Any, **resources: Any
    ) -> "Models":
        """Uses `features`, else those that the policy's agent was given, else the dataset's, else the default."""
        given = (agent.features for agent in agents_in(policy) if agent._uses_dataset_features)
        features = as_features(features) or next(given, None)
        problem = Problem(dataset, features, checks.real("discount", discount, 0, 1), **resources)
        pool_steps = checks.choice("pool_steps", pool_steps, ("auto", True, False))
        return cls(dataset, problem, pool_steps, censored=bool(dataset._lost.any()))

    def on(self, dataset: Dataset) -> "Models":
        """The same, for other episodes of the task."""
        return Models(dataset, self.problem.on(dataset), self.pooled, self.plausible, self.logged, self.censored)

    def in_view(self, dataset: Dataset, features: Any) -> "Models":
        """The same, for the same episodes with other states."""
        problem = Problem(dataset, features, self.problem.discount, inherit=False, client=self.problem.client)
        problem.budget = self.problem.budget
        return Models(dataset, problem, self.pool_steps, self.plausible, self.logged, self.censored)

    def paying(self, outcome: Outcome) -> "Models":
        """The same, for another outcome. The features, and the models of the log, are not fitted again."""
        problem = self.problem.paying(outcome.logged, outcome.bounds, 1.0)
        dataset = self.dataset._paying(outcome.logged, outcome.bounds)
        other = Models(dataset, problem, self.pooled, problem.bounds(0), self.logged, self.censored, outcome)
        fitted = vars(self)
        vars(other).update({name: fitted[name] for name in ("behavior", "censoring") if name in fitted})
        if "fitted" in fitted:
            other.fitted = problem.under(self.fitted.features)
        for name in ("own_rows", "_all_rows") if outcome.known else ():
            vars(other).update({name: fitted[name].unrewarded(problem.objective)} if name in fitted else {})
        return other

    @cached_property
    def pooled(self) -> bool:
        return can_pool(self.problem) if self.pool_steps == "auto" else bool(self.pool_steps)

    @cached_property
    def fitted(self) -> Problem:
        """The problem, with any learned features fitted to these episodes."""
        return with_learned_metric(self.problem, self.pooled)

    @cached_property
    def behavior(self) -> Behavior | None:
        """Exact features need none: their Gram matrix counts the actions."""
        return learn_propensities(self.dataset, not self.pooled) if self.problem.features._approximate else None

    @cached_property
    def censoring(self) -> Censoring | None:
        return Censoring.fitted(self.dataset, not self.pooled) if self.censored else None

    def fit(self) -> "Models":
        """Fit now all that does not depend on a policy."""
        _ = self.fitted, self.behavior, self.censoring
        return self

    @property
    def weights(self) -> type[Weights]:
        """Those that serve at any horizon."""
        return Marginal if self.problem.features._approximate else Implied

    def rows_to_score(self, dataset: Dataset, pooled: bool) -> Rows:
        scoring = _Scoring(self.problem.spaces, self.logged, self.behavior, self.censoring, self.outcome is not None)
        return self.fitted.rows(pooled, dataset, units=True, behavior=scoring)

    @cached_property
    def own_rows(self) -> Rows:
        return self.rows_to_score(self.dataset, self.pooled)

    @cached_property
    def _all_rows(self) -> Rows:
        """Lost ones too. Exact models will also score them, so they keep what that needs."""
        return self.own_rows if self.behavior is None else self.fitted.rows(self.pooled, self.dataset)

    @cached_property
    def _rewards(self) -> list[Stage]:
        return fitted_rewards(self._all_rows, self._target(None))

    @cached_property
    def _regressed_rows(self) -> Rows:
        """Those with a next state."""
        if not self.censored:
            return self._all_rows
        corrected = partial(with_fitted_rewards, self._rewards, self.fitted.features)
        return self.fitted.rows(self.pooled, self.problem.dataset._mapped(self.problem.spaces, corrected))

    def _target(self, rule: Rule | None, player: int | None = None) -> FixedPolicy:
        kind = FixedAmounts if self.problem.spaces.amounts else FixedPolicy
        steady = self.problem.horizon if rule is None or rule.stationary else rule.steady
        if isinstance(rule, Several):
            known = self.outcome.known if self.outcome else None
            return FixedPolicies(rule.decide, steady, self.behavior, count=len(rule.rules), known=known)
        doubt = 0.0 if player is None else tuning.GAME_DOUBT
        return kind(rule.decide if rule else None, steady, self.behavior, self.plausible, player, doubt)

    def values(self, rule: Rule | None, player: int | None = None, weighted: bool = False) -> FittedValues:
        """Of a policy, or with None of the behavior policy. With `player`, the rule gives that player's own
        probabilities, and the other replies as best it can."""
        counted = self._regressed_rows if rule else self._all_rows  # A lost row's action was taken like any other.
        stages = fitted_q(self._regressed_rows, self._target(rule, player), counted, weighted)
        return FittedValues(stages, self._rewards if self.censored else None)

    def own_scores(
        self, rule: Rule | None, player: int | None = None, weighted: bool = False, stride: int = 0
    ) -> Scores:
        """Those of the very episodes that the models were fitted on: fitted Q evaluation."""
        values = self.values(rule, player, weighted)._replace(in_sample=not self.problem.features._learns_metric)
        return doubly_robust(self.own_rows, values, self.weights, stride)
