"""The history of new cases, from a table that holds each episode's rows so far."""

from typing import NamedTuple

import numpy as np

from offline_linrl._spaces import Reading, Spaces
from offline_linrl._spaces.history import History
from offline_linrl._spaces.layout import Layout, Steps
from offline_linrl._spaces.notation import BLANKS
from offline_linrl._util import Array, InputError, warn
from offline_linrl._util.checks import show
from offline_linrl.data._tables.cells.column import Cells
from offline_linrl.data._tables.cells.moments import moments_in
from offline_linrl.data._tables.episodes.order import Order, arrange
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.keys import with_key
from offline_linrl.data._tables.roles.names import is_inverted
from offline_linrl.data._tables.table import Table, listed

_HOW = "Give each episode's rows so far, and leave the action and the outcome empty on the row to decide."
_FIRST_ROWS = "For first rows alone, pass step=0 (--step 0)."
_ORDERING = "step", "start", "terminated", "truncated", "done"
_EXPORTED = Layout({"episode": "episode", "step": "step"}, {}, Steps(first=0))


class Past(NamedTuple):
    """How a table's rows form episodes."""

    order: Order

    @classmethod
    def of(cls, table: Table, reading: Reading | None) -> "Past":
        """Order the rows by the columns that ordered the agent's log; if that was no table, by episode and step."""
        layout = reading.layout if reading else _EXPORTED
        ordering = {part: table.find(layout.roles[part]) for part in _ORDERING if part in layout.roles}
        parts = {part: column for part, column in ordering.items() if column}
        key = [column for column in map(table.find, layout.key) if column]
        if key and len(key) == len(layout.key):
            table, parts["episode"] = with_key(table, key)
        elif not parts or (layout.key and ("step" not in parts or layout.steps.first is None)):
            # Only steps that always count from one number show where an episode with an id starts.
            wanted = layout.key or [layout.roles[part] for part in _ORDERING if part in layout.roles]
            raise table.error(
                f"this agent needs a history, but the cases have no column {listed(wanted)}. {_HOW} {_FIRST_ROWS}"
            )
        flagged, starts = _breaks(table, parts, layout.steps.form)
        return cls(arrange(table, parts, flagged, starts, None, Notes(quiet=True), layout.steps.form))

    @classmethod
    def for_history(cls, table: Table, reading: Reading | None, step: int | None) -> "Past":
        """Order rows whose episodes must be there from their start. At step 0, each row is an episode's first."""
        if step == 0:
            return cls(Order.of_single_rows(len(table.rows)))
        if step is not None:
            raise InputError(f"An agent with a history counts the steps itself, but step is {step}. {_HOW}")
        past = cls.of(table, reading)
        layout = reading.layout if reading else _EXPORTED
        if layout.steps.first is not None and (column := table.find(layout.roles["step"])):
            _check_counts(table, column, past.order, layout.steps.first)
        elif past.order.ends.all():
            warn(f"Each episode here has one row, which is taken as its first. {_HOW} {_FIRST_ROWS}")
        return past

    @property
    def steps(self) -> Array:
        """Each row's step, in the table's order."""
        steps = np.empty(len(self.order.rows), np.int64)
        steps[self.order.rows] = self.order.positions
        return steps

    def summaries(self, table: Table, history: History, present: Spaces, states: Array) -> Array:
        """Each row's history, in the table's order. Only a row that another follows needs its action and outcome."""
        rows = self.order.rows
        needed = np.zeros(len(states), bool)
        needed[rows] = ~self.order.ends
        if not needed.any():
            return history.start(len(states))
        width = present.codec.width
        actions = np.zeros((len(states), max(1, np.prod(present.action.shape, dtype=int))))
        rewards = np.zeros(len(states))
        layout = present.reading.layout if present.reading else _EXPORTED
        for signal in history.signals:
            if signal.place < width:
                continue
            is_reward = signal.place == width + actions.shape[1]
            if is_reward and layout.net_of:
                gross, cost = (_needed_cells(table, layout.roles[part], needed, False) for part in ("reward", "cost"))
                rewards = gross.padded(gross.numbers(), 0) - cost.padded(cost.numbers(), 0)
                continue
            cells = _needed_cells(table, signal.name, needed, words=bool(signal.labels))
            values = _indices(cells, present) if signal.labels else signal.sign * cells.numbers()
            target = rewards if is_reward else actions[:, signal.place - width]
            target[:] = cells.padded(values, 0)
        summaries = history.start(len(states))
        lengths = np.diff(np.flatnonzero(self.order.ends), prepend=-1)
        summaries[rows] = history.along(lengths, states[rows], actions[rows], rewards[rows])
        return summaries


def _breaks(table: Table, parts: dict[str, str], form: str | None) -> tuple[Array, Array]:
    """Without ids: the rows that end an episode, and those that start one. A flag may be empty on the row to decide."""
    flagged, starts = np.zeros((2, len(table.rows)), bool)
    if "episode" in parts:
        return flagged, starts
    if "step" in parts:
        starts[1:] = np.diff(moments_in(Cells(table, parts["step"]), form).values) <= 0
    for part, flags in (("terminated", flagged), ("truncated", flagged), ("done", flagged), ("start", starts)):
        if part in parts:
            cells = Cells(table, parts[part], strict=None)
            flags |= cells.padded(cells.flags() ^ is_inverted(parts[part]), False)
    return flagged, starts


def _check_counts(table: Table, name: str, order: Order, first: int) -> None:
    numbers = Cells(table, name).numbers()[order.rows]
    wanted = first + order.positions
    if (wrong := numbers != wanted).any():
        place = int(wrong.argmax())
        fault = "starts at" if wanted[place] == first else f"goes from {wanted[place] - 1} to"
        raise table.error(
            f"this agent needs each episode from {name} {first} on, but the one in row {table.rows[order.rows[place]]} "
            f"{fault} {numbers[place]:g}. {_HOW}"
        )


def _needed_cells(table: Table, name: str, needed: Array, words: bool) -> Cells:
    column = table.find(name)
    if column is None:
        raise table.error(f"this agent needs a history, but the cases have no column {name!r}. {_HOW}")
    cells = Cells(table, column, strict=None, blanks=() if words else BLANKS)
    if (needed & ~cells.present).any():
        raise cells.missing("A later row of its episode needs it.", needed & ~cells.present)
    return cells


def _indices(cells: Cells, spaces: Spaces) -> Array:
    indices = []
    for action in cells.distinct:
        try:
            indices.append(spaces.action.named(action))
        except InputError:
            indices.append(-1)
    if -1 in indices:
        rule = f"an earlier action must be one of {show(spaces.action.labels)}"
        raise cells.error(np.equal(indices, -1), rule, "Correct it.")
    return np.asarray(np.array(indices)[cells.codes])
