"""How the players' actions make one joint action: they choose together, or they take turns."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._util import Array


class Matrices(NamedTuple):
    """Some states, whose joint actions `cells` form matrix games of one `shape`."""

    states: Any
    cells: slice
    shape: tuple[int, int]
    masks: Array | None  # Of the rows, then of the columns.
    choosing: tuple[int, ...]  # The players who have a choice.


class Together:
    """One agent, or two who choose at the same time. Action (a, b) has the index a·B + b."""

    def __init__(self, sizes: tuple[int, ...]) -> None:
        self.sizes = self.shape = sizes
        self.n = math.prod(sizes)

    def sides(self, masks: Array) -> list[Array]:
        """Each player's part of (n, ΣA) masks."""
        return np.split(masks, np.cumsum(self.sizes)[:-1], axis=1)

    def split(self, indices: Any) -> Sequence[Array]:
        """Each player's own index, or -1 where it waits."""
        return np.unravel_index(indices, self.sizes)

    def placed(self, places: Sequence[Array]) -> Array:
        """The joint indices, in order, of some of each player's actions."""
        return np.asarray(np.ravel_multi_index(np.ix_(*places), self.sizes)).ravel()

    def allowed(self, masks: Array) -> Array:
        """(n, ΣA) masks as flags of the joint actions."""
        return masks if len(self.sizes) == 1 else self.combine(*self.sides(masks))

    def combine(self, first: Array, second: Array) -> Array:
        """Two strategies as joint probabilities. That of a player who waits is all 0."""
        joint: Array = first[..., :, None] * second[..., None, :]
        return joint.reshape(*joint.shape[:-2], self.n)

    def marginal(self, joint: Array, side: int) -> Array:
        """One player's part of (n, joint actions) probabilities."""
        return np.asarray(joint.reshape(len(joint), *self.sizes).sum(axis=2 - side))

    def replies(self, q: Array, strategy: Array, side: int) -> Array:
        """The value of each of the other player's actions against one side's strategy."""
        games = q.reshape(*q.shape[:-1], *self.sizes)
        return np.asarray(np.einsum("...ab,...b->...a" if side else "...ab,...a->...b", games, strategy))

    def matrices(self, masks: Array | None) -> list[Matrices]:
        return [Matrices(slice(None), slice(None), (self.sizes[0], self.sizes[1]), masks, (0, 1))]


class Turns(Together):
    """One player moves, and the other's mask allows nothing. The joint actions are the first's, then the second's."""

    def __init__(self, sizes: tuple[int, ...]) -> None:
        self.sizes = sizes
        self.n = sum(sizes)
        self.shape = (self.n,)
        self._cells = slice(0, sizes[0]), slice(sizes[0], None)

    def split(self, indices: Any) -> Sequence[Array]:
        is_seconds = indices >= self.sizes[0]
        return np.where(is_seconds, -1, indices), np.where(is_seconds, indices - self.sizes[0], -1)

    def placed(self, places: Sequence[Array]) -> Array:
        return np.concatenate([places[0], places[1] + self.sizes[0]])

    def allowed(self, masks: Array) -> Array:
        return masks

    def combine(self, first: Array, second: Array) -> Array:
        return np.concatenate([first, second], axis=-1)

    def marginal(self, joint: Array, side: int) -> Array:
        return joint[:, self._cells[side]]

    def replies(self, q: Array, strategy: Array, side: int) -> Array:
        moved = np.vecdot(q[..., self._cells[side]], strategy)[..., None]
        return np.where(strategy.any(axis=-1, keepdims=True), moved, q[..., self._cells[1 - side]])

    def matrices(self, masks: Array | None) -> list[Matrices]:
        """A turn is a game with one column, or with one row."""
        assert masks is not None
        second_moves = ~masks[:, self._cells[0]].any(axis=1)
        shapes = (self.sizes[0], 1), (1, self.sizes[1])
        games = []
        for side, cells in enumerate(self._cells):
            states = np.flatnonzero(second_moves == side)
            if len(states):
                legal = np.pad(masks[states, cells], [(0, 0), (side, 1 - side)], constant_values=True)
                games.append(Matrices(states, cells, shapes[side], legal, (side,)))
        return games
