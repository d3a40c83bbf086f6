"""An estimate's decisions, row by row, from which its checks are made."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from offline_linrl._engine.evaluating.scores import ScoredRows
from offline_linrl._engine.rows.folds import units_of
from offline_linrl._runtime.cache import cached_property
from offline_linrl._util import Array
from offline_linrl._util.arrays import scramble
from offline_linrl._util.weighting import effective_sample_size
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes


class Sample(NamedTuple):
    """Scored rows, with their episodes in memory."""

    rows: ScoredRows
    units: Array
    episodes: Episodes
    places: Array  # Each row's number among those of the episodes.

    @classmethod
    def of(cls, dataset: Dataset, rows: ScoredRows, size: int) -> "Sample":
        """About `size` of a dataset's rows, by whole episodes."""
        numbers, lengths = np.unique(rows.episodes, return_counts=True)
        order = np.argsort(scramble(numbers))
        numbers = np.sort(numbers[order[: np.searchsorted(np.cumsum(lengths[order]), size) + 1]])
        episodes = dataset._subset(np.isin(np.arange(dataset.n_episodes), numbers))._whole()
        rows = rows.take(np.flatnonzero(np.isin(rows.episodes, numbers))[: 2 * size])
        places = episodes.offsets[np.searchsorted(numbers, rows.episodes)] + rows.steps
        _, units = np.unique(units_of(dataset)[rows.episodes], return_inverse=True)
        return cls(rows, units, episodes, places)

    @property
    def weights(self) -> Array:
        """The rows' sample weights, with a mean of 1."""
        weights = self.episodes.weights[self.episodes.episode()[self.places]]
        return np.asarray(weights / weights.mean())

    @property
    def states(self) -> Array:
        return np.asarray(self.episodes.states[self.episodes.origins()[self.places]])

    def column(self, place: int) -> Array:
        """One column of the rows' states."""
        return np.asarray(self.episodes.states[self.episodes.origins()[self.places], place])


class NeighbourSearch(NamedTuple):
    """What the search for similar cases needs."""

    embed: Callable[[Array], Array]  # From states to points, under the metric of the model of the behavior policy.
    training: Sample | None  # More rows to search, of episodes that the models were fitted on.


@dataclass(frozen=True, eq=False)
class Diagnostics:
    """The importance ratios and residuals behind one estimate, which its checks read.

    Attributes
    ----------
    rows
        The decisions of the `dataset`, or of a sample of its episodes.
    weights
        Their sample weights, over the dataset's mean.
    n_episodes
        How many episodes the rows amount to.
    value
        The estimate.
    modelled : (episodes,) array
        What the model of the values alone says of each episode.
    plausible
        The range of the returns that is charged outside the data.
    cross_fitted
        Whether the models were fitted on other episodes.
    uses_products
        Whether the weights were products of ratios.
    pooled
        Whether each row was scored at every step, under cross-fitted models.
    markov
        False if some of the state is known to be hidden.
    neighbours
        Given if the ratios come from a model on learned features.
    control_errors : (episodes,) array
        If `pooled`: the behavior policy's scores, less the returns.
    """

    dataset: Dataset
    rows: ScoredRows
    weights: Array
    n_episodes: float
    value: float
    modelled: Array
    plausible: tuple[float, float]
    uses_logged_probabilities: bool
    cross_fitted: bool
    uses_products: bool
    pooled: bool
    markov: bool
    neighbours: NeighbourSearch | None
    control_errors: Array | None = None

    @cached_property
    def units(self) -> Array:
        """Each row's independent unit."""
        return np.asarray(units_of(self.dataset)[self.rows.episodes])

    @property
    def decisions_per_episode(self) -> float:
        return float(self.weights.sum()) / self.n_episodes

    @property
    def overlap(self) -> float:
        """The effective sample size, as a share of the decisions."""
        return effective_sample_size(self.weights * self.rows.ratios) / len(self.rows.ratios)

    @cached_property
    def products(self) -> Array:
        """At each row, the product of its episode's ratios so far."""
        logarithms = np.log(np.maximum(self.rows.ratios, 1e-300))
        running = np.cumsum(logarithms)
        first_rows = np.searchsorted(self.rows.episodes, self.rows.episodes)
        within_episode = running - (running - logarithms)[first_rows]
        return np.asarray(np.exp(np.minimum(within_episode, np.log(1e30))))

    def sample(self, size: int) -> Sample:
        return Sample.of(self.dataset, self.rows, size)
