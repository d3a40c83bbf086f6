"""From action values to state values and to choices."""

import numpy as np

from offline_linrl._arrays import Array
from offline_linrl._spaces import Spaces
from offline_linrl.features._states import States
from offline_linrl.solvers._planning import best, optimal_values, solve_games

_ROUNDING = 1e-11


def state_values(q: Array, states: States) -> Array:
    """V = max_a Q over the legal actions, or the matrix game's value: (C, n, A) to (C, n)."""
    return optimal_values(q, states.masks, states.spaces)


def served(spaces: Spaces, side: int) -> int:
    """The player whose strategy comes from a pass: the maximiser from the lower (-1), the other from the upper."""
    maximizer = spaces.players.maximizer
    return maximizer if side < 0 else 1 - maximizer


def strategy(q: Array, unclipped: Array, states: States, side: int) -> Array:
    """One player's equilibrium strategies in (n, A·B) games.

    Clipping leaves many equilibria. That of the unclipped game is taken wherever it is one of them.
    """
    spaces, masks = states.spaces, states.masks
    values, strategies = solve_games(q, masks, spaces)
    clipped = np.flatnonzero((q != unclipped).any(axis=1))
    if len(clipped):
        masks = None if masks is None else masks[clipped]
        preferred = solve_games(unclipped[clipped], masks, spaces)[1][side]
        sign = 1 if side == spaces.players.maximizer else -1
        outcomes = np.einsum("nab,nb->na" if side else "nab,na->nb", q[clipped].reshape(-1, *spaces.shape), preferred)
        loss = best(sign * (values[clipped, None] - outcomes), None if masks is None else spaces.sides(masks)[1 - side])
        safe = loss <= _ROUNDING * np.abs(q[clipped]).max(axis=1)
        strategies[side][clipped[safe]] = preferred[safe]
    return strategies[side]


def greedy(allowed: Array | None, *preferences: Array) -> Array:
    """The legal action that is best by the first preference; ties go to the next, and at last to the first index.

    Values that differ only by rounding are tied, so that rescaling the rewards changes no choice.
    """
    running = allowed
    for preference in preferences:
        values = preference if running is None else np.where(running, preference, -np.inf)
        top = values.max(axis=-1, keepdims=True)
        running = values >= top - _ROUNDING * np.abs(top)
        if np.count_nonzero(running) == top.size:
            break
    chosen: Array = np.asarray(running).argmax(axis=-1)
    return chosen
