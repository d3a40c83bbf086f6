"""The baseline that imitates the log."""

from dataclasses import dataclass
from functools import wraps
from typing import Any, cast

import numpy as np

from offline_linrl._engine.amounts import coarse, learn_amounts, least_share
from offline_linrl._engine.behavior import learn_behavior, regress_actions
from offline_linrl._engine.choice import LOWER, UPPER, ActionValues, Choice, Greedy, Stage, served
from offline_linrl._engine.metric import with_learned_features
from offline_linrl._engine.problem import Problem
from offline_linrl._engine.regression import gram_of
from offline_linrl._engine.sample import DatasetSample
from offline_linrl._engine.strategies import LoggedStrategies
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError
from offline_linrl.agents._adaptive import amounts
from offline_linrl.agents._base import Agent
from offline_linrl.agents._game import GameAgent
from offline_linrl.agents._saving import pack_factors, unpack_factors
from offline_linrl.agents._single import SingleAgent
from offline_linrl.features import Learned
from offline_linrl.features._products import LearnedAmounts
from offline_linrl.features._states import States
from offline_linrl.features._usual import BIN_WIDTH
from offline_linrl.solvers._logistic import softmax


@dataclass(frozen=True, eq=False)
class _Frequencies(ActionValues):
    action_counts: Array

    def q(self, states: States) -> Array:
        scores = states.predict(self.weights)
        return softmax(scores[0])[None] if isinstance(states.features, Learned) else scores

    def preferences(self, states: States) -> tuple[Array | None, *tuple[Array, ...]]:
        """Among the actions ever logged, the likeliest; on a tie, the commonest overall."""
        scores = self.q(states)
        return states.allowed, np.broadcast_to(np.sign(self.action_counts), scores.shape), scores, self.action_counts


@dataclass(frozen=True)
class _AsLogged(Choice):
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
    behavior, so it uses `features=`, else `OneHot` where states recur, else `Learned` features fitted to the actions.

    With amounts, it plays the usual ones, or the commonest if the log shuns those, and `q_values` gives their density.
    Fitted on a game, it is a game agent that draws from each player's logged strategy, step by step if that changes.
    """

    _players, _uses_dataset_features, _picks_features = 1, False, True
    _uses_rewards = False
    act, act_batch, _probabilities = map(_by_kind, ("act", "act_batch", "_probabilities"))

    def learn(self, problem: Problem) -> Any:
        if problem.spaces.amounts:
            return self._learn_amounts(problem)
        model = None
        if problem.spaces.game:
            problem.features = with_learned_features(problem).features
        elif problem.generic or isinstance(problem.features, Learned):
            model = learn_behavior(problem.dataset, True, features=None if problem.generic else problem.features)
            problem.features = model.features
        rows, step = problem.rows(pooled=True), problem.horizon - 1
        weights, factor = regress_actions(rows, step)
        weights = weights if model is None else model.weights.reshape(1, -1)
        own = _Frequencies(weights, factor, 0, 1, gram_of(rows, step).action_counts)
        if problem.spaces.game:
            return _game_passes(own, LoggedStrategies.fitted(problem.dataset), problem.spaces, problem.horizon)
        return [Stage(own, Greedy())]

    def _learn_amounts(self, problem: Problem) -> list[Stage]:
        """Its features serve only to tell how much data stands behind a case."""
        logged = learn_amounts(problem.dataset)
        if problem.features._learns_metric:
            states, sample = cast(Learned, coarse(problem, logged).features), DatasetSample(problem.dataset).states()
            problem.features = LearnedAmounts.over(states, problem.spaces, logged, sample[::20])
        factor = gram_of(problem.rows(pooled=True), problem.horizon - 1).factor
        search = amounts.Supported(logged=logged, least_share=least_share(problem.dataset.n_steps))
        return [Stage(amounts.AmountValues(np.zeros((1, problem.dimension)), factor, 0, 0, 0, 0), search)]

    def _q(self, states: States, stage: int) -> Array:
        if not states.spaces.amounts:
            return super()._q(states, stage)
        usual = cast(amounts.Supported, self._passes[0][0].choice).logged.at(states.rows)
        shares = np.exp(usual.log_shares(usual.offsets(states.amounts)).sum(axis=-1))
        return np.asarray(shares * np.linalg.det(usual.mixing) / (BIN_WIDTH * usual.scale).prod(axis=1, keepdims=True))

    def _accepted(self) -> tuple[int, ...]:
        return 1, 2

    def _advice(self, states: States, stage: int) -> dict[str, Array]:
        if states.spaces.game:
            return self._strategy_columns(states, stage)
        return {name: own for name, own in super()._advice(states, stage).items() if name not in ("value", "cost")}

    def _needs_step(self) -> bool:
        return False

    def _stationary(self) -> bool:
        return len(self._passes[0]) == 1

    def _stage(self, step: int) -> int:
        return min(step, len(self._passes[0]) - 1)

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        if self._header.spaces.amounts:
            return {}, amounts.pack(self._passes[0])
        own, choice = self._passes[0][0].action_values, self._passes[0][0].choice
        arrays = {"weights": own.weights, "action_counts": own.action_counts, **pack_factors([own.factor])}
        return {}, arrays | (choice.logged.arrays() if isinstance(choice, _AsLogged) else {})

    def _unpack(self, learned: dict[str, Any], arrays: dict[str, Array]) -> None:
        if self._header.spaces.amounts:
            self._passes = [amounts.unpack(arrays, self._header.spaces)]
            return
        own = _Frequencies(arrays["weights"], unpack_factors(arrays)[0], 0, 1, arrays["action_counts"])
        spaces, self._passes = self._header.spaces, [[Stage(own, Greedy())]]
        if spaces.game:
            self._passes = _game_passes(own, LoggedStrategies.restore(arrays, spaces), spaces, self._header.horizon)


def _game_passes(counted: ActionValues, logged: LoggedStrategies, spaces: Spaces, horizon: int) -> list[list[Stage]]:
    steps = range(horizon if logged.timed else 1)
    return [
        [Stage(counted, _AsLogged(logged, served(spaces, side), step)) for step in steps] for side in (LOWER, UPPER)
    ]
