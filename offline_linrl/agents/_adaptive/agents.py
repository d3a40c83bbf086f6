"""The agents that choose their own settings."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, Self

import numpy as np

from offline_linrl._display import progress
from offline_linrl._engine import tuning
from offline_linrl._engine.amounts import coarse, explained_share, learn_amounts, least_share
from offline_linrl._engine.behavior import learn_behavior
from offline_linrl._engine.choice import Stage, settled_steps
from offline_linrl._engine.metric import with_learned_amounts
from offline_linrl._engine.pooling import can_pool
from offline_linrl._engine.problem import Problem
from offline_linrl._engine.propensities import fault_in_probabilities, has_probabilities
from offline_linrl._engine.strategies import LoggedStrategies
from offline_linrl._util import Array, checks
from offline_linrl.agents._adaptive import amounts, games, saving
from offline_linrl.agents._adaptive.basis import choose_features
from offline_linrl.agents._adaptive.cautious import cautious_pass
from offline_linrl.agents._adaptive.selection import Selection, Selector, candidates
from offline_linrl.agents._adaptive.values import LOGGED, Caution, choice_for
from offline_linrl.agents._base import Agent, setting
from offline_linrl.agents._game import GameAgent
from offline_linrl.agents._saving import SIDES, pack_sides, unpack_sides
from offline_linrl.agents._single import SingleAgent
from offline_linrl.data._formats.registry import Data
from offline_linrl.features import Learned
from offline_linrl.features._states import States

_CAUTIONS = "auto", "balanced", "imitative", "wary", "bold", "none", LOGGED


@dataclass(kw_only=True, eq=False, repr=False)
class _AdaptiveAgent(Agent):
    pool_steps: bool | Literal["auto"] = setting("auto", partial(checks.choice, options=("auto", True, False)))
    caution: str = setting("auto", partial(checks.choice, options=_CAUTIONS))

    _picks_features, _falls_back = True, True

    def _record(self, problem: Problem, pooled: bool, choices: dict[str, Any]) -> None:
        self.chosen_: dict[str, Any] = {
            "features": repr(problem.features).partition("(")[0],
            **({"columns": problem.features.columns_} if isinstance(problem.features, Learned) else {}),
            "pool_steps": pooled,
            "open_ended": pooled and problem.open_ended,
            **choices,
        }

    def _fit_for_test(self, dataset: Data, **resources: Any) -> Self:
        """`fit` without the fallback to the log, for when other episodes will judge the result."""
        self._falls_back = False
        try:
            return self.fit(dataset, **resources)
        finally:
            del self._falls_back

    def _stationary(self) -> bool:
        return bool(self.chosen_["open_ended"])

    def _steady(self) -> int:
        return min(map(settled_steps, self._passes))

    def _needs_step(self) -> bool:
        return super()._needs_step() and not self.chosen_["pool_steps"]

    def _stage(self, step: int) -> int:
        beyond = self.chosen_["pool_steps"] and (self.chosen_["open_ended"] or step >= self.horizon_)
        return 0 if beyond else super()._stage(step)

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return self.chosen_, pack_sides([saving.pack(stages) for stages in self._passes])

    def _unpack(self, learned: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.chosen_, spaces, logged = learned, self._header.spaces, learned.get("candidate") == LOGGED
        sides = unpack_sides(arrays, self._players)
        self._passes = [saving.unpack(own, side, choice_for(spaces.game, side, logged), spaces) for side, own in sides]


@dataclass(kw_only=True, eq=False, repr=False)
class AdaptivePEVI(_AdaptiveAgent, SingleAgent):
    """Pessimistic value iteration that takes its radius and weights from the data. The recommended agent.

    Parameters
    ----------
    features, discount
        As for every agent. Where nothing is known of the task and states do not recur, it learns the features.
    seed : int, optional
        Fixes how episodes are held out.
    pool_steps : "auto", True or False
        Fit all steps on all rows, which is right if the dynamics do not depend on the step. "auto" tests that.
    caution : str
        "auto" chooses on held-out episodes. Or name a candidate: "balanced", "imitative", "bold" or, with
        approximate features, "wary". "none" applies no penalty, and "logged" draws actions as the log does, which is
        also what "auto" falls back on if no candidate beats the log.
    min_count : float
        Choose only among actions with this many rows' worth of data, and the state's commonest action.

    Attributes
    ----------
    chosen_ : dict
        The features and the columns that mattered to them, whether steps were pooled, the candidate and its settings,
        and each candidate's held-out score. The scores only rank the candidates; for a value, use `estimate_value`.
    """

    min_count: float = setting(0.0, checks.real)

    def learn(self, problem: Problem) -> list[Stage]:
        if problem.spaces.amounts:
            return self._learn_amounts(problem)
        own, pooled = choose_features(problem, self.pool_steps)
        features, cautions = own.features, candidates(own, self.min_count)
        names = (*cautions, "none", *[LOGGED] * (features._form != "dense"))
        name = checks.choice(f"For {type(self).__name__}, caution", self.caution, ("auto", *names))
        selecting = name == "auto" and problem.dataset.n_episodes >= tuning.SELECTION_EPISODES
        behavior = None
        if features._learns_metric or (features._approximate and (selecting or name == LOGGED)):
            logged = has_probabilities(problem.dataset) and not fault_in_probabilities(problem.dataset)
            behavior = learn_behavior(problem.dataset, pooled, trees=selecting and self._falls_back, logged=logged)
        name, scores = Selection("balanced" if name == "auto" else name, {})
        if selecting:
            name, scores = Selector(own, cautions, pooled, self.seed, behavior).select(self._falls_back)
        problem.features, behavior = features, behavior and behavior.without_trees()
        caution = cautions.get(name, Caution(min_count=self.min_count))
        self._record(problem, pooled, {"candidate": name, **caution._asdict(), "held_out_scores": scores})
        with progress.stage("Fitting on all the data", 1.0):
            return cautious_pass(problem, problem.rows(pooled), [caution], behavior, logged=name == LOGGED)

    def _learn_amounts(self, problem: Problem) -> list[Stage]:
        name = checks.choice("For amounts, caution", self.caution, ("auto", *tuning.AMOUNT_CAUTIONS, "none", LOGGED))
        logged = learn_amounts(problem.dataset)
        if name == "auto":  # Over many steps, errors grow in the states that a skilled log keeps away from.
            skilled = (
                problem.mean_length >= tuning.STATIONARY_FROM and explained_share(problem, logged) > tuning.AMOUNT_SKILL
            )
            name = "imitative" if skilled and problem.features._approximate else "balanced"
        view, learned = coarse(problem, logged), problem.features._learns_metric
        pooled = problem.transitions or (can_pool(view) if self.pool_steps == "auto" else bool(self.pool_steps))
        problem.features = (with_learned_amounts(problem, view, logged, pooled) if learned else problem).features
        radius, _, lean, softness, _ = Caution(*tuning.AMOUNT_CAUTIONS.get(name, (0, 0, np.inf) * (name == LOGGED)))
        settings: dict[str, Any] = {"radius": radius, "lean": lean, "softness": softness or problem.softness * learned}
        share = max(least_share(problem.dataset.n_steps), min(self.min_count / tuning.LEAN_ROWS / 8, 0.05))
        self._record(problem, pooled, {"candidate": name, "least_share": share, "held_out_scores": {}})
        return amounts.amounts_pass(problem, pooled, amounts.Supported(logged=logged, least_share=share, **settings))

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return (self.chosen_, amounts.pack(self._passes[0])) if self._header.spaces.amounts else super()._pack()

    def _unpack(self, learned: dict[str, Any], arrays: dict[str, Array]) -> None:
        if self._header.spaces.amounts:
            self.chosen_, self._passes = learned, [amounts.unpack(arrays, self._header.spaces)]
        else:
            super()._unpack(learned, arrays)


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
        name = checks.choice(f"For {type(self).__name__}, caution", self.caution, ("auto", *tuning.GAME_CAUTIONS))
        own, pooled = choose_features(problem, self.pool_steps)
        problem.features, name = own.features, "balanced" if name == "auto" else name
        rows, logged, caution = (
            problem.rows(pooled),
            LoggedStrategies.fitted(problem.dataset),
            tuning.GAME_CAUTIONS[name],
        )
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
        return 1 + ("anchor" in self.chosen_["lower"])

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        if "anchor" not in self.chosen_["lower"]:
            return super()._pack()
        logged = self._passes[0][0].action_values.logged
        return self.chosen_, pack_sides([games.pack(stages) for stages in self._passes]) | logged.arrays()

    def _unpack(self, learned: dict[str, Any], arrays: dict[str, Array]) -> None:
        if "anchor" not in learned["lower"]:  # Format version 1 penalised the payoffs instead.
            return super()._unpack(learned, arrays)
        self.chosen_, logged, caution = (
            learned,
            LoggedStrategies.restore(arrays, self._header.spaces),
            float(learned["lower"]["anchor"]),
        )
        self._passes = [
            games.unpack(own, logged, games.Anchored(side, caution, self.opponent == LOGGED))
            for side, own in unpack_sides(arrays, 2)
        ]
        return None
