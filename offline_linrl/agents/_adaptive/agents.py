"""The agents that choose their own settings."""

import copy
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, cast

import numpy as np

from offline_linrl._engine.backups.choice import LOWER, MatrixGame, Stage, settled_steps
from offline_linrl._engine.behavior.players import LoggedStrategies
from offline_linrl._engine.representation.metric import with_learned_features, with_learned_metric
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.spending.tariffs import Spend, checked_spend
from offline_linrl._engine.structure.clusters import without_group_luck
from offline_linrl._engine.structure.history import history_predicts_rewards
from offline_linrl._engine.structure.pooling import can_pool
from offline_linrl._runtime import threads
from offline_linrl._util import Array, InputError, checks, warn
from offline_linrl._util.arrays import within
from offline_linrl.agents._adaptive import priced_saving, saving
from offline_linrl.agents._base import Agent, optional, setting
from offline_linrl.agents._budgets.learning import Curve, keep_budget, tariff_for
from offline_linrl.agents._budgets.plan import SpendingPlan, check_spendable
from offline_linrl.agents._budgets.priced import Mixed, passes_in
from offline_linrl.agents._game import GameAgent
from offline_linrl.agents._learners import amounts, games
from offline_linrl.agents._learners.choosing import learn_anchored, learn_exact, needs_anchor, survey
from offline_linrl.agents._learners.tilted import AnchoredQ, stages_of
from offline_linrl.agents._learners.values import LOGGED, CautiousQ, FollowLog, SoftGreedy
from offline_linrl.agents._legacy.amounts import restore_search
from offline_linrl.agents._legacy.behavior import restore_behavior
from offline_linrl.agents._legacy.exact import PAYOFFS
from offline_linrl.agents._saving import SIDES, pack_sides, unpack_sides
from offline_linrl.agents._single import SingleAgent
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._spending import spending_by
from offline_linrl.data._views import dequantised
from offline_linrl.features._landmarks import Landmarks
from offline_linrl.features._states import States

_CAUTIONS = "auto", "balanced", "imitative", "wary", "bold", "none", LOGGED


@dataclass(kw_only=True, eq=False, repr=False)
class _AdaptiveAgent(Agent):
    pool_steps: bool | Literal["auto"] = setting("auto", partial(checks.choice, options=("auto", True, False)))
    caution: str = setting("auto", partial(checks.choice, options=_CAUTIONS))

    _picks_features = True

    def _record(self, problem: Problem, pooled: bool, choices: dict[str, Any]) -> None:
        self.chosen_: dict[str, Any] = {
            "features": repr(problem.features).partition("(")[0],
            **({"columns": columns} if (columns := getattr(problem.features, "columns_", None)) else {}),
            **({"leaves": leaves} if (leaves := getattr(problem.features, "leaves_", None)) else {}),
            **({"reduced": problem.spaces.reduction.account} if problem.spaces.reduction else {}),
            **({"history": True} if problem.spaces.unreduced.history else {}),
            "pool_steps": pooled,
            "open_ended": pooled and problem.open_ended,
            **choices,
        }

    def _stationary(self) -> bool:
        return bool(self.chosen_["open_ended"])

    def _steady(self) -> int:
        return min(settled_steps(part) for stages in self._passes for part in passes_in(stages))

    def _needs_step(self) -> bool:
        return super()._needs_step() and not self.chosen_["pool_steps"]

    def _stage(self, step: int) -> int:
        beyond = self.chosen_["pool_steps"] and (self.chosen_["open_ended"] or step >= self.horizon_)
        return 0 if beyond else super()._stage(step)


@dataclass(kw_only=True, eq=False, repr=False)
class AdaptivePEVI(_AdaptiveAgent, SingleAgent):
    """Pessimistic value iteration that takes its pessimism from the data. The recommended agent.

    Where the log covers the actions, its backups take a maximum over them. Else they stay on the logged rows.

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
        still. "bold" and "none" take the maximum with no penalty. "logged" does as the log does.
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
        With a spend, "spending" has the budget, the spend that the agent expects, and the price that it puts on it.
    """

    min_count: float = setting(0.0, checks.real)
    budget: float | None = setting(None, optional(checks.real))
    spend: Spend | None = setting(None, checked_spend)  # noqa: RUF009

    _curve = cast(Curve | None, None)  # It is no setting, and files do not hold it.

    def learn(self, problem: Problem) -> list[Stage]:
        with threads.in_place_of_blas():
            return self._learn(problem)

    def _learn(self, problem: Problem) -> list[Stage]:
        caution = "balanced" if self.caution == "auto" else self.caution
        learning = with_learned_features(problem)
        log = survey(learning, self.pool_steps, caution)
        tariff = None if self.spend is None else tariff_for(self.spend, problem)
        if tariff and tariff.timed and self.pool_steps == "auto":
            log = survey(learning, False, caution)
        if needs_anchor(learning, log, caution):
            outcome = learn_anchored(learning, log, self.min_count)
        else:
            outcome = learn_exact(learning, log, caution, self.min_count)
        self._spending, self._curve = None, None
        if tariff:
            budgeted = keep_budget(learning, log, caution, self.min_count, outcome, tariff, self.budget)
            outcome, self._spending, self._curve = budgeted
        problem.features = outcome.features
        found = {"candidate": caution, "information": log.information, "held_out_scores": {}}
        spending = {"spending": self._spending.facts} if self._spending else {}
        self._record(problem, log.pooled, found | outcome.record | spending)
        return outcome.stages

    def _alternatives(self) -> list[tuple[float, "AdaptivePEVI"]]:
        """After a fit with a spend: agents for a few other budgets, each with its budget."""
        if self._curve is None:
            return []
        found = []
        for candidate in self._curve.candidates:
            other = copy.copy(self)
            other.features_, other._passes = self._curve.features, [candidate.stages]
            found.append((candidate.spend, other))
        return found

    def _reading(self) -> dict[str, Any]:
        return {"spend": self.spend} if isinstance(self.spend, str) else {}

    def _view(self, dataset: Dataset) -> Dataset:
        """A history that tells nothing would only blur what matters, so the default features go without it."""
        dataset = self._with_spends(dataset)
        spaces, given = dataset._header.spaces, self.features or dataset.features
        if given is None or given._learns_metric:
            dataset = without_group_luck(dequantised(dataset))
        if given is not None or spaces.history is None or spaces.codec.wide or history_predicts_rewards(dataset):
            return dataset
        warn("The history predicts nothing that the present row does not, so the agent is fitted without it.")
        return dataset._without_history()

    def _with_spends(self, dataset: Dataset) -> Dataset:
        """With those of the column that `spend` names, if it does."""
        if self.spend is None and self.budget is None:
            return dataset
        check_spendable(dataset._header.spaces)
        if self.spend is None:
            column = f", or a column such as {dataset._header.spend!r}" if dataset._header.spend else ", or a column"
            raise InputError(
                f"A budget needs spend=, but only budget={self.budget:g} was given. Give what each action uses up, "
                f"such as {{{dataset._header.spaces.action.labels[-1]!r}: 1}} (--spend ACTION=1){column}."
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
        return settings | {"spend": {str(actions.labels[actions.named(key)]): own for key, own in self.spend.items()}}

    def _format_version(self) -> int:
        first = self._passes[0][0]
        if self.spend is not None:
            return 3
        if isinstance(first.choice, amounts.Supported):
            return first.choice.logged.format_version
        q = first.action_values
        if not isinstance(q, CautiousQ) or q.caution.trust:
            return 3
        return q.overlap.behavior.format_version if q.overlap.behavior else 1

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        record, arrays = self._spending.packed(self.features_) if self._spending else ({}, {})
        return self.chosen_ | record, arrays | self._packed_pass()

    def _packed_pass(self) -> dict[str, Array]:
        stages = self._passes[0]
        if isinstance(stages[0].action_values, AnchoredQ):
            return stages[0].action_values.arrays()
        if isinstance(stages[0].choice, amounts.Supported):
            return amounts.pack(stages)
        return priced_saving.pack(stages) if priced_saving.is_priced(stages) else pack_sides([saving.pack(stages)])

    def _unpack(self, learned: dict[str, Any], arrays: dict[str, Array]) -> None:
        spaces = self._header.spaces
        self.chosen_ = {name: value for name, value in learned.items() if name != "spend_features"}
        self._spending, self._curve = SpendingPlan.restore(learned, arrays, self.features_), None
        if self._spending and "lower_price" in arrays:
            stages = priced_saving.unpack(arrays, self._spending.tariff, partial(restore_behavior, spaces=spaces))
        elif "advantages" in arrays:
            timed = bool(cast(Landmarks, self.features_).inputs.horizon)
            stages = stages_of(AnchoredQ.restore(arrays, spaces), self.horizon_, timed)
        elif "search" in arrays:
            stages = amounts.unpack(arrays, restore_search(arrays, spaces))
        else:
            choice = FollowLog() if learned["candidate"] == LOGGED else SoftGreedy()
            stages = saving.unpack(within(SIDES[LOWER], arrays), choice, partial(restore_behavior, spaces=spaces))
        self._passes = [stages]


@dataclass(kw_only=True, eq=False, repr=False)
class AdaptivePMVI(_AdaptiveAgent, GameAgent):
    """The recommended agent for games. Each strategy keeps to the logged one as far as its payoffs are unknown.

    Parameters
    ----------
    features, discount, seed, pool_steps
        As for `AdaptivePEVI`.
    caution : str
        "auto" is "balanced". "wary" keeps nearer the log, and "none" not at all.
    opponent : "best" or "logged"
        Whom each side prepares for: the best reply, or the opponent in the log. Exploiting that one is a risk against
        any other.
    """

    opponent: str = setting("best", partial(checks.choice, options=("best", LOGGED)))

    def learn(self, problem: Problem) -> list[list[Stage]]:
        name = checks.choice(f"For {type(self).__name__}, caution", self.caution, ("auto", *games.CAUTIONS))
        name, learning = "balanced" if name == "auto" else name, with_learned_features(problem)
        pooled = can_pool(learning) if self.pool_steps == "auto" else bool(self.pool_steps) or problem.transitions
        problem.features = with_learned_metric(learning, pooled).features
        rows, logged = problem.rows(pooled), LoggedStrategies.fitted(problem.dataset)
        caution = games.CAUTIONS[name]
        record: dict[str, Any] = {"candidate": name, "anchor": caution, "held_out_scores": {}}
        self._record(problem, pooled, {word: dict(record) for word in SIDES.values()})
        return [
            games.game_pass(problem, rows, logged, games.Anchored(side, caution, self.opponent == LOGGED))
            for side in SIDES
        ]

    def _bounds(self, states: States, stage: int) -> list[Array]:
        if "anchor" not in self.chosen_["lower"]:
            return super()._bounds(states, stage)
        own: list[Any] = [stages[stage] for stages in self._passes]
        return list(np.sort([each.choice.bounds(each.action_values, states)[0] for each in own], axis=0))

    def _format_version(self) -> int:
        if "anchor" not in self.chosen_["lower"]:
            return 1
        return int(self._passes[0][0].action_values.logged.format_version)

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        if "anchor" not in self.chosen_["lower"]:
            return self.chosen_, pack_sides([saving.pack(stages) for stages in self._passes])
        logged = self._passes[0][0].action_values.logged
        return self.chosen_, pack_sides([games.pack(stages) for stages in self._passes]) | logged.arrays()

    def _unpack(self, learned: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.chosen_, spaces, sides = learned, self._header.spaces, unpack_sides(arrays, 2)
        if "anchor" not in learned["lower"]:  # Format version 1 penalised the payoffs instead.
            restore = partial(restore_behavior, spaces=spaces)
            self._passes = [saving.unpack(own, MatrixGame(side), restore, PAYOFFS[side]) for side, own in sides]
            return
        logged, caution = LoggedStrategies.restore(arrays, spaces, restore_behavior), float(learned["lower"]["anchor"])
        exploit = self.opponent == LOGGED
        self._passes = [games.unpack(own, logged, games.Anchored(side, caution, exploit)) for side, own in sides]
