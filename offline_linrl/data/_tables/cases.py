"""A table of new cases, as the states that an agent knows."""

from typing import Any

import numpy as np

from offline_linrl._spaces import Codec, Labels
from offline_linrl._util import Array
from offline_linrl.data._tables.cells import Cells
from offline_linrl.data._tables.files import as_typed, listed, read_table

_STEPS = ("step", "timestep", "time_step", "t")


def read_cases(source: Any, codec: Codec, log: dict[str, Any]) -> tuple[Any, Array, Array | None]:
    """The table, its (n, width) states with -1 for an unknown label, and its (n,) steps if it has them.

    `log` is what `read_log` recorded. Steps are named and numbered as they were there, and returned from 0.
    """
    table = read_table(source)
    states = np.empty((len(table.frame), codec.width))
    names, used = codec.names, []
    for leaf in codec.leaves:
        for i in range(leaf.columns.start, leaf.columns.stop):
            name = table.find(names[i]) or table.find(names[i].replace("observation", "state", 1))
            if name is None:
                raise table.error(
                    f"the cases need the columns {listed(names)}, but {names[i]!r} is not among "
                    f"{listed(table.names)}. Add or rename it."
                )
            used.append(name)
            cells = Cells(table, name)
            if isinstance(leaf.space, Labels):
                states[:, i] = _positions(cells, leaf.space)
                continue
            states[:, i] = values = cells.numbers()
            low, high = codec.low[i], codec.low[i] + codec.levels[i] - 1
            odd = (values < low) | (values > high) | (values != np.round(values))
            if codec.levels[i] and odd.any():
                raise table.error(
                    f"column {name!r} must hold whole numbers from {low} to {high}, but row "
                    f"{table.rows[odd.argmax()]} is {values[odd][0]:g}. Correct it."
                )
    first = log.get("first_step")
    step = None if first is None else table.find(log["columns"]["step"])
    step = step or next((name for name in map(table.find, _STEPS) if name and name not in used), None)
    steps = None
    if step is not None:
        values = Cells(table, step).numbers()
        odd = (values < (first or 0)) | (values > 2**53) | (values != np.round(values))
        if odd.any():
            raise table.error(
                f"steps must be whole numbers that count from {first or 0}, but row {table.rows[odd.argmax()]}, column "
                f"{step!r} is {values[odd][0]:g}. Correct it."
            )
        steps = values.astype(np.int64) - (first or 0)
    return table.frame.map(as_typed) if table.separator else table.frame, states, steps


def _positions(cells: Cells, space: Labels) -> Array:
    """Text finds a label that is a number, and a number finds a label that is text."""
    spelled = {str(label): index for label, index in space.position.items()}

    def position(value: Any) -> int:
        found = space.position.get(value, spelled.get(str(value), -1))
        if found < 0 and isinstance(value, str):
            try:
                return space.position.get(float(value), -1)
            except ValueError:
                return -1
        return found

    distinct = cells.text if cells.native is None else cells.native.tolist()
    return np.asarray(np.array([position(value) for value in distinct])[cells.codes])
