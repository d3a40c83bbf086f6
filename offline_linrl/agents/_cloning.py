"""The baseline that imitates the log."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from offline_linrl._engine.behavior import learn_behavior, regress_actions
from offline_linrl._engine.choice import ActionValues, Greedy, Stage
from offline_linrl._engine.problem import Problem
from offline_linrl._engine.regression import gram_of
from offline_linrl._util import Array
from offline_linrl.agents._saving import pack_factors, unpack_factors
from offline_linrl.agents._single import SingleAgent
from offline_linrl.features import Learned
from offline_linrl.features._states import States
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


class BehaviorCloning(SingleAgent):
    """Plays the action most often logged in states like this one, at any step. It ignores rewards.

    `q_values` gives the predicted frequency of each action. A dataset's own features describe its dynamics, not its
    behavior, so it uses `features=`, else `OneHot` where states recur, else `Learned` features fitted to the actions.
    """

    _uses_dataset_features, _picks_features = False, True

    def learn(self, problem: Problem) -> list[Stage]:
        model = None
        if problem.generic or isinstance(problem.features, Learned):
            model = learn_behavior(problem.dataset, True, features=None if problem.generic else problem.features)
            problem.features = model.features
        rows, step = problem.rows(pooled=True), problem.horizon - 1
        weights, factor = regress_actions(rows, step)
        weights = weights if model is None else model.weights.reshape(1, -1)
        return [Stage(_Frequencies(weights, factor, 0, 1, gram_of(rows, step).action_counts), Greedy())]

    def _needs_step(self) -> bool:
        return False

    def _stationary(self) -> bool:
        return True

    def _stage(self, step: int) -> int:
        return 0

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        own = self._passes[0][0].action_values
        return {}, {"weights": own.weights, "action_counts": own.action_counts, **pack_factors([own.factor])}

    def _unpack(self, learned: dict[str, Any], arrays: dict[str, Array]) -> None:
        own = _Frequencies(arrays["weights"], unpack_factors(arrays)[0], 0, 1, arrays["action_counts"])
        self._passes = [[Stage(own, Greedy())]]
