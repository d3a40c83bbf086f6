"""The baseline that imitates the log."""

from typing import Any

import numpy as np

from offline_linrl._arrays import Array
from offline_linrl.agents._backward import pack_factors, unpack_factors
from offline_linrl.agents._base import SingleAgent
from offline_linrl.agents._blocks import Block
from offline_linrl.agents._decisions import greedy
from offline_linrl.agents._problem import Problem
from offline_linrl.agents._source import Sums
from offline_linrl.agents._support import slight_ridge, worth
from offline_linrl.features._states import States
from offline_linrl.solvers._ridge import factorise


class BehaviorCloning(SingleAgent):
    """Plays the action most often logged in states like this one, at any step. It ignores rewards.

    A ridge regression predicts, for each state and action, whether that action was taken; `q_values` gives those
    predictions. A dataset's own features describe its dynamics, not its behavior, so only `features=` or the
    default for the spaces is used.
    """

    _uses_dataset_features = False

    def _learn(self, problem: Problem) -> None:
        n_actions = problem.spaces.n_actions

        def sums(block: Block) -> Sums:
            visits = np.bincount(block.states, block.counts, len(block.here))
            states, actions = np.divmod(np.arange(len(visits) * n_actions), n_actions)
            gram = block.here.design.pairs(states, actions).gram(visits[states])
            return (gram, block.pairs.moments(block.counts[None]), np.bincount(block.actions, block.counts, n_actions))

        gram, moments, counts = problem.source(pooled=True).total(problem.horizon - 1, sums) or ()
        ridge = slight_ridge(gram, counts.sum() * n_actions, problem.features._approximate)
        self._factor = factorise(gram, ridge)
        self._weights, self._action_counts = self._factor.solve(moments), counts

    def _needs_step(self) -> bool:
        return False

    def _stationary(self) -> bool:
        return True

    def _counts(self, states: States, stage: int) -> Array:
        return worth(states, self._factor)

    def _stage(self, step: int) -> int:
        return 0

    def _q(self, states: States, stage: int) -> Array:
        scores: Array = states.design.predict(self._weights)[0]
        return scores

    def _choices(self, states: States, stage: int) -> Array:
        """Among the actions ever logged, the likeliest; on a tie, the commonest overall."""
        scores = self._q(states, stage)
        return greedy(
            states.allowed, np.broadcast_to(np.sign(self._action_counts), scores.shape), scores, self._action_counts
        )

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return {}, {"weights": self._weights, "action_counts": self._action_counts, **pack_factors([self._factor])}

    def _unpack(self, learned: dict[str, Any], arrays: dict[str, Array]) -> None:
        self._weights, self._action_counts = arrays["weights"], arrays["action_counts"]
        self._factor = unpack_factors(arrays)[0]
