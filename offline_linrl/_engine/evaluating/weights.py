"""Three ways to weigh the logged rows of a step so that they stand for the policy's own decisions.

Each turns the weight that arrives from the step before into this step's weights. Those include any sample weights.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, Self, cast

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.backups.choice import Stage
from offline_linrl._engine.backups.regression import gram_of, weights_at
from offline_linrl._engine.evaluating.fixed_policy import FittedQ, FixedPolicy
from offline_linrl._engine.rows.blocks import Block
from offline_linrl._engine.rows.shard import Sums
from offline_linrl._engine.rows.sums import Rows
from offline_linrl._runtime.cache import cached
from offline_linrl._util import Array
from offline_linrl.features._designs import Blocks, Factor
from offline_linrl.solvers._ridge import factorise


@dataclass(frozen=True)
class ByEpisode:
    """Sums for each episode, which add up over blocks and scale like a (cases, episodes) array."""

    runs: list[tuple[int, Array]]  # The number of an episode, and the sums of it and those that follow it.

    __array_ufunc__ = None  # So that NumPy leaves products to `__rmul__`.

    @classmethod
    def of(cls, episodes: Array, terms: Array) -> "ByEpisode":
        """Add up (cases, rows) terms by the rows' episodes."""
        first = int(episodes.min())
        return cls([(first, np.array([np.bincount(episodes - first, row) for row in terms]))])

    def __add__(self, other: "ByEpisode") -> "ByEpisode":
        return ByEpisode(self.runs + other.runs)

    def __rmul__(self, factors: Array) -> "ByEpisode":
        return ByEpisode([(first, factors * run) for first, run in self.runs])

    def array(self, n_episodes: int) -> Array:
        sums = np.zeros((len(self.runs[0][1]), n_episodes))
        for first, run in self.runs:
            sums[:, first : first + run.shape[1]] += run
        return sums


class Leaving(NamedTuple):
    """The mass that leaves a block for the next step."""

    by_row: Array  # (cases, rows)
    by_next_state: Array  # (cases, len(there)). That of a row that terminates goes nowhere.

    @classmethod
    def of(cls, block: Block, mass: Array) -> "Leaving":
        places = block.transitions().there + 1
        return cls(mass, np.array([np.bincount(places, of_case, len(block.there) + 1)[1:] for of_case in mass]))


def _ratios(block: Block, stage: Stage) -> Array:
    """The (cases, rows) importance ratios. They are the same at all steps that share their action values."""
    return _ratios_under(block, cast(FixedPolicy, stage.choice), stage.action_values)


@cached()
def _ratios_under(block: Block, target: FixedPolicy, q: FittedQ) -> Array:
    return target.ratio_values(q, block, block.transitions())


@dataclass(frozen=True)
class Weights(ABC):
    """The importance weights of one step."""

    stage: Stage
    coefficients: Array

    normalised: ClassVar[bool] = True  # Whether they are to be scaled to the total that arrived.

    @staticmethod
    @abstractmethod
    def arrivals(block: Block, mass: Leaving, following: Stage) -> Any:
        """What the next step needs to know of the mass that leaves a block. It adds up over blocks."""

    @classmethod
    @abstractmethod
    def fitted(cls, arrivals: Any, rows: Rows, step: int, stage: Stage) -> Self: ...

    @abstractmethod
    def of(self, block: Block) -> Array:
        """The (cases, rows) weights of a block."""


class Products(Weights):
    """w_t = ρ_0 ⋯ ρ_t, for the importance ratios ρ = π/μ of the row's own episode (Jiang and Li, 2016).

    They need no state that tells all, but their variance grows with each step.
    """

    @staticmethod
    def arrivals(block: Block, mass: Leaving, following: Stage) -> ByEpisode:
        return ByEpisode.of(block.transitions().episodes, mass.by_row)

    @classmethod
    def fitted(cls, arrivals: ByEpisode, rows: Rows, step: int, stage: Stage) -> Self:
        return cls(stage, arrivals.array(rows.n_episodes))

    def of(self, block: Block) -> Array:
        return np.asarray(self.coefficients.take(block.transitions().episodes, axis=1) * _ratios(block, self.stage))


class Marginal(Weights):
    """w_t = d_t(x)·ρ_t, where d_t is the ratio of the policy's visits to the log's (Xie et al., 2019).

    d_t is the regression of the weights that arrive on the state's features.
    """

    @staticmethod
    def arrivals(block: Block, mass: Leaving, following: Stage) -> Array:
        return cast(Blocks, block.there.design).shared().moments(mass.by_next_state[..., None])

    @classmethod
    def fitted(cls, arrivals: Array, rows: Rows, step: int, stage: Stage) -> Self:
        return cls(stage, _state_gram(rows, rows.layout.first_served(step)).solve(arrivals))

    def of(self, block: Block) -> Array:
        visits = cast(Blocks, block.here.design).shared().predict(self.coefficients)[..., 0]
        rows = block.transitions()
        weights: Array = np.maximum(visits, 0).take(block.states.take(rows.here), axis=1)
        weights *= _ratios(block, self.stage)
        return weights * rows.sample_weights if len(rows.sample_weights) else weights


@cached(keep=2)
def _state_gram(rows: Rows, step: int) -> Factor:
    """The Gram matrix of the features of the states alone, without the actions."""

    def sums(block: Block) -> Sums:
        visits = np.bincount(block.states, block.counts, len(block.here))
        states = np.flatnonzero(visits)
        return (cast(Blocks, block.here.design).shared().pairs(states, np.zeros_like(states)).gram(visits[states]),)

    return factorise((rows.total(step, sums) or ())[0], tuning.NOISE_RIDGE)


class Implied(Weights):
    """w_t = φᵀΣ⁻¹·(the policy's mean φ at step t): the weights with which linear regression averages its targets.

    For exact features they need no model of the behavior policy. On finite states they are ratios of counts.
    """

    normalised = False

    @staticmethod
    def arrivals(block: Block, mass: Leaving, following: Stage) -> Array:
        chances = following.policy(block.there)
        return block.there.design.moments(chances * mass.by_next_state[..., None])

    @classmethod
    def fitted(cls, arrivals: Array, rows: Rows, step: int, stage: Stage) -> Self:
        q = stage.action_values
        gram = gram_of(rows, step).factor if q.row_weights is None else q.weighted
        return cls(stage, gram.solve(arrivals))

    def of(self, block: Block) -> Array:
        weights = block.pairs.predict(self.coefficients)
        row_weights = self.stage.action_values.row_weights
        if row_weights is not None:
            weights = weights * weights_at(block, row_weights)
        rows = block.transitions()
        return np.asarray(weights.take(rows.here, axis=1) * rows.counts)
