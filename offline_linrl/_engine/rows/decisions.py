"""A log's rows as states and the actions taken in them."""

from typing import Any, NamedTuple

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.weighting import row_worth
from offline_linrl.data._episodes import Episodes


class Decisions(NamedTuple):
    """Rows of a log. `allowed` is None if every action always is, and `sample_weights` if all are 1."""

    states: Array
    steps: Array
    allowed: Array | None
    actions: Array
    sample_weights: Array | None = None

    @classmethod
    def of(cls, episodes: Episodes, spaces: Spaces) -> "Decisions":
        origins = episodes.origins()
        allowed = None if episodes.masks is None else spaces.allowed(episodes.masks[origins])
        return cls(
            states=episodes.states[origins],
            steps=episodes.steps(),
            allowed=allowed,
            actions=episodes.actions,
            sample_weights=episodes.row_weights(),
        )

    @property
    def counts(self) -> Array:
        """How many rows each counts as. Together they count as their effective sample size."""
        weights = self.sample_weights
        return np.ones(len(self.actions)) if weights is None else weights / row_worth(weights)

    def take(self, chosen: Array | slice) -> "Decisions":
        return Decisions(*(None if column is None else column[chosen] for column in self))  # type: ignore[arg-type]

    def under(self, behavior: Any) -> Any:
        """The `Distribution` of a `Behavior` at these rows."""
        return behavior.at(self.states, self.steps, self.allowed)
