"""The nuisance models that an estimate rests on: of the values, of the behavior policy, and of who stays in the log."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine.backups.choice import Stage
from offline_linrl._engine.behavior.censoring import Censoring
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.behavior.propensity import learn_propensities
from offline_linrl._engine.evaluating.fitted_q import fitted_q, fitted_rewards, with_fitted_rewards
from offline_linrl._engine.evaluating.fixed_amounts import FixedAmounts
from offline_linrl._engine.evaluating.fixed_policy import FixedPolicies, FixedPolicy
from offline_linrl._engine.evaluating.scores import FittedValues
from offline_linrl._engine.evaluating.weights import Implied, Marginal, Weights
from offline_linrl._engine.representation.metric import has_few_inputs, with_learned_metric
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.sample import DatasetSample
from offline_linrl._engine.rows.sums import Rows
from offline_linrl._engine.structure.pooling import can_pool
from offline_linrl._runtime.cache import cached_property
from offline_linrl._util import Array, checks
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.data._views import dequantised
from offline_linrl.evaluation._offpolicy.settings import Settings
from offline_linrl.features import FeatureMap, Learned
from offline_linrl.features._states import States
from offline_linrl.policies._rules import Rule, Several


class Outcome(NamedTuple):
    """Something other than the reward to add up over an episode, without a discount, such as a spend.

    Attributes
    ----------
    logged
        Gives the outcome of each logged row. That is 0 if the outcome is `known`.
    bounds
        The lowest and highest outcome of one decision.
    known
        Gives the outcome at some states and a step, for every action. Only `Several` rules can be scored with that.
    """

    logged: Callable[[Episodes], Array]
    bounds: tuple[float, float]
    known: Callable[[States, int], Array] | None = None


class _ScoringColumns(NamedTuple):
    """Gives each row's logged chance of its action, and its weight for staying in the log. See `Transitions`."""

    uses_logged_probabilities: bool
    censoring: Censoring | None
    rewards_are_in_spends: bool  # As they are in the dataset of another outcome. The model of censoring reads them.

    def __call__(self, chunk: Episodes) -> dict[str, Array]:
        if self.rewards_are_in_spends:
            chunk = replace(chunk, rewards=np.asarray(chunk.spends))
        columns = {}
        if self.censoring is not None:
            columns["stays"] = self.censoring.weights(chunk)
        if self.uses_logged_probabilities:
            columns["chances"] = np.asarray(chunk.probabilities)
        return columns


@dataclass(eq=False)
class NuisanceModels:
    """The models of one dataset. Each is fitted when it is first needed.

    Attributes
    ----------
    problem
        The dataset with its features and discount. It leaves out rows whose next state was lost.
    plausible
        The range of the returns that is charged outside the data.
    uses_logged_probabilities
        Whether they serve in place of the model of the behavior policy.
    censored
        Whether any episodes that will be scored were lost.
    outcome
        What the rows pay, if that is not their reward.
    """

    dataset: Dataset
    problem: Problem
    pool_steps: bool | str = "auto"
    plausible: tuple[float, float] = (-np.inf, np.inf)
    uses_logged_probabilities: bool = False
    censored: bool = False
    outcome: Outcome | None = None

    @classmethod
    def of(
        cls, dataset: Dataset, features: FeatureMap | None, settings: Settings, pool_steps: Any = "auto"
    ) -> "NuisanceModels":
        """With no `features`, the models use the dataset's, or else the default ones."""
        discount = checks.real("discount", settings.discount, 0, 1)
        problem = Problem(dataset, features, discount, memory_limit=settings.memory_limit, client=settings.client)
        pool_steps = checks.choice("pool_steps", pool_steps, ("auto", True, False))
        return cls(dataset, problem, pool_steps, censored=bool(dataset._lost.any()))

    # The models of the log, which do not depend on a policy.

    @cached_property
    def pooled(self) -> bool:
        """Whether one regression serves for all steps."""
        return can_pool(self.problem) if self.pool_steps == "auto" else bool(self.pool_steps)

    @cached_property
    def fitted(self) -> Problem:
        """The problem, with any learned features fitted to these episodes."""
        return with_learned_metric(self.problem, self.pooled)

    @cached_property
    def behavior(self) -> Behavior | None:
        """The model of the behavior policy. Exact features need none: their Gram matrix counts the actions."""
        return learn_propensities(self.dataset, not self.pooled) if self.problem.features._approximate else None

    @cached_property
    def censoring(self) -> Censoring | None:
        """The model of the chance of staying in the log."""
        return Censoring.fitted(self.dataset, not self.pooled) if self.censored else None

    def fit(self) -> "NuisanceModels":
        """Fit those now."""
        _ = self.fitted, self.behavior, self.censoring
        return self

    # A policy's values.

    def values(self, rule: Rule | None, side: int | None = None, variance_weighted: bool = False) -> FittedValues:
        """Fit the values of a policy, or with None of the behavior policy.

        With a `side`, the rule gives that player's probabilities, and the other replies as best it can.
        """
        counted = self._regressed_rows if rule else self._all_rows  # A lost row's action was taken like any other.
        stages = fitted_q(self._regressed_rows, self._target(rule, side), counted, variance_weighted)
        return FittedValues(stages, self._rewards if self.censored else None)

    def _target(self, rule: Rule | None, side: int | None = None) -> FixedPolicy:
        steady = self.problem.horizon if rule is None or rule.stationary else rule.steady
        if isinstance(rule, Several):
            known = self.outcome.known if self.outcome else None
            return FixedPolicies(rule.decide, steady, self.behavior, count=len(rule.rules), known=known)
        target_class = FixedAmounts if self.problem.spaces.amounts else FixedPolicy
        return target_class(rule.decide if rule else None, steady, self.behavior, self.plausible, side)

    @cached_property
    def _all_rows(self) -> Rows:
        """All rows, the lost ones too. Exact models will also score them, so one copy serves for both."""
        return self.in_sample_rows if self.behavior is None else self.fitted.rows(self.pooled, self.dataset)

    @cached_property
    def _rewards(self) -> list[Stage]:
        return fitted_rewards(self._all_rows, self._target(None))

    @cached_property
    def _regressed_rows(self) -> Rows:
        """The rows that have a next state."""
        if not self.censored:
            return self._all_rows
        corrected = partial(with_fitted_rewards, self._rewards, self.fitted.features)
        return self.fitted.rows(self.pooled, self.problem.dataset._mapped(self.problem.spaces, corrected))

    # What the scores need.

    @property
    def weighting(self) -> type[Weights]:
        """The kind of importance weights that serves at any horizon."""
        return Marginal if self.problem.features._approximate else Implied

    def rows_to_score(self, dataset: Dataset, pooled: bool) -> Rows:
        """A dataset's rows, each with its episode and step."""
        columns = _ScoringColumns(
            uses_logged_probabilities=self.uses_logged_probabilities,
            censoring=self.censoring,
            rewards_are_in_spends=self.outcome is not None,
        )
        return self.fitted.rows(pooled, dataset, units=True, behavior=columns)

    @cached_property
    def in_sample_rows(self) -> Rows:
        return self.rows_to_score(self.dataset, self.pooled)

    # Models like these, of other data.

    def on(self, dataset: Dataset) -> "NuisanceModels":
        """Unfitted models of other episodes of the task."""
        return replace(self, dataset=dataset, problem=self.problem.on(dataset), pool_steps=self.pooled)

    def in_view(self, dataset: Dataset, features: FeatureMap | None) -> "NuisanceModels":
        """Unfitted models of the same episodes, with other states or features. None stands for the default features."""
        problem = Problem(dataset, features, self.problem.discount, inherit=False, client=self.problem.client)
        problem.budget = self.problem.budget
        return NuisanceModels(
            dataset, problem, self.pool_steps, self.plausible, self.uses_logged_probabilities, self.censored
        )

    def with_learned_features(self, ignored_columns: Sequence[int]) -> "NuisanceModels":
        """Unfitted models on learned features of all the other columns.

        Whether steps can be pooled is tested on the present features, if those tell the states apart.
        """
        pool_steps = self.pooled if has_few_inputs(self.problem) else self.pool_steps
        dataset = dequantised(self.dataset)
        problem = self.problem.on(dataset)
        features = Learned._ignoring(ignored_columns)._fit(problem.spaces, DatasetSample(problem.dataset))
        return replace(self, dataset=dataset, problem=problem.under(features), pool_steps=pool_steps)

    def with_value_features(self, features: FeatureMap) -> "NuisanceModels":
        """Models whose values have other features. Those of the log are fitted already, and are shared."""
        models = replace(self, problem=self.problem.under(features), pool_steps=self.pooled)
        models.behavior, models.censoring = self.behavior, self.censoring
        return models

    def for_outcome(self, outcome: Outcome) -> "NuisanceModels":
        """Models of another outcome of the same episodes, which share the features and the models of the log."""
        problem = self.problem.paying(outcome.logged, outcome.bounds, discount=1.0)
        return _OutcomeModels(
            dataset=self.dataset._paying(outcome.logged, outcome.bounds),
            problem=problem,
            pool_steps=self.pooled,
            plausible=problem.bounds(0),
            uses_logged_probabilities=self.uses_logged_probabilities,
            censored=self.censored,
            outcome=outcome,
            of_rewards=self,
        )


@dataclass(eq=False)
class _OutcomeModels(NuisanceModels):
    """Fits only the values of another outcome. All else comes from the models of the rewards."""

    of_rewards: NuisanceModels = field(kw_only=True)

    @cached_property
    def fitted(self) -> Problem:
        return self.problem.under(self.of_rewards.fitted.features)

    @cached_property
    def behavior(self) -> Behavior | None:
        return self.of_rewards.behavior

    @cached_property
    def censoring(self) -> Censoring | None:
        return self.of_rewards.censoring

    @property
    def _is_known(self) -> bool:
        """If so, the rows pay nothing, and those that were laid out for the rewards can serve again."""
        return self.outcome is not None and self.outcome.known is not None

    @cached_property
    def _all_rows(self) -> Rows:
        if self._is_known:
            return self.of_rewards._all_rows.unrewarded(self.problem.objective)
        return super()._all_rows

    @cached_property
    def in_sample_rows(self) -> Rows:
        if self._is_known:
            return self.of_rewards.in_sample_rows.unrewarded(self.problem.objective)
        return super().in_sample_rows
