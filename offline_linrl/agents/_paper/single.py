"""The single-agent algorithms of Xiong et al. (ICLR 2023), and those they are compared with.

Each takes the settings of `PaperAgent`: features, discount, seed, bonus_scale, radius, ridge and delta.
"""

from dataclasses import dataclass
from functools import partial

from offline_linrl._engine.backups.backward import backward_pass
from offline_linrl._engine.backups.choice import Stage
from offline_linrl._engine.backups.penalty import Elliptical
from offline_linrl._engine.backups.variance import value_variance
from offline_linrl._engine.rows.folds import split_episodes
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._spaces import Spaces
from offline_linrl._util import checks
from offline_linrl.agents._base import optional, setting
from offline_linrl.agents._paper import radii
from offline_linrl.agents._paper.base import PaperAgent, fit_with_variance_data
from offline_linrl.agents._single import SingleAgent


class LSVI(PaperAgent, SingleAgent):
    """Least-squares value iteration: no bonus, so `bonus_scale` has no effect. λ = 1."""

    def learn(self, problem: Problem) -> list[Stage]:
        return backward_pass(problem.rows(), penalty=Elliptical(self.radius or 0.0), ridge=self.ridge or 1.0)


@dataclass(kw_only=True, eq=False, repr=False)
class PEVI(PaperAgent, SingleAgent):
    """Pessimistic value iteration (Jin, Yang and Wang, 2021): β = bonus_scale·d·H and λ = 1.

    With `split_steps`, each step learns from its own H-th of the episodes, as in the caption of the paper's
    Table 1. The radius stays the same.
    """

    split_steps: bool = setting(False, checks.flag)

    def learn(self, problem: Problem) -> list[Stage]:
        steps = split_episodes(problem.dataset.n_episodes, problem.horizon, self.seed) if self.split_steps else None
        rows = problem.rows(only_steps=steps)
        ridge = self.ridge or 1.0
        return backward_pass(rows, penalty=self._bonus(radii.uniform, rows, ridge), ridge=ridge)

    def _check_fit(self, spaces: Spaces, episodes: int, horizon: int | None) -> None:
        super()._check_fit(spaces, episodes, horizon)
        if self.split_steps:
            checks.integer("With split_steps, the number of episodes", episodes, horizon or 1)


@dataclass(kw_only=True, eq=False, repr=False)
class LinPEVIADV(PaperAgent, SingleAgent):
    """LinPEVI-ADV: PEVI with the smaller radius β = bonus_scale·√d·H. λ = 1.

    If φ takes only M distinct values, `finite_features=M` gives β = bonus_scale·H·sqrt(log(2H²M/δ)) and
    λ = 1/d. The theorem states that β without H; its proof has it.
    """

    finite_features: int | None = setting(None, optional(checks.integer))

    def learn(self, problem: Problem) -> list[Stage]:
        rows = problem.rows()
        if self.finite_features is None:
            ridge = self.ridge or 1.0
            radius = radii.advantage
        else:
            ridge = self.ridge or 1 / problem.dimension
            radius = partial(radii.finite, n_vectors=self.finite_features)
        return backward_pass(rows, penalty=self._bonus(radius, rows, ridge), ridge=ridge)


@dataclass(kw_only=True, eq=False, repr=False)
class LinPEVIADVPlus(PaperAgent, SingleAgent):
    """LinPEVI-ADV+: regression weighted by 1/σ², with β = bonus_scale·√d and λ = 1/H².

    σ² estimates the variance of the next state's value, from LinPEVI-ADV run on independent episodes. The
    paper subtracts from it a term that exceeds H² at any practical K; here that is `variance_offset`, 0 by default.
    """

    variance_offset: float = setting(0.0, checks.real)

    _splits = True
    fit = fit_with_variance_data

    def learn(self, problem: Problem) -> list[Stage]:
        main, other = problem.halves(self.seed)
        ridge = self.ridge or 1.0
        reference = backward_pass(other, penalty=self._bonus(radii.advantage, other, ridge, main=False), ridge=ridge)
        ridge = self.ridge or 1 / problem.horizon**2
        variance = value_variance(other, reference, ridge=ridge, offset=self.variance_offset)
        return backward_pass(main, weights=1 / variance, penalty=self._bonus(radii.bernstein, main, ridge), ridge=ridge)


@dataclass(kw_only=True, eq=False, repr=False)
class VAPVI(PaperAgent, SingleAgent):
    """Variance-aware pessimistic value iteration (Yin et al., 2022): β = bonus_scale·√d and λ = 1/H².

    It is LinPEVI-ADV+ with σ² taken from the pass's own V_{t+1}, on the same episodes.
    """

    variance_offset: float = setting(0.0, checks.real)

    def learn(self, problem: Problem) -> list[Stage]:
        rows = problem.rows()
        ridge = self.ridge or 1 / problem.horizon**2
        variance = value_variance(rows, ridge=ridge, offset=self.variance_offset)
        return backward_pass(rows, weights=1 / variance, penalty=self._bonus(radii.bernstein, rows, ridge), ridge=ridge)
