"""The algorithms of Xiong et al. (ICLR 2023), and those they are compared with.

Each takes the settings of `PaperAgent`: features, discount, seed, bonus_scale, radius, ridge and delta.
"""

from dataclasses import dataclass
from functools import partial

from offline_linrl import _checks
from offline_linrl._spaces import Spaces
from offline_linrl.agents import _radii
from offline_linrl.agents._paper import PaperGameAgent, PaperSingleAgent, PlusAgent, WeightedAgent
from offline_linrl.agents._pessimism import Variance, variance_of
from offline_linrl.agents._problem import Problem
from offline_linrl.agents._source import deal


class LSVI(PaperSingleAgent):
    """Least-squares value iteration: no bonus, so `bonus_scale` has no effect. λ = 1."""

    def _learn(self, problem: Problem) -> None:
        self._run(problem, problem.by_step(), lambda sizes: _radii.Radius(0.0, 0.0), default_ridge=1.0)


@dataclass(kw_only=True, eq=False, repr=False)
class PEVI(PaperSingleAgent):
    """Pessimistic value iteration (Jin, Yang and Wang, 2021): β = bonus_scale·d·H and λ = 1.

    With `split_steps`, each step learns from its own H-th of the episodes, as in the caption of the paper's
    Table 1. The radius stays the same.
    """

    split_steps: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self.split_steps = _checks.flag("split_steps", self.split_steps)

    def _check_fit(self, spaces: Spaces, episodes: int, horizon: int | None) -> None:
        super()._check_fit(spaces, episodes, horizon)
        if self.split_steps:
            _checks.integer("With split_steps, the number of episodes", episodes, horizon or 1)

    def _learn(self, problem: Problem) -> None:
        only_steps = deal(problem.dataset.n_episodes, problem.horizon, self.seed) if self.split_steps else None
        self._run(problem, problem.by_step(only_steps=only_steps), _radii.uniform, default_ridge=1.0)


@dataclass(kw_only=True, eq=False, repr=False)
class LinPEVIADV(PaperSingleAgent):
    """LinPEVI-ADV: PEVI with the smaller radius β = bonus_scale·√d·H. λ = 1.

    If φ takes only M distinct values, `finite_features=M` gives β = bonus_scale·H·sqrt(log(2H²M/δ)) and
    λ = 1/d. The theorem states that β without H; its proof has it.
    """

    finite_features: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.finite_features is not None:
            self.finite_features = _checks.integer("finite_features", self.finite_features)

    def _learn(self, problem: Problem) -> None:
        if self.finite_features is None:
            self._run(problem, problem.by_step(), _radii.advantage, default_ridge=1.0)
        else:
            formula = partial(_radii.finite, n_vectors=self.finite_features)
            self._run(problem, problem.by_step(), formula, default_ridge=1 / problem.dimension)


class LinPEVIADVPlus(PlusAgent, PaperSingleAgent):
    """LinPEVI-ADV+: regression weighted by 1/σ², with β = bonus_scale·√d and λ = 1/H².

    σ² estimates the variance of the next state's value, from LinPEVI-ADV run on independent episodes. The
    paper subtracts from it a term that exceeds H² at any practical K; here `variance_offset` is 0 by default.
    """


class VAPVI(WeightedAgent, PaperSingleAgent):
    """Variance-aware pessimistic value iteration (Yin et al., 2022): β = bonus_scale·√d and λ = 1/H².

    It is LinPEVI-ADV+ with σ² taken from the pass's own V_{t+1}, on the same episodes.
    """

    def _learn(self, problem: Problem) -> None:
        source = problem.by_step()

        def variance(side: int, ridge: float) -> Variance:
            return variance_of(problem, source, ridge, self.variance_offset)

        self._run(problem, source, _radii.bernstein, 1 / problem.horizon**2, variance)


class PMVI(PaperGameAgent):
    """Pessimistic minimax value iteration (Zhong et al., 2022): β = bonus_scale·d·H and λ = 1."""

    def _learn(self, problem: Problem) -> None:
        self._run(problem, problem.by_step(), _radii.uniform, default_ridge=1.0)


class LinPMVIADV(PaperGameAgent):
    """LinPMVI-ADV: PMVI with the smaller radius β = bonus_scale·√d·H. λ = 1."""

    def _learn(self, problem: Problem) -> None:
        self._run(problem, problem.by_step(), _radii.advantage, default_ridge=1.0)


class LinPMVIADVPlus(PlusAgent, PaperGameAgent):
    """LinPMVI-ADV+: each pass weighted by its own 1/σ², with β = bonus_scale·√d and λ = 1/H².

    The paper's pseudocode leaves 1/σ² out of w; here it is in, as in the regression's definition.
    """
