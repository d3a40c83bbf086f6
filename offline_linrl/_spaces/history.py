"""Summaries of an episode's earlier rows, as more columns of its state. docs/history.md lists them."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces.labels import Labels
from offline_linrl._spaces.spellings import MISSING
from offline_linrl._util import Array
from offline_linrl._util.text import unused_name

PREVIOUS, RECENT, TOTAL, MEAN, FIRST = "previous", "recent", "total", "mean", "first"

KEPT = {PREVIOUS: 0.0, RECENT: 0.5, TOTAL: 1.0, MEAN: 0.0, FIRST: 0.0}  # Of a summary, a row later. Files rely on it.
_MEANINGS = {
    PREVIOUS: "{} on the row before; empty on an episode's first row",
    RECENT: "the sum of {} over the episode's earlier rows, weighted 1, 1/2, 1/4 and so on from the last",
    TOTAL: "the sum of {} over the episode's earlier rows",
    MEAN: "the mean of {} over the episode's earlier rows; empty on its first row",
}


class Signal(NamedTuple):
    """One thing that a row holds. A row's signals are its state's columns, its action or amounts, and its reward."""

    name: str
    place: int
    kinds: tuple[str, ...]  # Of the summaries to make of it.
    labels: tuple[Any, ...] = ()  # If it is a category.
    low: int = 0  # The value of its first label.
    usual: float = 0.0  # If it is a number: what stands in for it where there is no earlier row.
    sign: float = 1.0  # -1 for a cost.

    @classmethod
    def restore(cls, record: dict[str, Any]) -> "Signal":
        return cls(**record)._replace(kinds=tuple(record["kinds"]), labels=tuple(record["labels"]))


_NOTHING = Signal("", 0, (), sign=0.0)


class Summary(NamedTuple):
    """One column of a history. It sums up a signal, or with a `label`, the flag that the signal has that label."""

    name: str
    kind: str
    signal: Signal
    label: int | None = None

    @property
    def labels(self) -> tuple[Any, ...]:
        """The labels that this column takes, if it holds categories."""
        return tuple(dict.fromkeys([*self.signal.labels, MISSING])) if self.signal.labels and self.label is None else ()

    @property
    def is_empty_at_first(self) -> bool:
        """Whether it is a number that an episode's first row lacks."""
        return self.kind in (PREVIOUS, MEAN) and not self.labels

    @property
    def start(self) -> float:
        """Its value on an episode's first row."""
        if self.labels:
            return self.labels.index(MISSING)
        if self.is_empty_at_first:
            return self.signal.usual
        return 1.0 if self.kind == FIRST else 0.0

    @property
    def meaning(self) -> str:
        subject = repr(self.signal.name)
        if self.label is not None:
            subject = f"[{subject} is {self.signal.labels[self.label]!r}]"
        return _MEANINGS[self.kind].format(subject)

    def space(self, dtype: Any) -> Space[Any]:
        if self.kind == FIRST:
            return spaces.Discrete(2)
        return Labels(self.labels) if self.labels else spaces.Box(-np.inf, np.inf, (), dtype)


def _summaries_of(signal: Signal) -> Iterator[Summary]:
    for kind in signal.kinds:
        if kind == PREVIOUS or not signal.labels:
            yield Summary(f"{kind}_{signal.name}", kind, signal)
        else:
            for number, label in enumerate(signal.labels):
                yield Summary(f"{kind}_{signal.name}_{label}", kind, signal, number)


class History:
    """The summaries of some signals. None is named like a column that is `taken`.

    If some are numbers that an episode's first row lacks, the last flags that row, and `first_row` is its name.
    """

    def __init__(self, signals: Sequence[Signal], taken: Sequence[str]) -> None:
        self.signals = tuple(signals)
        self.summaries: list[Summary] = []
        wanted = [summary for signal in signals for summary in _summaries_of(signal)]
        if any(summary.is_empty_at_first for summary in wanted):
            wanted.append(Summary("first_row", FIRST, _NOTHING))
        names = set(taken)
        for summary in wanted:
            name = unused_name(summary.name, names)
            names.add(name)
            self.summaries.append(summary._replace(name=name))
        self.first_row = self.summaries[-1].name
        self._start = np.array([summary.start for summary in self.summaries], np.float64)
        self._places = np.array([summary.signal.place for summary in self.summaries])
        self._lows = np.array([summary.signal.low for summary in self.summaries])
        self._signs = np.array([summary.signal.sign for summary in self.summaries])
        self._labels = np.array([np.nan if summary.label is None else summary.label for summary in self.summaries])
        self._kept = np.array([KEPT[summary.kind] for summary in self.summaries])
        self._means = np.array([summary.kind == MEAN for summary in self.summaries])

    def record(self) -> list[dict[str, Any]]:
        return [signal._asdict() for signal in self.signals]

    @property
    def meanings(self) -> dict[str, str]:
        """How each column but the flag is made."""
        return {summary.name: summary.meaning for summary in self.summaries if summary.kind != FIRST}

    def start(self, count: int) -> Array:
        """The summaries on the first row of so many episodes."""
        return np.tile(self._start, (count, 1))

    def advance(self, summaries: Array, step: int, states: Array, actions: Array, rewards: Array) -> Array:
        """The summaries of n episodes one row later, from those at this step and what then happened."""
        values = self._signs * (np.column_stack([states, actions, rewards])[:, self._places] - self._lows)
        values = np.where(np.isnan(self._labels), values, values == self._labels)
        kept = np.where(self._means, step / (step + 1), self._kept)
        return np.asarray(kept * summaries + np.where(self._means, 1 - kept, 1) * values)

    def along(self, lengths: Array, states: Array, actions: Array, rewards: Array) -> Array:
        """The summaries at each row of episodes that lie end to end. Nothing of an episode's last row is used."""
        summaries = self.start(len(states))
        starts = np.cumsum(lengths) - lengths
        for step in range(int(lengths.max()) - 1):
            going_on = lengths > step + 1
            starts, lengths = starts[going_on], lengths[going_on]
            rows = starts + step
            summaries[rows + 1] = self.advance(summaries[rows], step, states[rows], actions[rows], rewards[rows])
        return summaries
