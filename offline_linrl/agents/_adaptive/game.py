"""The default agent for games. Its learner is `_learners/games.py`."""

from dataclasses import dataclass
from functools import partial
from typing import Any, cast

import numpy as np

from offline_linrl._engine.backups.choice import Stage
from offline_linrl._engine.behavior.players import LoggedStrategies
from offline_linrl._engine.representation.metric import with_learned_features, with_learned_metric
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._util import Array, checks
from offline_linrl.agents._adaptive.base import AdaptiveAgent
from offline_linrl.agents._adaptive.saving import games as saving
from offline_linrl.agents._base import setting
from offline_linrl.agents._game import GameAgent
from offline_linrl.agents._learners.choosing import should_pool
from offline_linrl.agents._learners.games import CAUTIONS, game_pass
from offline_linrl.agents._learners.strategies import Anchored
from offline_linrl.agents._learners.values import LOGGED
from offline_linrl.agents._saving import SIDES
from offline_linrl.features._states import States


@dataclass(kw_only=True, eq=False, repr=False)
class AdaptivePMVI(AdaptiveAgent, GameAgent):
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
        checks.choice(f"For {type(self).__name__}, caution", self.caution, ("auto", *CAUTIONS))
        caution_name = self._caution_name()
        caution = CAUTIONS[caution_name]

        learning = with_learned_features(problem)
        pooled = should_pool(learning, self.pool_steps)
        problem.features = with_learned_metric(learning, pooled).features
        rows = problem.rows(pooled)
        logged = LoggedStrategies.fitted(problem.dataset)

        record: dict[str, Any] = {"candidate": caution_name, "anchor": caution, "held_out_scores": {}}
        self._record(problem, pooled, {word: dict(record) for word in SIDES.values()})
        choices = [Anchored(side, caution=caution, exploit=self.opponent == LOGGED) for side in SIDES]
        return [game_pass(problem, rows, logged, choice) for choice in choices]

    def _is_version_1(self) -> bool:
        """Whether the agent comes from a file of format version 1, which penalised the payoffs and had no anchor."""
        return "anchor" not in self.chosen_["lower"]

    def _bounds(self, states: States, stage: int) -> list[Array]:
        if self._is_version_1():
            return super()._bounds(states, stage)
        sides = [stages[stage] for stages in self._passes]
        bounds = [cast(Anchored, side.choice).bounds(side.action_values, states)[0] for side in sides]
        return list(np.sort(bounds, axis=0))

    def _format_version(self) -> int:
        if self._is_version_1():
            return 1
        return int(self._passes[0][0].action_values.logged.format_version)

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        pack = saving.pack_version_1 if self._is_version_1() else saving.pack
        return self.chosen_, pack(self._passes)

    def _unpack(self, learned: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.chosen_ = learned
        spaces = self._header.spaces
        if self._is_version_1():
            self._passes = saving.unpack_version_1(arrays, spaces)
        else:
            caution = float(learned["lower"]["anchor"])
            self._passes = saving.unpack(arrays, spaces, caution=caution, exploit=self.opponent == LOGGED)
