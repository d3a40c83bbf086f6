"""States with summaries of their episode's earlier rows, for logs whose present row hides something."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._spaces.history import Signal
from offline_linrl._util import Array
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._header import Header
from offline_linrl.features._states import States
from offline_linrl.policies._rules import Rule


def as_plain_columns(header: Header) -> Header:
    """Pictures and texts that were reduced count as the columns that they have become."""
    spaces = header.spaces
    if spaces.reduction is None or spaces.unreduced.history:
        return header
    return replace(header, spaces=Spaces(spaces.codec.space, [spaces.action.space]), features=None)


def with_signals(dataset: Dataset, signals: Sequence[Signal]) -> Dataset:
    """The dataset, with summaries of these signals' earlier values as more columns."""
    return Dataset(as_plain_columns(dataset._header), dataset._parts)._with_history(signals)


def earlier_action_columns(spaces: Spaces) -> list[int]:
    """The columns of a history that sum up the actions."""
    if spaces.history is None or spaces.codec.wide:
        return []
    summaries = spaces.history.summaries
    width = spaces.codec.width - len(summaries)
    of_actions = range(width, width + int(np.prod(spaces.action.shape)))
    return [column for column, summary in enumerate(summaries, width) if summary.signal.place in of_actions]


class MemorylessRule(Rule):
    """A rule that reads only the present row, applied to states that also have a history."""

    def __init__(self, inner: Rule, spaces: Spaces) -> None:
        super().__init__(spaces)
        self.inner = inner
        self.horizon, self.stationary, self.steady = inner.horizon, inner.stationary, inner.steady

    def decide(self, states: States, step: int) -> Array:
        codec = self.inner.spaces.codec
        present = states.rows[:, : codec.width].astype(codec.dtype)
        distinct, position = states.viewed_as(present, states.masks).without_repeats()
        return self.inner.decide(distinct, step).take(position, axis=0)

    probabilities = decide
