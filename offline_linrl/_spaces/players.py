"""The two sides of a game."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from offline_linrl._util import InputError
from offline_linrl._util.checks import show

PLAYER, OBSERVATION = "player", "observation"  # The state of a turn in an environment: who moves, and what it sees.


class Players(NamedTuple):
    """Who plays a game, in the environment's order, and how they move and observe."""

    names: tuple[Any, ...] = ("player_0", "player_1")
    maximizer: int = 0
    paired: bool = False  # The state is both players' observations; otherwise they observe the same.
    turns: str | None = None  # If they take turns: the entry of the state that names the player to move.

    def side(self, name: Any) -> int:
        if name not in self.names:
            raise InputError(f"The players are {self.names[0]!r} and {self.names[1]!r}, but found {show(name)}.")
        return self.names.index(name)

    def named(self, text: Any) -> Any:
        """A player's name, from itself or from how it is written."""
        return self.names[self.side(next((name for name in self.names if str(name) == text), text))]

    def key(self, value: Any) -> bool:
        """Whether a value is a dict with an entry for each player."""
        return isinstance(value, Mapping) and all(name in value for name in self.names)

    def record(self) -> dict[str, Any]:
        return {key: value for key, value in self._asdict().items() if value is not None}

    @classmethod
    def restore(cls, record: dict[str, Any]) -> "Players":
        return cls(tuple(record["names"]), (0, 1)[record["maximizer"]], record["paired"], record.get("turns"))
