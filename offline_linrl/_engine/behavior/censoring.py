"""The chance that an episode stays in the log after a row. Staying is modelled like one more action."""

from typing import NamedTuple

import numpy as np
from gymnasium.spaces import Box, Discrete, Tuple

from offline_linrl._engine import limits
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.behavior.propensity import chances_of, fit_propensities
from offline_linrl._engine.rows.decisions import Decisions
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes


def _at_risk(episodes: Episodes, spaces: Spaces, horizon: int) -> tuple[Array, Decisions]:
    """The rows after which an episode could go on; and their states, actions and rewards, with whether it did."""
    steps = episodes.steps()
    rows = np.flatnonzero(~episodes.at_ends(episodes.terminated) & (steps < horizon - 1))
    seen = episodes.states[episodes.origins()], episodes.actions, episodes.rewards
    stayed = ~episodes.at_ends(episodes.lost)
    return rows, Decisions(np.column_stack(seen), steps, None, stayed.astype(np.intp), episodes.row_weights()).take(
        rows
    )


def _spaces_of(spaces: Spaces) -> Spaces:
    actions = spaces.action.space if spaces.amounts else Discrete(spaces.n_actions)
    return Spaces(Tuple([spaces.codec.space, actions, Box(-np.inf, np.inf, (), np.float64)]), [Discrete(2)])


class Censoring(NamedTuple):
    spaces: Spaces
    horizon: int
    staying: Behavior | None  # None if the sample had no row at risk.

    @classmethod
    def fitted(cls, dataset: Dataset, timed: bool) -> "Censoring":
        spaces, horizon = dataset._header.spaces, dataset.horizon
        _, rows = _at_risk(bounded(dataset, limits.SAMPLE_ROWS)._whole(), spaces, horizon)
        staying = fit_propensities(_spaces_of(spaces), rows, horizon if timed else 0) if len(rows.actions) else None
        return cls(spaces, horizon, staying)

    def weights(self, episodes: Episodes) -> Array:
        """For each row: 0 if its episode was lost after it, and else 1 over the chance of staying."""
        weights = 1.0 - episodes.at_ends(episodes.lost)
        places, rows = _at_risk(episodes, self.spaces, self.horizon)
        if self.staying is not None and len(places):
            weights[places] /= chances_of(rows, self.staying, _spaces_of(self.spaces))
        return weights
