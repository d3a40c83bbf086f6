"""Sample weights, one an episode."""

import re
from contextlib import suppress

import numpy as np

from offline_linrl._util import Array, InputError
from offline_linrl.data._tables.cells.column import Cells
from offline_linrl.data._tables.episodes.order import Order
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.columns import Columns
from offline_linrl.data._tables.roles.names import words
from offline_linrl.data._tables.table import Table

_LIKE_WEIGHTS = re.compile(r"weight|wgh?t|^wt|wts?(_|\d|$)|^ipt?w$")
_OF_THINGS = re.compile(r"(^|_)(k?gs?|lbs?|oz|grams|pounds|tons|body|birth|net|gross|over)(_|$|weight)")


def read_weights(table: Table, columns: Columns, order: Order, are_transitions: bool, notes: Notes) -> Array | None:
    """Each row's sample weight, in the table's order. A guessed column that cannot hold them is left out."""
    name = columns.parts.get("weight")
    if name is None:
        _notice_weights(table, columns, order, notes)
        return None
    try:
        if are_transitions or columns.player or "second_action" in columns.parts:
            kind = "transitions" if are_transitions else "a game"
            raise table.error(f"sample weights are for one agent's whole episodes, but this log holds {kind}.")
        weights = _checked(table, name, order)
    except InputError as error:
        if "weight" not in columns.guessed:
            raise
        notes.alarm(f"Column {name!r} is named like sample weights, but is left out. {error}")
        return None
    if "weight" in columns.guessed:
        notes.assume(f"Column {name!r} is read as sample weights. If it is not, name it among the observations.")
    return weights


def _checked(table: Table, name: str, order: Order) -> Array:
    weights = Cells(table, name).numbers()
    if weights.min() < 0 or not weights.any():
        raise table.error(
            f"sample weights must be 0 or more, and not all 0, but row {table.rows[weights.argmin()]}, column {name!r} "
            f"is {weights.min():g}. Give the number of cases that each episode stands for."
        )
    changes = (np.diff(weights[order.rows]) != 0) & ~order.ends[:-1]
    if changes.any():
        first, second = order.rows[changes.argmax() + np.arange(2)]
        raise table.error(
            f"an episode must have one sample weight, but rows {table.rows[first]} and {table.rows[second]} have "
            f"{name} {weights[first]:g} and {weights[second]:g}. Name a column that is constant in each."
        )
    return weights


def _notice_weights(table: Table, columns: Columns, order: Order, notes: Notes) -> None:
    """A name such as `weight` may as well be a patient's, so only the user can tell."""
    for name in columns.unconfirmed:
        if not _LIKE_WEIGHTS.search(words(name)) or _OF_THINGS.search(words(name)):
            continue
        with suppress(InputError):
            if np.ptp(_checked(table, name, order)) > 0:
                use = "is read as an observation" if name in columns.observations else "is left out"
                notes.alarm(
                    f"Column {name!r} {use}. If it holds sample weights, name it with weight= (--weight), or the "
                    "policy and the verdict will be the sample's, and not the population's."
                )
