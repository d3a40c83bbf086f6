"""The history of new cases, from a table that holds each episode's rows so far."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._spaces.encoders.calendar import ISO, days_in, is_time_alone, written
from offline_linrl._spaces.history import History
from offline_linrl._util import Array, InputError, warn
from offline_linrl._util.checks import show
from offline_linrl.data._tables.cells.column import Cells
from offline_linrl.data._tables.cells.dates import NotDatesError, dates_in
from offline_linrl.data._tables.episodes.order import Order, arrange
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.table import Table

_HOW = "Give each episode's rows so far, and leave the action and the outcome empty on the row to decide."
_FIRST_ROWS = "For first rows alone, pass step=0 (--step 0)."


class Past(NamedTuple):
    """How a table's rows form episodes."""

    order: Order

    @classmethod
    def of(cls, table: Table, log: dict[str, Any], step: int | None, needed: bool = True) -> "Past":
        """By the columns that ordered the agent's own log. At step 0, each row is an episode's first.

        Unless the history is `needed`, this only counts the steps.
        """
        names = log.get("columns", {"episode": "episode", "step": "step"})
        parts = {part: found for part in ("episode", "step") if part in names and (found := table.find(names[part]))}
        n = len(table.rows)
        if step == 0:
            return cls(Order(np.arange(n), np.ones(n, bool)))
        if step is not None:
            raise InputError(f"An agent with a history counts the steps itself, but step is {step}. {_HOW}")
        # Only steps that always count from one number show where an episode starts.
        first = None if log.get("late_starts") or "step" not in parts else log.get("first_step", 0)
        if "episode" not in parts and ("step" not in parts or (first is None and "episode" in names)):
            raise table.error(
                f"this agent needs a history, but the cases have no column {names.get('episode', 'step')!r}. {_HOW} "
                f"{_FIRST_ROWS}"
            )
        if "step" in parts and "step_form" in log:
            table = _with_iso_dates(table, parts["step"], log["step_form"])
        nowhere = np.zeros(n, bool)
        starts = nowhere
        if "episode" not in parts:  # Then an episode starts wherever the step does not go up.
            starts = np.append(True, np.diff(Cells(table, parts["step"]).moments()[0]) <= 0)
        order = arrange(table, parts, nowhere, starts, None, Notes(quiet=True))
        if first is not None and order.first_step is not None:
            _check_starts(table, parts["step"], order, first)
        elif needed and order.ends.all():
            warn(f"Each episode here has one row, which is taken as its first. {_HOW} {_FIRST_ROWS}")
        return cls(order)

    @property
    def steps(self) -> Array:
        """In the table's order."""
        order, steps = self.order, np.empty(len(self.order.rows), np.int64)
        steps[order.rows] = np.arange(len(steps)) - np.flatnonzero(order.firsts)[order.episodes]
        return steps

    def summaries(self, table: Table, history: History, present: Spaces, states: Array) -> Array:
        """In the table's order. Only a row that another follows needs its action and its outcome."""
        rows, needed = self.order.rows, np.zeros(len(states), bool)
        needed[rows] = ~self.order.ends
        if not needed.any():
            return history.start(len(states))
        width, actions = present.codec.width, np.zeros((len(states), max(1, np.prod(present.action.shape, dtype=int))))
        rewards = np.zeros(len(states))
        for signal in history.signals:
            if signal.place < width:
                continue
            cells = _needed_cells(table, signal.name, needed, words=bool(signal.labels))
            values = _indices(cells, present) if signal.labels else signal.sign * cells.numbers()
            target = rewards if signal.place == width + actions.shape[1] else actions[:, signal.place - width]
            target[:] = cells.padded(values, 0)
        summaries = history.start(len(states))
        lengths = np.diff(np.flatnonzero(self.order.ends), prepend=-1)
        summaries[rows] = history.along(lengths, states[rows], actions[rows], rewards[rows])
        return summaries


def form_of(table: Table, name: str) -> str | None:
    """How a column writes its dates, if a few of them might not show it."""
    with suppress(NotDatesError):
        dates = dates_in(Cells(table, name).text)
        if dates and dates.form != ISO and not is_time_alone(dates.form):
            return dates.form
    return None


def _with_iso_dates(table: Table, name: str, form: str) -> Table:
    """As it is, unless the column needs that form to be read."""
    try:
        dates_in(Cells(table, name).text)
    except NotDatesError:
        days = days_in(table.frame[name], form)
        if not np.isnan(days).any():
            return replace(table, frame=table.frame.assign(**{name: written(days)}))
    return table


def _check_starts(table: Table, name: str, order: Order, first: int) -> None:
    first_rows = order.rows[order.firsts]
    numbers = Cells(table, name).numbers()[first_rows]
    if (late := numbers != first).any():
        raise table.error(
            f"this agent needs each episode from {name} {first} on, but the one in row "
            f"{table.rows[first_rows[late][0]]} starts at {numbers[late][0]:g}. {_HOW}"
        )


def _needed_cells(table: Table, name: str, needed: Array, words: bool) -> Cells:
    found = table.find(name)
    if found is None:
        raise table.error(f"this agent needs a history, but the cases have no column {name!r}. {_HOW}")
    cells = Cells(table, found, strict=None, words=words)
    if (needed & ~cells.present).any():
        raise cells.missing("A later row of its episode needs it.", needed & ~cells.present)
    return cells


def _indices(cells: Cells, spaces: Spaces) -> Array:
    distinct, indices = cells.text if cells.native is None else cells.native.tolist(), []
    for action in distinct:
        try:
            indices.append(spaces.action.named(action))
        except InputError:
            indices.append(-1)
    if -1 in indices:
        rule = f"an earlier action must be one of {show(spaces.action.labels)}"
        raise cells.error(np.equal(indices, -1), rule, "Correct it.")
    return np.asarray(np.array(indices)[cells.codes])
