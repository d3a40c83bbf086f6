"""A table of new cases, as the states that an agent knows."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._spaces import Labels, Reading, Spaces
from offline_linrl._spaces.cells import are_empty, is_empty
from offline_linrl._spaces.codec import as_numbers
from offline_linrl._spaces.notation import BLANKS
from offline_linrl._spaces.text import Utf8
from offline_linrl._util import Array, InputError, warn
from offline_linrl._util.checks import show
from offline_linrl._util.text import plain
from offline_linrl.data._tables.cases.earlier import Past
from offline_linrl.data._tables.cases.steps import steps_in
from offline_linrl.data._tables.cells.column import Cells
from offline_linrl.data._tables.cells.nested import spread_out
from offline_linrl.data._tables.roles.request import usual_options
from offline_linrl.data._tables.sources.files import Options, read_table
from offline_linrl.data._tables.table import Table, as_typed, listed


class Cases(NamedTuple):
    frame: Any  # The table as it was given.
    states: Array  # (n, width). A case that is not `known` has some valid state in place of its own.
    known: Array  # Flags of the cases whose categories the log had.
    steps: Array | None  # From 0.
    masks: Array | None


class TableStates(NamedTuple):
    states: Array  # (n, width), with -1 for an unknown label.
    columns: dict[str, Array]  # What the cells say, before the empty ones are filled.
    filled: dict[str, int]  # How many cells of each column were.


def read_cases(source: Any, spaces: Spaces, step: int | None, options: Options, counting: bool = True) -> Cases:
    """Read new cases as the log of these spaces was read.

    Without a `step`, their steps are read too. With `counting`, an episode's earlier rows may tell those.
    """
    options = options._replace(usual=usual_options(spaces.reading), case_columns=tuple(spaces.present.column_names))
    table = read_table(source, options).written_like(spaces.reading)
    for warning in table.warnings:
        warn(f"{table.origin}: {warning}")
    history = spaces.history
    if history is None or all(map(table.find, history.meanings)):
        steps = steps_in(table, spaces, counting) if step is None else np.full(len(table.rows), step)
        states, columns, filled = states_in(table, spaces, steps)
    else:
        past = Past.for_history(table, spaces.reading, step)
        steps = past.steps
        states, columns, filled = states_in(table, spaces.present, steps)
        states = np.hstack([states, past.summaries(table, history, spaces.present, states)])
    meanings = spaces.meanings
    if filled := {name: count for name, count in filled.items() if name not in meanings}:
        warn(f"Empty cells were filled as in the log: {counts_of(filled)}.")
    known = _known(table, spaces, states, columns)
    states = np.where(known[:, None], states, spaces.codec.low)
    spaces.codec.check(states, "The cases")
    masks = _masks(table, spaces, np.zeros(len(states), int) if steps is None else steps)
    frame = table.frame.map(as_typed) if table.separator else table.frame
    return Cases(frame, states, known, steps, spaces.legal(states, masks))


def counts_of(filled: Mapping[str, int]) -> str:
    shown = [f"{count:,} in {name!r}" for name, count in list(filled.items())[:30]]
    return ", ".join(shown if len(filled) <= 30 else [*shown, "..."])


def states_in(table: Table, spaces: Spaces, steps: Array | None) -> TableStates:
    """The state in each row of a table, with its empty cells filled as in the agent's log."""
    codec, reading = spaces.codec, spaces.reading
    names = spaces.column_names
    table = _spread_like(table, names)
    n = len(table.rows)
    columns = {}
    filled = {}
    leaves = {
        name: (leaf.columns.start + i, leaf.space) for leaf in codec.leaves for i, name in enumerate(leaf.cell_names)
    }
    for name in names:
        needed = np.ones(n, bool) if not reading or steps is None else steps >= reading.known_from.get(name, 0)
        column = table.find(name) or table.find(name.replace("observation", "state", 1))
        if column is None and needed.any() and not table.sparse:
            raise table.error(
                f"the cases need the columns {listed(names)}, but {name!r} is not among {listed(table.names)}. Add or "
                "rename it."
            )
        if column is None:
            columns[name] = np.zeros(n)
        elif reading:
            columns[name] = _as_logged(table, column, reading, name)
        else:
            columns[name] = _as_observed(table, column, spaces, *leaves[name])
        if count := int(np.count_nonzero(needed & are_empty(columns[name]))):
            filled[name] = count
    complete = reading.complete_all(columns, steps) if reading else columns
    parts = [as_numbers(space, complete[name]) for name, (_, space) in leaves.items()]
    return TableStates(np.column_stack(parts).astype(np.float64), columns, filled)


def _spread_like(table: Table, names: list[str]) -> Table:
    """The table with those lists and maps spread out whose entries are among these columns."""
    whole = {plain(name) for name in names}
    stems = {name[:end] for name in whole for end, letter in enumerate(name) if letter == "_"}
    table = spread_out(table, lambda column: plain(column) in whole, text=False)
    return spread_out(table, lambda column: plain(column) in stems, text=True)


def _as_logged(table: Table, column: str, reading: Reading, name: str) -> Array:
    """The values in a table's `column`, by the reading of the log's column `name`."""
    if not (reading.holds_words(name) or name in reading.encoders):
        cells = Cells(table, column, strict=None, blanks=BLANKS)
        return cells.padded(cells.numbers(), np.nan)
    cells_as_given = table.frame[column].map(as_typed) if table.separator else table.frame[column]
    return reading.values(name, cells_as_given.to_numpy(object))


def _as_observed(table: Table, column: str, spaces: Spaces, place: int, space: Any) -> Array:
    """The values in a column, for an agent that learned from no table, and so has nothing to fill a gap with."""
    if isinstance(space, Utf8):
        Cells(table, column, blanks=())  # Refuses an empty cell.
        return np.asarray(table.frame[column].to_numpy(object))
    if isinstance(space, Labels):
        cells = Cells(table, column, blanks=space.spellings.blanks)
        distinct = cells.distinct
        labels = [space.spellings.find(cell) for cell in distinct]
        labels_or_cells = [cell if is_empty(label) else label for cell, label in zip(distinct, labels, strict=True)]
        return np.array(labels_or_cells, object)[cells.codes]
    values = Cells(table, column).numbers()
    low, levels = spaces.codec.low[place], spaces.codec.levels[place]
    odd = (values < low) | (values >= low + levels) | (values % 1 > 0)
    if levels and odd.any():
        raise table.error(
            f"column {column!r} must hold whole numbers from {low} to {low + levels - 1}, but row "
            f"{table.rows[odd.argmax()]} is {values[odd][0]:g}. Correct it."
        )
    return values


def _known(table: Table, spaces: Spaces, states: Array, columns: Mapping[str, Array]) -> Array:
    """Flags of the cases whose categories the log had, with a warning of the others. Ignored columns do not count."""
    known = np.ones(len(states), bool)
    strict = set(spaces.codec.strict.tolist())
    for leaf in spaces.codec.leaves:
        if not (isinstance(leaf.space, Labels) and leaf.columns.start in strict):
            continue
        unknown = states[:, leaf.columns.start] < 0
        known &= ~unknown
        if unknown.any() and leaf.name in columns:
            row = int(unknown.argmax())
            warn(
                f"Cases that get no advice, since the log never had their {leaf.name!r}: {unknown.sum():,}. Row "
                f"{table.rows[row]} has {show(columns[leaf.name][row])}, and the log {show(list(leaf.space.labels))}."
            )
    return known


def _masks(table: Table, spaces: Spaces, steps: Array) -> Array | None:
    reading = spaces.reading
    if reading is None or not (reading.stages or any(reading.allowed)):
        return None
    by_player = [allowed for allowed in reading.allowed if allowed]
    names = [name for allowed in by_player for name in allowed.columns]
    columns = {name: table.frame[column] for name in names if (column := table.find(name))}
    if lacking := [name for allowed in by_player if not allowed.is_among(columns) for name in allowed.columns]:
        warn(
            f"The log said which actions were allowed, but the cases lack {listed(lacking)}. Every action may be "
            "advised."
        )
    if names and not columns:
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
