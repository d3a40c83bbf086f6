"""How the spaces that an agent learned on differ from those that it is to play in."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from gymnasium import spaces

from offline_linrl._spaces.encoders.picture import layout_of
from offline_linrl._spaces.spaces import Spaces
from offline_linrl._spaces.text import holds_text

_ROUNDING = 1e-6  # Of a bound, between single and double precision.


def _same(first: Any, second: Any) -> bool:
    """Equal, but for the precision of the numbers."""
    if isinstance(first, spaces.Box) and isinstance(second, spaces.Box):
        return first.shape == second.shape and _within(first, second) and _within(second, first)
    if isinstance(first, spaces.Dict) and isinstance(second, spaces.Dict):
        return first.keys() == second.keys() and all(_same(first[key], second[key]) for key in first)
    if isinstance(first, spaces.Tuple) and isinstance(second, spaces.Tuple):
        return len(first) == len(second) and all(map(_same, first, second))
    if isinstance(first, spaces.Discrete) and isinstance(second, spaces.Discrete):
        return bool(first.n == second.n and first.start == second.start)
    if holds_text(first) and holds_text(second):
        return True
    return bool(first == second)


def _within(inner: Any, outer: Any) -> bool:
    """Whether one Box lies in another of as many numbers."""
    ends = np.array([inner.low.ravel(), inner.high.ravel()], float)
    clipped = np.clip(ends, outer.low.ravel(), outer.high.ravel())
    return bool(np.isclose(ends, clipped, rtol=_ROUNDING, atol=0).all())


def _shown(space: Any) -> str:
    return " ".join(str(space).split())


def differences(learned: Spaces, played: Spaces, declared: bool) -> Iterator[str]:
    """A phrase for each difference.

    Unless the learned spaces were `declared`, they hold just what a log had, and need only lie within the others.
    """
    pairs = []
    if declared:
        pairs.append(("observations", learned.codec.space, played.codec.space))
        pairs.append(("actions", learned.action_space, played.action_space))
        if learned.game and learned.players.names != played.players.names:
            yield f"the players were {learned.players.names}, and here are {played.players.names}"
    elif learned.amounts and played.amounts and not _within(learned.action_space, played.action_space):
        pairs.append(("actions", learned.action_space, played.action_space))
    before, now = learned.codec.space, played.codec.space
    if not declared and layout_of(before) and layout_of(now) and before.shape != now.shape:
        pairs.append(("pictures", before, now))
    for what, before, now in pairs:
        if not _same(before, now):
            yield f"the {what} were {_shown(before)}, and here are {_shown(now)}"
