"""A table of new cases, as the states that an agent knows."""

from typing import Any, NamedTuple

import numpy as np

from offline_linrl._spaces import Labels, Spaces
from offline_linrl._spaces.codec import as_numbers
from offline_linrl._spaces.labels import Texts
from offline_linrl._spaces.reading import MISSING, NOT_YET
from offline_linrl._spaces.text import Utf8
from offline_linrl._util import Array, InputError, warn
from offline_linrl._util.text import plain
from offline_linrl.data._tables.cases.earlier import Past
from offline_linrl.data._tables.cells.column import Cells
from offline_linrl.data._tables.cells.nested import spread_out
from offline_linrl.data._tables.sources.files import Options, read_table
from offline_linrl.data._tables.table import Table, as_typed, listed

_STEPS = ("step", "timestep", "time_step", "t")


class Cases(NamedTuple):
    frame: Any  # The table as it was given.
    states: Array  # (n, width), with -1 for an unknown label.
    steps: Array | None  # From 0.
    masks: Array | None


def read_cases(source: Any, spaces: Spaces, log: dict[str, Any], step: int | None, options: Options) -> Cases:
    """`log` is what `read_log` recorded. Without a `step`, steps are named and numbered as they were there."""
    table = read_table(source, options)
    for warning in table.warnings:
        warn(f"{table.origin}: {warning}")
    history = spaces.history
    if history is None or all(map(table.find, history.meanings)):
        steps = _steps(table, spaces, log) if step is None else np.full(len(table.rows), step)
        if steps is None and log.get("history") and table.find(log["columns"].get("episode")):
            steps = Past.of(table, log, None, needed=False).steps  # The agent had no use for the history.
        states, filled = states_in(table, spaces, steps)
    else:
        past = Past.of(table, log, step)
        steps = past.steps
        states, filled = states_in(table, spaces.present, steps)
        states = np.hstack([states, past.summaries(table, history, spaces.present, states)])
    filled = {name: count for name, count in filled.items() if name not in spaces.meanings}
    if filled:
        warn(f"Empty cells were filled as in the log: {counts_of(filled)}.")
    frame = table.frame.map(as_typed) if table.separator else table.frame
    return Cases(
        frame,
        states,
        steps,
        spaces.legal(states, _masks(table, spaces, np.zeros(len(states), int) if steps is None else steps)),
    )


def counts_of(filled: dict[str, int]) -> str:
    return ", ".join(f"{count:,} in {name!r}" for name, count in list(filled.items())[:30]) + ", ..." * (
        len(filled) > 30
    )


def states_in(table: Table, spaces: Spaces, steps: Array | None) -> tuple[Array, dict[str, int]]:
    """The states, and how many cells of each column were filled."""
    codec, reading, names = spaces.codec, spaces.reading, spaces.column_names
    whole = {plain(name) for name in names}
    table = spread_out(table, lambda own: plain(own) in whole, text=False)
    table = spread_out(table, lambda own: any(name.startswith(f"{plain(own)}_") for name in whole - {plain(own)}), True)
    n, columns, filled = len(table.rows), {}, dict[str, int]()
    leaves = {
        name: (leaf.columns.start + i, leaf.space) for leaf in codec.leaves for i, name in enumerate(leaf.cell_names)
    }
    for name in names:
        needed = np.ones(n, bool) if not reading or steps is None else steps >= reading.known_from.get(name, 0)
        found = table.find(name) or table.find(name.replace("observation", "state", 1))
        if found is None and needed.any() and not table.sparse:
            raise table.error(
                f"the cases need the columns {listed(names)}, but {name!r} is not among {listed(table.names)}. Add or "
                "rename it."
            )
        if found is None:
            columns[name] = np.zeros(n)
            continue
        index, space = leaves[name]
        as_written = isinstance(space, Texts | Utf8) or name in spaces.dates
        words = as_written or (isinstance(space, Labels) and _has_words(space))
        cells = Cells(table, found, strict=None if reading else "Fill it in.", words=words)
        if as_written:
            columns[name] = np.where(cells.present, table.frame[found].to_numpy(object), np.array(None))
        elif isinstance(space, Labels):
            columns[name] = cells.padded(_labels(cells, space), None)
        else:
            columns[name] = _numbers(cells, spaces, index)
        filled |= {name: count} if (count := int((needed & ~cells.present).sum())) else {}
    columns = reading.complete_all(columns, steps) if reading else columns
    parts = [as_numbers(space, columns[name]) for name, (_, space) in leaves.items()]
    return np.column_stack(parts).astype(np.float64), filled


def _has_words(space: Labels) -> bool:
    return any(isinstance(label, str) and label not in (MISSING, NOT_YET) for label in space.labels)


def _numbers(cells: Cells, spaces: Spaces, index: int) -> Array:
    values, low, levels = cells.padded(cells.numbers(), np.nan), spaces.codec.low[index], spaces.codec.levels[index]
    odd = (values < low) | (values >= low + levels) | (values % 1 > 0)
    if levels and odd.any():
        raise cells.table.error(
            f"column {cells.names[0]!r} must hold whole numbers from {low} to {low + levels - 1}, but row "
            f"{cells.table.rows[odd.argmax()]} is {values[odd][0]:g}. Correct it."
        )
    return values


def _labels(cells: Cells, space: Labels) -> Array:
    """Text finds a label that is a number, and a number finds a label that is text."""
    own = {str(label): label for label in space.labels}

    def label(value: Any) -> Any:
        if value in space.position or str(value) in own:
            return value if value in space.position else own[str(value)]
        try:
            return float(value)
        except ValueError:
            return value

    distinct = cells.text if cells.native is None else cells.native.tolist()
    return np.asarray(np.array([label(value) for value in distinct], object)[cells.codes])


def _steps(table: Table, spaces: Spaces, log: dict[str, Any]) -> Array | None:
    stages = list(spaces.reading.stages) if spaces.reading else []
    first, used = log.get("first_step"), [table.find(name) for name in spaces.column_names]
    step = None if first is None or stages else table.find(log["columns"]["step"])
    step = step or next((name for name in map(table.find, _STEPS) if name and name not in used), None)
    if step is None and stages:  # The first decision that has not been made.
        found = [table.find(name) for name in stages[:-1]]
        made = [Cells(table, name, strict=None).present if name else np.zeros(len(table.rows), bool) for name in found]
        return np.asarray(np.cumprod(np.reshape(made, (-1, len(table.rows))), axis=0).sum(axis=0), np.int64)
    if step is None:
        return None
    values = Cells(table, step).numbers()
    odd = (values < (first or 0)) | (values > 2**53) | (values != np.round(values))
    if odd.any():
        raise table.error(
            f"steps must be whole numbers that count from {first or 0}, but row {table.rows[odd.argmax()]}, column "
            f"{step!r} is {values[odd][0]:g}. Correct it."
        )
    return values.astype(np.int64) - (first or 0)


def _masks(table: Table, spaces: Spaces, steps: Array) -> Array | None:
    reading = spaces.reading
    if reading is None or not (reading.stages or any(reading.allowed)):
        return None
    names = [name for own in reading.allowed if own for name in own.columns]
    columns = {name: table.frame[found] for name in names if (found := table.find(name))}
    if absent := [name for name in names if name not in columns]:
        warn(
            f"The log said which actions were allowed, but the cases lack {listed(absent)}. Every action may be "
            "advised."
        )
        return None
    try:
        masks = np.asarray(spaces.masks_of(columns, steps))
    except InputError as error:
        raise table.error(f"{error}, in {listed(names)}. Correct it.") from None
    if (stuck := ~spaces.allowed(masks).any(axis=1)).any():
        raise table.error(
            f"a case must allow an action that the agent knows, but row {table.rows[stuck.argmax()]} of "
            f"{listed(names)} allows none. Correct or remove it."
        )
    return masks
