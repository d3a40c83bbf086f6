"""The step of each new case."""

from contextlib import suppress

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._spaces.layout import STEP_NAMES
from offline_linrl._util import Array, InputError
from offline_linrl._util.text import plain
from offline_linrl.data._tables.cases.earlier import Past
from offline_linrl.data._tables.cells.column import NO_ACTION, Cells
from offline_linrl.data._tables.table import Table


def steps_in(table: Table, spaces: Spaces, counting: bool) -> Array | None:
    """Each case's step, from 0: by a column, else by the stages decided, else by `counting` its episode's rows."""
    reading = spaces.reading
    if (column := _step_column(table, spaces)) is not None:
        return _numbers(table, column, spaces.clock.first)
    if reading is None:
        return None
    if reading.stages:
        return _first_open_stage(table, list(reading.stages))
    if counting and reading.layout.steps.first is None:
        with suppress(InputError):  # The rows are no episodes, but cases that each stand alone.
            past = Past.of(table, reading)
            return None if past.order.ends.all() else past.steps
    return None


def _step_column(table: Table, spaces: Spaces) -> str | None:
    layout = spaces.reading.layout if spaces.reading else None
    if layout and layout.steps.first is not None and (column := table.find(spaces.clock.column)):
        return column
    others = {table.find(name) for name in spaces.column_names}
    if layout and layout.steps.numbered:
        others |= {name for name in table.names if plain(name) == plain(layout.roles["step"])}
    candidates = map(table.find, (spaces.clock.column, *STEP_NAMES))
    return next((name for name in candidates if name and name not in others), None)


def _numbers(table: Table, column: str, first: int) -> Array:
    values = Cells(table, column).numbers()
    odd = (values < first) | (values > 2**53) | (values != np.round(values))
    if odd.any():
        raise table.error(
            f"steps must be whole numbers that count from {first}, but row {table.rows[odd.argmax()]}, column "
            f"{column!r} is {values[odd][0]:g}. Correct it."
        )
    return values.astype(np.int64) - first


def _first_open_stage(table: Table, stages: list[str]) -> Array:
    steps = np.zeros(len(table.rows), np.int64)
    all_made = np.ones(len(table.rows), bool)
    for name in map(table.find, stages[:-1]):
        if name:
            all_made &= Cells(table, name, strict=None, never_blank=NO_ACTION).present
        else:
            all_made[:] = False
        steps[all_made] += 1
    return steps
