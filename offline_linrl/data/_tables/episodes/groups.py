"""Episodes that are not independent of each other."""

import hashlib

import numpy as np

from offline_linrl._util import Array
from offline_linrl._util.checks import show
from offline_linrl.data._tables.cells.column import Cells
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.columns import Columns
from offline_linrl.data._tables.table import Table


def read_groups(table: Table, name: str | None, kept: Array, ends: Array) -> Array | None:
    """A hash of each episode's group, which is the same in every log."""
    if name is None:
        return None
    labels, position = np.unique(Cells(table, name, blanks=()).labels().astype(str)[kept], return_inverse=True)
    changes = (np.diff(position) != 0) & ~ends[:-1]
    if changes.any():
        row = int(changes.argmax())
        raise table.error(
            f"an episode must lie in one group, but rows {table.rows[kept[row]]} and {table.rows[kept[row + 1]]} have "
            f"{name} {show(labels[position[row]])} and {show(labels[position[row + 1]])}. Name a column that is "
            "constant in each."
        )
    hashes = [int.from_bytes(hashlib.blake2b(label.encode(), digest_size=8).digest()) for label in labels.tolist()]
    return np.array(hashes, np.uint64)[position[ends]]


def notice_groups(table: Table, columns: Columns, actions: Array, notes: Notes) -> None:
    """A column that is no observation, yet fixes the action, shows that whole groups were assigned together."""
    for name in columns.unused:
        try:
            codes, values = table.frame[name].factorize()
        except TypeError:  # Lists.
            continue
        example = np.zeros(len(values) + 1, np.intp)
        example[codes] = np.arange(len(codes))
        if (
            len(set(actions[example].tolist())) < len(values) <= len(codes) / 5
            and (actions[example[codes]] == actions).all()
        ):
            notes.alarm(
                f"All rows with the same {name!r} have the same action. If those were assigned together, a verdict is "
                f"too sure of itself without group= (--group {name}).",
            )
