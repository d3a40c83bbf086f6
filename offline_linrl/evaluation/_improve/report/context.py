"""What the sections of a report share."""

from functools import cached_property
from typing import Any

from offline_linrl.evaluation._estimate import gain_word
from offline_linrl.evaluation._improve.report.breakdown import Breakdown
from offline_linrl.evaluation._improve.report.departures import Departures
from offline_linrl.evaluation._improve.verdict.audit import AuditTrail


class Context:
    """A result, the words for its log, and the analyses that several sections read.

    Attributes
    ----------
    reading
        The account of how the log was read. It is empty unless the log was a table.
    sign
        Turns a return into the user's own measure: −1 for a log of costs.
    gain_word, episode_word, reward_word
        Such as "saving", "case" and the name of the column of costs.
    level
        The confidence, as a percentage.
    """

    def __init__(self, result: Any) -> None:
        self.result = result
        self.audit: AuditTrail = result._audit
        self.test = self.audit.judged
        self.spaces = self.test._header.spaces
        self.reading: dict[str, Any] = self.test.metadata.get("log", {})
        self.confidence: float = result.gain.confidence
        self.is_cost: bool = result.logged.cost
        self.sign = -1.0 if self.is_cost else 1.0

        columns = self.reading.get("columns", {})
        self.gain_word = gain_word(self.is_cost)
        self.episode_word = "case" if self.test.horizon == 1 else "episode"
        self.reward_word = " less ".join(columns[role] for role in ("reward", "cost") if role in columns) or "reward"
        self.level = f"{self.confidence * 100:g}%"

    @cached_property
    def departures(self) -> Departures:
        side = self.spaces.players.side(self.result.side) if self.spaces.game else 0
        return Departures(self.result.agent, self.test, side)

    @cached_property
    def importances(self) -> dict[str, float]:
        """The columns that the policy goes by, the most important first."""
        return {name: change for name, change in self.departures.importances().items() if change >= 0.01}

    @cached_property
    def breakdown(self) -> Breakdown | None:
        """None unless the method has checks, and the episodes are whole."""
        if self.audit.diagnostics is None or self.test._censored.any() or self.test._header.transitions:
            return None
        return Breakdown.of(self.audit.diagnostics, self.test, self.audit.discount)
