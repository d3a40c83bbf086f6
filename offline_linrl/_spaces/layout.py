"""Which of a log's columns played which part, and how its steps were told."""

from typing import Any, NamedTuple

from offline_linrl._util import checks

STEP_NAMES = "step", "timestep", "time_step", "t"  # In new cases, a column of such a name may give the step.
_LATE_STARTS = "Episodes that start after step"  # Released files have these words.


def noted_late_starts(log: dict[str, Any]) -> bool:
    """Whether the account of a log says that its episodes start at different step numbers."""
    return any(note.startswith(_LATE_STARTS) for note in log.get("notes", ()))


class Clock(NamedTuple):
    """The column in which new cases, trees and exports have the step, and the number that it gives a first step."""

    column: str = "step"
    first: int = 0


class Steps(NamedTuple):
    """What the log's step column holds, if it has one. A step is always the number of its episode's earlier rows.

    Attributes
    ----------
    first
        Set if the column tells the step by itself, since it counts from this number in every episode, without gaps.
    numbered
        Set if it does not, yet holds numbers. Those only order an episode's rows.
    irregular
        Set if those numbers do count, but start anywhere or have gaps.
    form
        For dates that may not show whether the day or the month is first: how they are written.
    """

    first: int | None = None
    numbered: bool = False
    irregular: bool = False
    form: str | None = None


IRREGULAR = Steps(numbered=True, irregular=True)


class Layout(NamedTuple):
    """The parts that a log's columns played.

    Attributes
    ----------
    roles
        Under `read_log`'s keyword for each part, and under "unused": its column or columns, named or guessed.
    keywords
        Those that `read_log` was given, and those of its guesses that another table might not repeat.
    """

    roles: dict[str, Any]
    keywords: dict[str, Any]
    steps: Steps = Steps()

    @property
    def key(self) -> list[str]:
        """The columns that name an episode."""
        named = self.roles.get("episode", [])
        return [named] if isinstance(named, str) else list(named)

    @property
    def net_of(self) -> str | None:
        """The column of costs that was taken off the rewards, if any."""
        return self.roles.get("cost") if "reward" in self.roles else None

    def record(self) -> dict[str, Any]:
        return {"roles": self.roles, "keywords": self.keywords, "steps": self.steps._asdict()}

    @classmethod
    def restore(cls, record: dict[str, Any]) -> "Layout":
        steps = Steps(**record["steps"])
        if steps.first is not None:
            checks.integer("first", steps.first, -(2**63))
        return cls(dict(record["roles"]), dict(record["keywords"]), steps)

    @classmethod
    def of_earlier_file(cls, header: dict[str, Any]) -> "Layout":
        """From the account of the log in a header that has no layout. An agent keeps the clock that it acted by."""
        log = header["metadata"].get("log", {})
        roles = dict(log.get("columns", {}), unused=log.get("unused", []))
        if "step" not in roles:
            steps = Steps()
        elif noted_late_starts(log) and "agent" not in header:
            steps = IRREGULAR
        else:
            steps = Steps(first=log.get("first_step"))
        return cls(roles, dict(log.get("options", {})), steps)

    def counts_unlike(self, other: "Layout") -> bool:
        """Whether both have one step column, but it does not count from the same number in both."""
        return self.roles.get("step") == other.roles.get("step") and self.steps.first != other.steps.first

    def joined(self, other: "Layout") -> "Layout":
        """The layout of this log and another together. Steps that each counts in its own way only order the rows."""
        return self._replace(steps=IRREGULAR) if self.counts_unlike(other) else self
