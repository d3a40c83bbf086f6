"""Continuous actions: the clone of format version 2, which searched for the commonest amount."""

from typing import Any

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.arrays import within
from offline_linrl.agents._learners.amounts import Supported, rarities_at, usual_at
from offline_linrl.agents._legacy.behavior import restore_behavior
from offline_linrl.features._states import States


class Commonest(Supported):
    """Plays the centre if that is supported, else the commonest amount. Its stored lean is −1."""

    def scores(self, action_values: Any, states: States, options: States) -> Array:
        rarity, excess = rarities_at(options, self.logged, self.least_share, states)
        distance = np.abs(usual_at(states, self.logged).offsets(options.amounts)).sum(axis=-1)
        is_supported_centre = excess + distance == 0
        return np.asarray(np.where(is_supported_centre, 1.0, -rarity - 1e3 * excess))


def restore_search(arrays: dict[str, Array], spaces: Spaces) -> Supported:
    """Of any format version."""
    least_share, radius, lean, softness = arrays["search"].tolist()
    logged = restore_behavior(within("usual", arrays), spaces)
    kind = Commonest if lean < 0 else Supported
    return kind(logged=logged, least_share=least_share, radius=radius, lean=lean, softness=softness)
