"""The settings and the checks that the paper's agents share."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Literal, TypeVar

import numpy as np

from offline_linrl._engine.backups.penalty import Elliptical
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.sums import Rows
from offline_linrl._runtime.memory import BATCH_ROWS
from offline_linrl._util import Array, InputError, checks, warn
from offline_linrl.agents._base import Agent, optional, setting
from offline_linrl.agents._paper.radii import Radius, Sizes
from offline_linrl.data._formats.registry import Data, as_dataset
from offline_linrl.features._states import States
from offline_linrl.solvers._low_rank import LowRankFactor
from offline_linrl.solvers._planning import best

A = TypeVar("A", bound=Agent)


def _bonus_scale(name: str, value: Any) -> Any:
    if isinstance(value, str) and value != "theory":
        raise InputError(f'{name} must be a number or "theory", but is {value!r}.')
    return value if isinstance(value, str) else checks.real(name, value)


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

    bonus_scale: float | Literal["theory"] = setting(0.1, _bonus_scale)
    radius: float | None = setting(None, optional(checks.real))
    ridge: float | None = setting(None, optional(partial(checks.real, strict=True)))
    delta: float = setting(0.05, partial(checks.real, high=1, strict=True))

    _keeps_factors = True

    def _bonus(self, formula: Callable[[Sizes], Radius], rows: Rows, ridge: float, main: bool = True) -> Elliptical:
        """The penalty that the settings ask for. `radius` is for the main pass only, and a game's passes share δ."""
        if main and self.radius is not None:
            return Elliptical(self.radius)
        delta = self.delta / self._players
        radius = formula(Sizes(rows.features.dimension, rows.objective.horizon, rows.n_episodes, ridge, delta))
        return Elliptical(radius.theory if isinstance(self.bonus_scale, str) else self.bonus_scale * radius.order)

    def _review(self, problem: Problem) -> None:
        first = self._passes[0][0].action_values
        self.radius_: float = getattr(first.penalty, "radius", 0.0)
        self.ridge_: float = first.factor.ridge
        if not self.radius_ or problem.reward_range[0] == problem.reward_range[1]:
            return
        share = self._share_at_lowest_value(problem)
        if share > 0.5:
            warn(
                f"The bonus (radius {self.radius_:.3g}) pushed every action to the lowest value on about "
                f"{share:.0%} of the logged states, so {type(self).__name__} has learned little there. "
                "Lower bonus_scale or radius, or collect more episodes."
            )

    def _share_at_lowest_value(self, problem: Problem) -> float:
        """Roughly the share of the logged states in which the bonus clips every action's value.

        To cost little beside the fit, it looks at √H of the steps, in the episodes of about one batch of rows.
        """
        n_steps = math.ceil(math.sqrt(problem.horizon))
        n_episodes = math.ceil(BATCH_ROWS / problem.horizon)
        chunk = next(problem.dataset._chunks(2**20))
        rows_until_step = np.cumsum(np.bincount(chunk.steps()))
        quantiles = (np.arange(n_steps) + 0.5) / n_steps
        shares = []
        for step in np.searchsorted(rows_until_step, quantiles * chunk.n_steps):
            places = chunk.firsts()[chunk.lengths > step][:n_episodes] + step
            masks = None if chunk.masks is None else chunk.masks[places]
            states, position = States.distinct(chunk.states[places], masks)
            stage = self._passes[0][step]
            options = stage.choice.options(states.under(problem.features))
            _, unclipped = stage.action_values.with_unclipped(options)
            shares.append(np.mean(best(unclipped[0], options.allowed)[position] <= stage.action_values.low))
        return float(np.mean(shares))

    def _facts(self) -> dict[str, Any]:
        return super()._facts() | {"Radius β": self.radius_, "Ridge λ": self.ridge_}

    def _format_version(self) -> int:
        low_rank = isinstance(self._passes[0][0].action_values.factor, LowRankFactor)
        return 3 if low_rank else super()._format_version()

    def _pack(self) -> tuple[dict[str, Any], dict[str, Array]]:
        learned, arrays = super()._pack()
        return {"radius": self.radius_, "ridge": self.ridge_, **learned}, arrays

    def _unpack(self, learned: dict[str, Any], arrays: dict[str, Array]) -> None:
        super()._unpack(learned, arrays)
        self.radius_, self.ridge_ = float(learned["radius"]), float(learned["ridge"])


def fit_with_variance_data(
    self: A,
    dataset: Data,
    *,
    variance_data: Data | None = None,
    memory_limit: int | str | None = None,
    client: Any = None,
) -> A:
    """As for every agent. The variances come from `variance_data`, or else from half of the episodes."""
    independent = None if variance_data is None else as_dataset(variance_data, "variance_data")
    return self._fit(dataset, memory_limit, client, independent)
