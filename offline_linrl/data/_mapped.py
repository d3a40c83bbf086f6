"""Episodes that are changed as they are read, from a file or from packed bytes."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from offline_linrl._util import Array
from offline_linrl.data._episodes import Episodes


class MappedEpisodes:
    """The function may change the states, the actions or the rewards of a chunk. All else is the `part`'s."""

    def __init__(self, part: Any, function: Callable[[Episodes], Episodes]) -> None:
        self.part = part
        self.function = function

    def __getattr__(self, name: str) -> Any:
        if name == "part":  # Not there yet, while it is being unpickled.
            raise AttributeError(name)
        return getattr(self.part, name)

    def take(self, chosen: Array) -> "MappedEpisodes":
        return MappedEpisodes(self.part.take(chosen), self.function)

    def chunks(self, max_steps: int) -> Iterator[Episodes]:
        return map(self.function, self.part.chunks(max_steps))


class ShortenedEpisodes(MappedEpisodes):
    """The episodes of a part, without the last rows whose next observation is unknown."""

    def __init__(self, part: Any) -> None:
        super().__init__(part, Episodes.without_lost_rows)
        self.lengths: Array = part.lengths - part.lost
        self.n_steps = int(self.lengths.sum())
        self.lost = np.zeros(len(self.lengths), bool)

    def take(self, chosen: Array) -> "ShortenedEpisodes":
        return ShortenedEpisodes(self.part.take(chosen))
