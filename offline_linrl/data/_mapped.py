"""Episodes that are changed as they are read, from a file or from packed bytes."""

from collections.abc import Callable, Iterator
from typing import Any

from offline_linrl._util import Array
from offline_linrl.data._episodes import Episodes


class MappedEpisodes:
    """The function may change the states or the actions of a chunk. All else is the `part`'s."""

    def __init__(self, part: Any, function: Callable[[Episodes], Episodes]) -> None:
        self.part, self.function = part, function

    def __getattr__(self, name: str) -> Any:
        if name == "part":  # Not there yet, while it is being unpickled.
            raise AttributeError(name)
        return getattr(self.part, name)

    def take(self, chosen: Array) -> "MappedEpisodes":
        return MappedEpisodes(self.part.take(chosen), self.function)

    def chunks(self, max_steps: int) -> Iterator[Episodes]:
        return map(self.function, self.part.chunks(max_steps))
