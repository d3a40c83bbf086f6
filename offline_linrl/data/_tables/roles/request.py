"""What the caller has said about a log."""

from collections.abc import Collection, Mapping
from dataclasses import Field, dataclass, fields, replace
from typing import Any

from gymnasium import Space

from offline_linrl._spaces import Reading
from offline_linrl._util import InputError, checks
from offline_linrl.data._header import checked_range
from offline_linrl.data._tables.sources.files import Options

PARTS = (
    "episode step action second_action reward cost terminated truncated start behavior_probability group weight spend"
)
_OF_FILES = "encoding", "separator", "decimal", "sheet"
_NOT_STORED = "start_states", "like", "known_actions", "recalled"
_RIVALS = {"reward", "cost"}, {"stages", "action"}


@dataclass(frozen=True)
class Request:
    """The keywords of `read_log`; and if the table is to be read `like` an earlier log, which of them are `recalled`
    from that."""

    episode: Any = None
    step: Any = None
    observations: Any = None
    action: Any = None
    continuous: bool = False
    reward: Any = None
    cost: Any = None
    count_once: bool = False
    terminated: Any = None
    truncated: Any = None
    start: Any = None
    start_states: Any = None
    horizon: int | None = None
    next_observations: Any = None
    behavior_probability: Any = None
    second_action: Any = None
    player: Any = None
    reward_for: Any = None
    allowed: Any = None
    stages: Any = None
    categorical: Any = None
    missing: str = "fill"
    group: Any = None
    weight: Any = None
    spend: Any = None
    date: Any = None
    history: bool = False
    return_range: Any = None
    last_row: str | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    sheet: str | None = None
    like: Reading | None = None
    known_actions: tuple[Space[Any], ...] = ()  # That log's, for each player.
    recalled: frozenset[str] = frozenset()

    @classmethod
    def repeating(cls, like: Reading, actions: tuple[Space[Any], ...], **given: Any) -> "Request":
        """The keywords of an earlier log, but for those that are given now. Its file options only fill in."""
        replaced = {*given, *_OF_FILES, *(name for rivals in _RIVALS if rivals & set(given) for name in rivals)}
        open_ones = {keyword.name for keyword in cls._stored()} - replaced
        recalled = {name: value for name, value in like.layout.keywords.items() if name in open_ones}
        return cls(**recalled, **given, like=like, known_actions=actions, recalled=frozenset(recalled))

    @classmethod
    def _stored(cls) -> list[Field[Any]]:
        """The keywords that a reading keeps. The starting states are data, and are not among them."""
        return [keyword for keyword in fields(cls) if keyword.name not in _NOT_STORED]

    def checked(self) -> "Request":
        checks.choice("last_row", self.last_row, (None, "terminated", "truncated"))
        checks.choice("missing", self.missing, ("fill", "drop", "error"))
        flags: dict[str, Any] = {
            name: checks.flag(name, getattr(self, name)) for name in ("continuous", "count_once", "history")
        }
        if self.continuous:
            for name in ("second_action", "player", "allowed", "stages"):
                if getattr(self, name) is not None:
                    raise InputError(
                        f"Amounts are for one agent with one row a decision and no masks, but {name} was given. Group "
                        "the amounts into a few actions, or leave it out."
                    )
        elif isinstance(self.action, list | tuple):
            raise InputError(
                f"Only amounts can have several action columns, but action is {checks.show(self.action)}. Name one, or "
                "set continuous=True (--continuous)."
            )
        if isinstance(self.spend, Mapping):
            raise InputError(
                f"In reading a log, spend must name a column, but is {checks.show(self.spend)}. Give what each action "
                "uses up to improve, or to the agent."
            )
        horizon = None if self.horizon is None else checks.horizon(self.horizon)
        bounds = None if self.return_range is None else list(checked_range(self.return_range, "return_range"))
        return replace(self, **flags, horizon=horizon, return_range=bounds)

    def named(self, keywords: str) -> dict[str, Any]:
        """The values of some keywords, whose names are given with spaces between."""
        return {name: getattr(self, name) for name in keywords.split()}

    def earlier_actions(self, side: int) -> Space[Any] | None:
        return self.known_actions[side] if side < len(self.known_actions) else None

    def without(self, keywords: Collection[str]) -> "Request":
        cleared: dict[str, Any] = dict.fromkeys(keywords)
        return replace(self, **cleared, recalled=self.recalled - set(keywords))

    @property
    def options(self) -> Options:
        return Options(self.encoding, self.separator, self.decimal, self.sheet, usual=usual_options(self.like))

    @property
    def keywords(self) -> dict[str, Any]:
        """The keywords that are not at their default, as JSON values."""
        values = {keyword: _as_json(getattr(self, keyword.name)) for keyword in self._stored()}
        return {keyword.name: value for keyword, value in values.items() if value != keyword.default}


def usual_options(like: Reading | None) -> Options | None:
    """How an earlier log's file was written."""
    if like is None:
        return None
    options: dict[str, Any] = {name: like.layout.keywords.get(name) for name in _OF_FILES}
    return Options(**options)


def _as_json(value: Any) -> Any:
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Mapping):
        return {str(key): _as_json(part) for key, part in value.items()}
    return [_as_json(part) for part in value] if hasattr(value, "__iter__") else str(value)
