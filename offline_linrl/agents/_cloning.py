"""The baseline that imitates the log."""

from dataclasses import dataclass
from functools import wraps
from typing import Any

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.backups.choice import LOWER, UPPER, ActionValues, Choice, Greedy, Stage, served
from offline_linrl._engine.backups.regression import gram_of
from offline_linrl._engine.behavior.learning import fine, learn_behavior, sample_decisions
from offline_linrl._engine.behavior.overlap import ActionShares, regress_actions
from offline_linrl._engine.behavior.players import LoggedStrategies
from offline_linrl._engine.landmarks.trajectories import LoggedRows
from offline_linrl._engine.representation.metric import with_learned_features
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError
from offline_linrl.agents._base import Agent
from offline_linrl.agents._game import GameAgent
from offline_linrl.agents._learners import amounts, tilted
from offline_linrl.agents._learners.anchored import Advantages
from offline_linrl.agents._legacy.amounts import restore_search
from offline_linrl.agents._legacy.behavior import restore_behavior
from offline_linrl.agents._legacy.cloning import SoftmaxShares
from offline_linrl.agents._saving import pack_factors, unpack_factors
from offline_linrl.agents._single import SingleAgent
from offline_linrl.features import Learned
from offline_linrl.features._learned import FULL_SIZE
from offline_linrl.features._states import States


class Imitation(tilted.AnchoredQ):
    """The behavior policy with no tilt. Its features serve only to tell how much data stands behind a case."""

    def policy(self, states: States) -> Any:
        return self.logged(states)

    def q(self, states: States) -> Array:
        return np.asarray(np.exp(self.logged(states).log_densities(states.amounts))[None])


@dataclass(frozen=True)
class _AsLogged(Choice):
    """One player's logged strategy at a step."""

    logged: LoggedStrategies
    player: int
    step: int
    draws = True

    def values(self, action_values: ActionValues, states: States) -> Array:
        raise InputError("BehaviorCloning ignores rewards, so it has no values. Use ol.estimate_value.")

    def policy(self, action_values: ActionValues, states: States) -> Array:
        return self.logged.at(states, self.step)[self.player][None]


def _by_kind(name: str) -> Any:
    """A method that is a game agent's after a fit on a game, and else a single agent's."""

    @wraps(getattr(SingleAgent, name))
    def method(self: Agent, *arguments: Any, **keywords: Any) -> Any:
        return getattr(GameAgent if self._own_spaces().game else SingleAgent, name)(self, *arguments, **keywords)

    return method


class BehaviorCloning(SingleAgent, GameAgent):
    """Plays the action most often logged in states like this one, at any step. It ignores rewards.

    `q_values` gives the predicted frequency of each action. A dataset's own features describe its dynamics, not its
    behavior, so it uses `features=`, else `OneHot` where states recur, else features that it learns for the actions.

    With amounts, it plays the median of the common ones, and `q_values` gives their density.
    Fitted on a game, it is a game agent that draws from each player's logged strategy, step by step if that changes.
    """

    _players = 1
    _uses_dataset_features = False
    _picks_features = True
    _uses_rewards = False
    act, act_batch, _probabilities = map(_by_kind, ("act", "act_batch", "_probabilities"))

    def learn(self, problem: Problem) -> Any:
        learned = with_learned_features(problem).features
        if not problem.spaces.game and (learned._learns_metric or problem.spaces.amounts):
            return self._learn_model(problem)
        problem.features = learned
        rows = problem.rows(pooled=True)
        step = problem.horizon - 1
        shares = ActionShares(*regress_actions(rows, step), 0, 1, gram_of(rows, step).action_counts)
        if problem.spaces.game:
            return _game_passes(shares, LoggedStrategies.fitted(problem.dataset), problem.spaces, problem.horizon)
        return [Stage(shares, Greedy())]

    def _learn_model(self, problem: Problem) -> list[Stage]:
        """The mode of a model of the behavior policy."""
        behavior = learn_behavior(problem.dataset, size=fine(problem.budget.sample_bytes))
        states = sample_decisions(problem.dataset).states
        problem.features = behavior.features.with_landmarks(states, FULL_SIZE)
        factor = LoggedRows(problem, problem.features).gram().factor(tuning.VALUE_RIDGE)
        nothing = np.zeros(problem.dimension)
        no_advantages = Advantages(nothing[:, None], nothing, factor, 0.0, 1.0)
        return [Stage(Imitation.of(nothing, no_advantages, behavior, (0, 1), 0.0), tilted.Mode())]

    def _q(self, states: States, stage: int) -> Array:
        search = self._passes[0][0].choice
        if isinstance(search, amounts.Supported):
            return search.densities(states)
        return super()._q(states, stage)

    def _accepted(self) -> tuple[int, ...]:
        return 1, 2

    def _advice(self, states: States, stage: int) -> dict[str, Array]:
        if states.spaces.game:
            return self._strategy_columns(states, stage)
        columns = super()._advice(states, stage)
        return {name: column for name, column in columns.items() if name not in ("value", "cost")}

    def _needs_step(self) -> bool:
        return False

    def _stationary(self) -> bool:
        return len(self._passes[0]) == 1

    def _stage(self, step: int) -> int:
        return min(step, len(self._passes[0]) - 1)

    def _format_version(self) -> int:
        choice = self._passes[0][0].choice
        return choice.logged.format_version if isinstance(choice, _AsLogged) else 1

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        fitted = self._passes[0][0].action_values
        choice = self._passes[0][0].choice
        if isinstance(fitted, Imitation):
            return {}, fitted.arrays()
        if isinstance(choice, amounts.Supported):
            return {}, amounts.pack(self._passes[0])
        arrays = {"weights": fitted.weights, "action_counts": fitted.action_counts, **pack_factors([fitted.factor])}
        return {}, arrays | (choice.logged.arrays() if isinstance(choice, _AsLogged) else {})

    def _unpack(self, learned: dict[str, Any], arrays: dict[str, Array]) -> None:
        spaces = self._header.spaces
        if "advantages" in arrays:
            self._passes = [[Stage(Imitation.restore(arrays, spaces), tilted.Mode())]]
            return
        if "search" in arrays:
            self._passes = [amounts.unpack(arrays, restore_search(arrays, spaces))]
            return
        kind = SoftmaxShares if isinstance(self.features_, Learned) else ActionShares
        shares = kind(arrays["weights"], unpack_factors(arrays)[0], 0, 1, arrays["action_counts"])
        self._passes = [[Stage(shares, Greedy())]]
        if spaces.game:
            logged = LoggedStrategies.restore(arrays, spaces, restore_behavior)
            self._passes = _game_passes(shares, logged, spaces, self._header.horizon)


def _game_passes(counted: ActionValues, logged: LoggedStrategies, spaces: Spaces, horizon: int) -> list[list[Stage]]:
    steps = range(horizon if logged.timed else 1)
    return [
        [Stage(counted, _AsLogged(logged, served(spaces, side), step)) for step in steps] for side in (LOWER, UPPER)
    ]
