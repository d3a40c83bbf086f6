"""The default agent. Its learners are in `_learners`."""

import copy
from dataclasses import dataclass
from typing import Any, cast

from offline_linrl._engine.backups.choice import Stage
from offline_linrl._engine.representation.metric import with_learned_features
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.spending.tariffs import Spend, checked_spend
from offline_linrl._engine.structure.clusters import without_group_luck
from offline_linrl._engine.structure.history import history_predicts_rewards
from offline_linrl._runtime import threads
from offline_linrl._util import Array, InputError, checks, warn
from offline_linrl.agents._adaptive.base import AdaptiveAgent
from offline_linrl.agents._adaptive.saving import single as saving
from offline_linrl.agents._base import optional, setting
from offline_linrl.agents._budgets.learning import Curve, keep_budget, tariff_for
from offline_linrl.agents._budgets.plan import SpendingPlan, check_spendable
from offline_linrl.agents._budgets.priced import Mixed
from offline_linrl.agents._learners.choosing import learn_anchored, learn_exact, needs_anchor, survey
from offline_linrl.agents._learners.values import LOGGED
from offline_linrl.agents._single import SingleAgent
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._spending import spending_by
from offline_linrl.data._views import dequantised


@dataclass(kw_only=True, eq=False, repr=False)
class AdaptivePEVI(AdaptiveAgent, SingleAgent):
    """Pessimistic value iteration that takes its pessimism from the data. The recommended agent.

    It has two learners. Where the log covers the actions, the exact learner does fitted Q iteration, and chooses by a
    lower confidence bound. Else the anchored learner does policy iteration on the logged rows, near the logged policy.
    If learned features show no gain at all, the agent draws its actions as the log does.

    Parameters
    ----------
    features, discount
        As for every agent. Where nothing is known of the task and states do not recur, it learns the features.
    seed : int, optional
        Fixes the actions of an agent that draws them.
    pool_steps : "auto", True or False
        Fit all steps on all rows, which is right if the dynamics do not depend on the step. "auto" tests that.
    caution : str
        "auto", or "balanced", keeps as near the log as its skill calls for. "imitative" keeps nearer, and "wary" nearer
        still. "bold" and "none" take the maximum with no penalty. "logged" does as the log does: it draws
        finite actions with the log's chances, and plays the usual amounts.
    min_count : float
        Choose only among actions with this many rows' worth of data, and the state's commonest action.
    budget : float, optional
        The most that an episode may spend, on average.
    spend : dict or str, optional
        What each action uses up, and 0 for those not named; or the log's column that says so for each decision.

    Attributes
    ----------
    chosen_ : dict
        The learner and its settings, the features and the columns that mattered to them, and whether steps were pooled.
        "candidate" is the caution in force, or "logged" if no gain showed. With a spend, "spending" has the budget, the
        spend that the agent expects, and the price that it puts on it.
    """

    min_count: float = setting(0.0, checks.real)
    budget: float | None = setting(None, optional(checks.real))
    spend: Spend | None = setting(None, checked_spend)  # noqa: RUF009

    _curve = cast(Curve | None, None)  # It is no setting, and files do not hold it.

    def learn(self, problem: Problem) -> list[Stage]:
        with threads.in_place_of_blas():
            return self._learn(problem)

    def _learn(self, problem: Problem) -> list[Stage]:
        """Survey the log, run the learner that suits it, and then keep any budget."""
        caution = self._caution_name()
        learning = with_learned_features(problem)
        log = survey(learning, self.pool_steps, caution)
        tariff = None if self.spend is None else tariff_for(self.spend, problem)
        if tariff and tariff.timed and self.pool_steps == "auto":  # What an action uses up depends on the step.
            log = survey(learning, pool_steps=False, caution=caution)

        if needs_anchor(learning, log, caution):
            outcome = learn_anchored(learning, log, caution, self.min_count)
        else:
            outcome = learn_exact(learning, log, caution, self.min_count)

        self._spending = None
        self._curve = None
        if tariff:
            budgeted = keep_budget(learning, log, caution, self.min_count, outcome, tariff, self.budget)
            outcome = budgeted.outcome
            self._spending = budgeted.plan
            self._curve = budgeted.curve

        problem.features = outcome.features
        choices = {"candidate": caution, "information": log.information, **outcome.record}
        choices["held_out_scores"] = {}  # Programs may read this key, though nothing is chosen by such scores.
        if self._spending:
            choices["spending"] = self._spending.facts
        self._record(problem, log.pooled, choices)
        return outcome.stages

    def _alternatives(self) -> list[tuple[float, "AdaptivePEVI"]]:
        """After a fit with a spend: agents for a few other budgets, each with its budget."""
        if self._curve is None:
            return []
        alternatives = []
        for candidate in self._curve.candidates:
            agent = copy.copy(self)
            agent.features_ = self._curve.features
            agent._passes = [candidate.stages]
            alternatives.append((candidate.spend, agent))
        return alternatives

    def _reading(self) -> dict[str, Any]:
        return {"spend": self.spend} if isinstance(self.spend, str) else {}

    def _view(self, dataset: Dataset) -> Dataset:
        """The dataset as the agent learns from it."""
        dataset = self._with_spends(dataset)
        spaces = dataset._header.spaces
        given_features = self.features or dataset.features
        if given_features is None or given_features._learns_metric:
            dataset = without_group_luck(dequantised(dataset))

        # A history that tells nothing would only blur what matters, so the default features go without it.
        may_drop_history = given_features is None and spaces.history is not None and not spaces.codec.wide
        if not may_drop_history or history_predicts_rewards(dataset):
            return dataset
        warn("The history predicts nothing that the present row does not, so the agent is fitted without it.")
        return dataset._without_history()

    def _with_spends(self, dataset: Dataset) -> Dataset:
        """Check the budget's settings. If `spend` names a column, the dataset takes its spends from it."""
        if self.spend is None and self.budget is None:
            return dataset
        header = dataset._header
        check_spendable(header.spaces)
        if self.spend is None:
            column = f", or a column such as {header.spend!r}" if header.spend else ", or a column"
            raise InputError(
                f"A budget needs spend=, but only budget={self.budget:g} was given. Give what each action uses up, "
                f"such as {{{header.spaces.action.labels[-1]!r}: 1}} (--spend ACTION=1){column}."
            )
        if self.caution == LOGGED:
            raise InputError('caution="logged" does as the log does, but spend= was given too. Leave out one of them.')
        return spending_by(dataset, self.spend) if isinstance(self.spend, str) else dataset

    def _draws_by_case(self) -> bool:
        return isinstance(self._passes[0][0].choice, Mixed)

    def _settings(self) -> dict[str, Any]:
        """Earlier releases know no budget, and JSON has only text for keys."""
        settings = super()._settings()
        if self.spend is None:
            return {name: value for name, value in settings.items() if name not in ("budget", "spend")}
        if isinstance(self.spend, str):
            return settings
        actions = self._own_spaces().action
        by_label = {str(actions.labels[actions.named(action)]): spend for action, spend in self.spend.items()}
        return settings | {"spend": by_label}

    def _format_version(self) -> int:
        return 3 if self.spend is not None else saving.format_version(self._passes[0])

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        record, arrays = self._spending.packed(self.features_) if self._spending else ({}, {})
        return self.chosen_ | record, arrays | saving.pack(self._passes[0])

    def _unpack(self, learned: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.chosen_ = {name: value for name, value in learned.items() if name != "spend_features"}
        self._spending = SpendingPlan.restore(learned, arrays, self.features_)
        self._curve = None
        stages = saving.unpack(
            learned,
            arrays,
            spaces=self._header.spaces,
            features=self.features_,
            horizon=self.horizon_,
            spending=self._spending,
        )
        self._passes = [stages]
