"""The paper's algorithms for games. The lower pass subtracts the bonus, and the upper pass adds it."""

from dataclasses import dataclass

from offline_linrl._engine.backups.backward import backward_pass
from offline_linrl._engine.backups.choice import LOWER, UPPER, MatrixGame, Stage
from offline_linrl._engine.backups.variance import value_variance
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._util import checks
from offline_linrl.agents._base import setting
from offline_linrl.agents._game import GameAgent
from offline_linrl.agents._paper import radii
from offline_linrl.agents._paper.base import PaperAgent, fit_with_variance_data


class PMVI(PaperAgent, GameAgent):
    """Pessimistic minimax value iteration (Zhong et al., 2022): β = bonus_scale·d·H and λ = 1."""

    def learn(self, problem: Problem) -> list[list[Stage]]:
        rows = problem.rows()
        ridge = self.ridge or 1.0
        bonus = self._bonus(radii.uniform, rows, ridge)
        return [backward_pass(rows, penalty=bonus, ridge=ridge, choice=MatrixGame(side)) for side in (LOWER, UPPER)]


class LinPMVIADV(PaperAgent, GameAgent):
    """LinPMVI-ADV: PMVI with the smaller radius β = bonus_scale·√d·H. λ = 1."""

    def learn(self, problem: Problem) -> list[list[Stage]]:
        rows = problem.rows()
        ridge = self.ridge or 1.0
        bonus = self._bonus(radii.advantage, rows, ridge)
        return [backward_pass(rows, penalty=bonus, ridge=ridge, choice=MatrixGame(side)) for side in (LOWER, UPPER)]


@dataclass(kw_only=True, eq=False, repr=False)
class LinPMVIADVPlus(PaperAgent, GameAgent):
    """LinPMVI-ADV+: each pass weighted by its own 1/σ², with β = bonus_scale·√d and λ = 1/H².

    The paper's pseudocode leaves 1/σ² out of w; here it is in, as in the regression's definition.
    """

    variance_offset: float = setting(0.0, checks.real)

    _splits = True
    fit = fit_with_variance_data

    def learn(self, problem: Problem) -> list[list[Stage]]:
        main, other = problem.halves(self.seed)
        reference_ridge = self.ridge or 1.0
        reference_bonus = self._bonus(radii.advantage, other, reference_ridge, main=False)
        ridge = self.ridge or 1 / problem.horizon**2
        bonus = self._bonus(radii.bernstein, main, ridge)
        passes = []
        for game in (MatrixGame(LOWER), MatrixGame(UPPER)):
            reference = backward_pass(other, penalty=reference_bonus, ridge=reference_ridge, choice=game)
            variance = value_variance(other, reference, ridge=ridge, offset=self.variance_offset)
            passes.append(backward_pass(main, weights=1 / variance, penalty=bonus, ridge=ridge, choice=game))
        return passes
