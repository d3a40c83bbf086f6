"""The settings and the checks that the paper's agents share."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, Literal, Self, TypeAlias

import numpy as np

from offline_linrl import _checks
from offline_linrl._arrays import Array
from offline_linrl._errors import InputError, warn
from offline_linrl._spaces import Spaces
from offline_linrl.agents import _pessimism, _radii
from offline_linrl.agents._base import Agent
from offline_linrl.agents._pessimism import Variance, independent_variance, pessimistic_pass
from offline_linrl.agents._problem import Problem
from offline_linrl.agents._source import Source, deal
from offline_linrl.agents._staged import SIDES, StagedGameAgent, StagedSingleAgent, pack_sides, unpack_sides
from offline_linrl.agents._support import worth
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._loading import Data, as_dataset
from offline_linrl.features._states import States
from offline_linrl.solvers._planning import best

Formula: TypeAlias = Callable[[_radii.Sizes], _radii.Radius]

_REVIEWED_ROWS = 256
_REVIEWED_STEPS = 6


@dataclass(kw_only=True, eq=False, repr=False)
class PaperAgent(Agent):
    """The settings of the paper's agents.

    Parameters
    ----------
    features : FeatureMap, optional
        By default the dataset's, else a default for its spaces.
    discount : float
    seed : int, optional
        Fixes how episodes are split, and a game agent's draws.
    bonus_scale : float or "theory"
        Multiplies the order of the radius β. "theory" takes the constants and logarithms of the proof.
    radius : float, optional
        β itself, for rewards scaled to at most 1 in size. It overrides `bonus_scale`.
    ridge : float, optional
        λ. By default, the value in the algorithm's theorem.
    delta : float
        The probability of failure in the radii that have one.

    Attributes
    ----------
    radius_, ridge_ : float
        The β and λ that were used.
    """

    bonus_scale: float | Literal["theory"] = 0.1
    radius: float | None = None
    ridge: float | None = None
    delta: float = 0.05

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.bonus_scale, str):
            self.bonus_scale = _checks.real("bonus_scale", self.bonus_scale)
        elif self.bonus_scale != "theory":
            raise InputError(f'bonus_scale must be a number or "theory", but is {self.bonus_scale!r}.')
        self.radius = None if self.radius is None else _checks.real("radius", self.radius)
        self.ridge = None if self.ridge is None else _checks.real("ridge", self.ridge, strict=True)
        self.delta = _checks.real("delta", self.delta, 0, 1, strict=True)

    def _scaled(self, formula: Formula, problem: Problem, source: Source, ridge: float) -> float:
        """The radius that `bonus_scale` asks for. A game's two passes share δ."""
        radius = formula(
            _radii.Sizes(problem.dimension, problem.horizon, source.n_episodes, ridge, self.delta / self._players)
        )
        return radius.theory if isinstance(self.bonus_scale, str) else self.bonus_scale * radius.order

    def _run(
        self,
        problem: Problem,
        source: Source,
        formula: Formula,
        default_ridge: float,
        variance: Callable[[int, float], Variance] | None = None,
    ) -> None:
        """Run the lower pass (side -1) and, for a game, the upper one (side +1).

        `variance` is given the side and the ridge.
        """
        ridge = self.ridge or default_ridge
        radius = self._scaled(formula, problem, source, ridge) if self.radius is None else self.radius
        self._passes: Sequence[Sequence[Any]] = [
            pessimistic_pass(problem, source, side, radius, ridge, variance(side, ridge) if variance else None)
            for side in list(SIDES)[: self._players]
        ]
        self.radius_: float = radius
        self.ridge_: float = ridge

    def _review(self, problem: Problem) -> None:
        if not self.radius_ or problem.reward_range[0] == problem.reward_range[1]:
            return
        chunk = next(problem.dataset._chunks(2**20))
        rows_until = np.cumsum(np.cumsum(np.bincount(chunk.lengths)[:0:-1])[::-1])
        flat = []
        for step in np.searchsorted(rows_until, (np.arange(_REVIEWED_STEPS) + 0.5) / _REVIEWED_STEPS * chunk.n_steps):
            places = chunk.firsts()[chunk.lengths > step][:_REVIEWED_ROWS] + step
            masks = None if chunk.masks is None else chunk.masks[places]
            states, position = States.distinct(chunk.states[places], masks)
            states, stage = states.under(problem.features), self._passes[0][step]
            flat.append(np.mean(best(stage.unclipped(states)[0], states.allowed)[position] <= stage.low))
        if np.mean(flat) > 0.5:
            warn(
                f"The bonus (radius {self.radius_:.3g}) pushed every action to the lowest value on about "
                f"{np.mean(flat):.0%} of the logged states, so {type(self).__name__} has learned little there. "
                "Lower bonus_scale or radius, or collect more episodes."
            )

    def _counts(self, states: States, stage: int) -> Array:
        return worth(states, self._passes[0][stage].factor)

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        arrays = pack_sides([_pessimism.pack(stages) for stages in self._passes])
        return {"radius": self.radius_, "ridge": self.ridge_}, arrays

    def _unpack(self, learned: dict[str, Any], arrays: dict[str, Array]) -> None:
        self.radius_, self.ridge_ = float(learned["radius"]), float(learned["ridge"])
        self._passes = [_pessimism.unpack(own, side) for side, own in unpack_sides(arrays, self._players)]


@dataclass(kw_only=True, eq=False, repr=False)
class WeightedAgent(PaperAgent):
    """Adds `variance_offset`, which is subtracted from each estimate of σ² before the floor of 1."""

    variance_offset: float = 0.0

    def __post_init__(self) -> None:
        super().__post_init__()
        self.variance_offset = _checks.real("variance_offset", self.variance_offset)


class PlusAgent(WeightedAgent):
    """LinPEVI-ADV+ and LinPMVI-ADV+, which differ only in the number of passes."""

    def fit(
        self,
        dataset: Data,
        *,
        variance_data: Data | None = None,
        memory_limit: int | str | None = None,
        client: Any = None,
    ) -> Self:
        """As for every agent. The variances come from `variance_data`, or else from half of the episodes."""
        independent = None if variance_data is None else as_dataset(variance_data, "variance_data")
        return self._fit(dataset, memory_limit, client, variance_data=independent)

    def _check_fit(self, spaces: Spaces, episodes: int, horizon: int | None) -> None:
        super()._check_fit(spaces, episodes, horizon)
        if episodes < 2:
            raise InputError(
                f"{type(self).__name__} splits the episodes in two, so it needs at least 2, but there is 1. "
                "Collect more, or pass variance_data=."
            )

    def _learn(self, problem: Problem, variance_data: Dataset | None = None) -> None:
        main, other = self._halves(problem, variance_data)
        pilot_ridge = self.ridge or 1.0
        pilot_radius = self._scaled(_radii.advantage, problem, other, pilot_ridge)

        def variance(side: int, ridge: float) -> Variance:
            pilot = pessimistic_pass(problem, other, side, pilot_radius, pilot_ridge)
            return independent_variance(problem, other, pilot, ridge, self.variance_offset)

        self._run(problem, main, _radii.bernstein, 1 / problem.horizon**2, variance)

    def _halves(self, problem: Problem, variance_data: Dataset | None) -> tuple[Source, Source]:
        """D and D′."""
        dataset = problem.dataset
        if variance_data is not None:
            return problem.by_step(), problem.by_step(variance_data)
        first = deal(dataset.n_episodes, 2, self.seed) == 0
        return problem.by_step(dataset._subset(first)), problem.by_step(dataset._subset(~first))


class PaperSingleAgent(PaperAgent, StagedSingleAgent):
    pass


class PaperGameAgent(PaperAgent, StagedGameAgent):
    pass
