"""The agents that choose their own settings."""

from dataclasses import dataclass
from functools import partial
from typing import Any, Literal

from offline_linrl._engine.pooling import can_pool
from offline_linrl._engine.problem import Problem
from offline_linrl._util import Array, checks
from offline_linrl.agents._adaptive import values
from offline_linrl.agents._adaptive.cautious import cautious_pass
from offline_linrl.agents._adaptive.selection import Selection, candidates, select
from offline_linrl.agents._adaptive.values import Caution
from offline_linrl.agents._base import Agent, setting
from offline_linrl.agents._game import GameAgent
from offline_linrl.agents._saving import SIDES, pack_sides, unpack_sides
from offline_linrl.agents._single import SingleAgent

_CAUTIONS = "auto", "balanced", "imitative", "wary", "bold", "none"


@dataclass(kw_only=True, eq=False, repr=False)
class _AdaptiveAgent(Agent):
    pool_steps: bool | Literal["auto"] = setting("auto", partial(checks.choice, options=("auto", True, False)))
    caution: str = setting("auto", partial(checks.choice, options=_CAUTIONS))

    def learn(self, problem: Problem) -> Any:
        pooled = can_pool(problem) if self.pool_steps == "auto" else bool(self.pool_steps)
        sides = tuple(SIDES)[: self._players]
        options = self._options(candidates(problem) | ({} if self.caution == "auto" else {"none": Caution()}))
        if self.caution == "auto":
            chosen = select(problem, options, pooled, sides, self.seed)
        else:
            name = checks.choice(f"For {type(self).__name__}, caution", self.caution, tuple(options))
            chosen = [Selection(name, options[name], {}) for _ in sides]
        rows, pairs = problem.rows(pooled), list(zip(sides, chosen, strict=True))
        passes = [cautious_pass(problem, rows, [own.caution], side) for side, own in pairs]
        records = {SIDES[side]: own.record() for side, own in pairs}
        self.chosen_: dict[str, Any] = {
            "pool_steps": pooled,
            "open_ended": pooled and problem.open_ended,
            **(records if self._players == 2 else records["lower"]),
        }
        return passes if self._players == 2 else passes[0]

    def _options(self, cautions: dict[str, Caution]) -> dict[str, Caution]:
        return cautions

    def _stationary(self) -> bool:
        return bool(self.chosen_["open_ended"])

    def _needs_step(self) -> bool:
        return super()._needs_step() and not self.chosen_["pool_steps"]

    def _stage(self, step: int) -> int:
        beyond = self.chosen_["pool_steps"] and (self.chosen_["open_ended"] or step >= self.horizon_)
        return 0 if beyond else super()._stage(step)

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        return self.chosen_, pack_sides([values.pack(stages) for stages in self._passes])

    def _unpack(self, learned: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.chosen_ = learned
        self._passes = [
            values.unpack(own, side, self._players == 2) for side, own in unpack_sides(arrays, self._players)
        ]


@dataclass(kw_only=True, eq=False, repr=False)
class AdaptivePEVI(_AdaptiveAgent, SingleAgent):
    """Pessimistic value iteration that takes its radius and weights from the data. The recommended agent.

    Parameters
    ----------
    features, discount
        As for every agent.
    seed : int, optional
        Fixes how episodes are held out.
    pool_steps : "auto", True or False
        Fit all steps on all rows, which is right if the dynamics do not depend on the step. "auto" tests that.
    caution : str
        "auto" chooses on held-out episodes. Or name a candidate: "balanced", "imitative", "bold" or, with
        approximate features, "wary". "none" applies no penalty.
    min_count : float
        Choose only among actions with this many rows' worth of data, and the state's commonest action.

    Attributes
    ----------
    chosen_ : dict
        Whether steps were pooled, the candidate and its settings, and each candidate's held-out score. The scores
        are pessimistic and only rank the candidates; for a value, use `estimate_value`.
    """

    min_count: float = setting(0.0, checks.real)

    def _options(self, cautions: dict[str, Caution]) -> dict[str, Caution]:
        return {name: caution._replace(min_count=self.min_count) for name, caution in cautions.items()}


class AdaptivePMVI(_AdaptiveAgent, GameAgent):
    """`AdaptivePEVI` for games. Each player's pass chooses between the cautions "balanced" and "wary"."""
