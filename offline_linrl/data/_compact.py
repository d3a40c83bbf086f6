"""Pictures of bytes beside wider numbers. In one row of numbers each pixel would take four bytes or eight, so such
states are held and stored as bytes, and widened a block at a time."""

from dataclasses import replace

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._spaces.encoders.picture import layout_of
from offline_linrl.data._episodes import Episodes


def needs_packing(spaces: Spaces) -> bool:
    codec = spaces.codec
    if not codec.wide or spaces.game or codec.dtype.itemsize == 1:
        return False
    return any(layout_of(leaf.space) and leaf.dtype.itemsize == 1 for leaf in codec.leaves)


def packed_width(spaces: Spaces) -> int:
    return sum(leaf.size * leaf.dtype.itemsize for leaf in spaces.codec.leaves)


def packed(spaces: Spaces, episodes: Episodes) -> Episodes:
    """The episodes with each leaf of a state as the little-endian bytes of its type, if that is needed and not done."""
    if episodes.states.dtype == np.uint8 or not needs_packing(spaces):
        return episodes
    parts = [
        episodes.states[:, leaf.columns].astype(leaf.dtype.newbyteorder("<"), order="C").view(np.uint8)
        for leaf in spaces.codec.leaves
    ]
    return replace(episodes, states=np.hstack(parts))


def unpacked(spaces: Spaces, episodes: Episodes) -> Episodes:
    """The episodes with their packed states widened to rows of numbers again."""
    if episodes.states.dtype != np.uint8 or not needs_packing(spaces):
        return episodes
    states = np.empty((len(episodes.states), spaces.codec.width), spaces.codec.dtype)
    start = 0
    for leaf in spaces.codec.leaves:
        stop = start + leaf.size * leaf.dtype.itemsize
        states[:, leaf.columns] = episodes.states[:, start:stop].view(leaf.dtype.newbyteorder("<"))
        start = stop
    return replace(episodes, states=states)
