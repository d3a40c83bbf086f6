"""What the adaptive agents for one player and for games share."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from offline_linrl._engine.backups.choice import settled_steps
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._util import checks
from offline_linrl.agents._base import Agent, setting
from offline_linrl.agents._budgets.priced import passes_in
from offline_linrl.agents._learners.values import LOGGED

_CAUTIONS = "auto", "balanced", "imitative", "wary", "bold", "none", LOGGED


@dataclass(kw_only=True, eq=False, repr=False)
class AdaptiveAgent(Agent):
    """The settings that both share, their record `chosen_`, and which stage serves a step once steps are pooled."""

    pool_steps: bool | Literal["auto"] = setting("auto", partial(checks.choice, options=("auto", True, False)))
    caution: str = setting("auto", partial(checks.choice, options=_CAUTIONS))

    _picks_features = True

    def _caution_name(self) -> str:
        return "balanced" if self.caution == "auto" else self.caution

    def _record(self, problem: Problem, pooled: bool, choices: dict[str, Any]) -> None:
        chosen: dict[str, Any] = {"features": repr(problem.features).partition("(")[0]}
        if columns := getattr(problem.features, "columns_", None):
            chosen["columns"] = columns
        if leaves := getattr(problem.features, "leaves_", None):
            chosen["leaves"] = leaves
        if problem.spaces.reduction:
            chosen["reduced"] = problem.spaces.reduction.account
        if problem.spaces.unreduced.history:
            chosen["history"] = True
        chosen["pool_steps"] = pooled
        chosen["open_ended"] = pooled and problem.open_ended
        self.chosen_: dict[str, Any] = chosen | choices

    def _stationary(self) -> bool:
        return bool(self.chosen_["open_ended"])

    def _steady(self) -> int:
        return min(settled_steps(part) for stages in self._passes for part in passes_in(stages))

    def _needs_step(self) -> bool:
        return super()._needs_step() and not self.chosen_["pool_steps"]

    def _stage(self, step: int) -> int:
        """With no end in sight, a pooled agent uses its longest look-ahead, which is the first stage's."""
        no_end_in_sight = self.chosen_["open_ended"] or step >= self.horizon_
        return 0 if self.chosen_["pool_steps"] and no_end_in_sight else super()._stage(step)
