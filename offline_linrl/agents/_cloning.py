"""The baseline that imitates the log."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from offline_linrl._engine.behavior import regress_actions
from offline_linrl._engine.choice import ActionValues, Greedy, Stage
from offline_linrl._engine.problem import Problem
from offline_linrl._engine.regression import gram_of
from offline_linrl._util import Array
from offline_linrl.agents._saving import pack_factors, unpack_factors
from offline_linrl.agents._single import SingleAgent
from offline_linrl.features._states import States


@dataclass(frozen=True, eq=False)
class _Frequencies(ActionValues):
    action_counts: Array

    def q(self, states: States) -> Array:
        return states.predict(self.weights)

    def preferences(self, states: States) -> tuple[Array | None, *tuple[Array, ...]]:
        """Among the actions ever logged, the likeliest; on a tie, the commonest overall."""
        scores = self.q(states)
        return states.allowed, np.broadcast_to(np.sign(self.action_counts), scores.shape), scores, self.action_counts


class BehaviorCloning(SingleAgent):
    """Plays the action most often logged in states like this one, at any step. It ignores rewards.

    A ridge regression predicts, for each state and action, whether that action was taken; `q_values` gives those
    predictions. A dataset's own features describe its dynamics, not its behavior, so only `features=` or the
    default for the spaces is used.
    """

    _uses_dataset_features = False

    def learn(self, problem: Problem) -> list[Stage]:
        rows, step = problem.rows(pooled=True), problem.horizon - 1
        return [Stage(_Frequencies(*regress_actions(rows, step), 0, 1, gram_of(rows, step).action_counts), Greedy())]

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
