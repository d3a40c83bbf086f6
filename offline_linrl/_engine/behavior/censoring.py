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


def _at_risk(episodes: Episodes, horizon: int) -> tuple[Array, Decisions]:
    """The rows after which an episode could go on; and their states, actions and rewards, with whether it did."""
    steps = episodes.steps()
    at_risk = np.flatnonzero(~episodes.at_ends(episodes.terminated) & (steps < horizon - 1))
    stayed = ~episodes.at_ends(episodes.lost)
    decisions = Decisions(
        states=np.column_stack([episodes.states[episodes.origins()], episodes.actions, episodes.rewards]),
        steps=steps,
        allowed=None,
        actions=stayed.astype(np.intp),
        sample_weights=episodes.row_weights(),
    )
    return at_risk, decisions.take(at_risk)


def _staying_spaces(spaces: Spaces) -> Spaces:
    """Those of the decision to stay: it sees the state, the action and the reward."""
    actions = spaces.action.space if spaces.amounts else Discrete(spaces.n_actions)
    return Spaces(Tuple([spaces.codec.space, actions, Box(-np.inf, np.inf, (), np.float64)]), [Discrete(2)])


class Censoring(NamedTuple):
    spaces: Spaces
    horizon: int
    staying: Behavior | None  # None if the sample had no row at risk.

    @classmethod
    def fitted(cls, dataset: Dataset, timed: bool) -> "Censoring":
        spaces = dataset._header.spaces
        horizon = dataset.horizon
        _, rows = _at_risk(bounded(dataset, limits.SAMPLE_ROWS)._whole(), horizon)
        if not len(rows.actions):
            return cls(spaces, horizon, staying=None)
        staying = fit_propensities(_staying_spaces(spaces), rows, horizon if timed else 0)
        return cls(spaces, horizon, staying)

    def weights(self, episodes: Episodes) -> Array:
        """For each row: 0 if its episode was lost after it, and else 1 over the chance of staying."""
        weights = np.where(episodes.at_ends(episodes.lost), 0.0, 1.0)
        places, rows = _at_risk(episodes, self.horizon)
        if self.staying is not None and len(places):
            weights[places] /= chances_of(rows, self.staying, _staying_spaces(self.spaces))
        return weights
