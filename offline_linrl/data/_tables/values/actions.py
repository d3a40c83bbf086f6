"""A log's actions: those that were taken, and those that were allowed."""

import re
import shlex
from collections.abc import Sequence
from contextlib import suppress
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space

from offline_linrl._spaces import Actions, Labels
from offline_linrl._spaces.allowed import Allowed, as_flag, items_in, spelled
from offline_linrl._spaces.notation import Notation
from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import show
from offline_linrl._util.text import plain
from offline_linrl.data._guessing import guess_actions, spanned
from offline_linrl.data._tables.cells.column import NO_ACTION, Cells
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.columns import Columns
from offline_linrl.data._tables.roles.masks import MaskColumns
from offline_linrl.data._tables.roles.names import key
from offline_linrl.data._tables.roles.request import Request
from offline_linrl.data._tables.table import Table, listed

DROP = 'Fill it in, or leave such episodes out with missing="drop" (--missing drop).'


class Taken(NamedTuple):
    """The actions that were taken, in the table's order."""

    actions: list[Array]  # Each player's; or one (rows, k) array of amounts.
    present: Array  # Flags of the rows that have them all.
    notations: dict[str, Notation]


class Side(NamedTuple):
    """One player's actions. The (rows, A) masks are in the table's order."""

    space: Space[Any]
    allowed: Allowed | None = None
    masks: Array | None = None
    next_masks: Array | None = None


def read_actions(table: Table, columns: Columns, request: Request, notes: Notes) -> Taken:
    names = columns.amounts or [columns.parts[part] for part in ("action", "second_action") if part in columns.parts]
    actions = []
    present = np.ones(len(table.rows), bool)
    notations = {}
    for side, name in enumerate(names):
        are_labels = name in columns.categorical
        never_blank = () if columns.amounts else NO_ACTION
        cells = Cells(table, name, strict=None, blanks=() if are_labels else None, never_blank=never_blank)
        if not cells.present.any() or (request.missing != "drop" and not cells.present.all()):
            raise cells.missing(DROP + ' If no action was taken, write a label such as "none".')
        if columns.amounts:
            values = cells.numbers()
            notations[name] = cells.notation_of_numbers
        else:
            values = cells.labels() if are_labels else cells.actions()
        if (earlier := request.earlier_actions(side)) is not None:
            values = _spelled_like(values, earlier)
        actions.append(cells.padded(values, values[0]))
        present &= cells.present
    if columns.amounts:
        return Taken([np.column_stack(actions)], present, notations)
    if len(actions) == 2:
        _announce_game(columns, request, notes)
    return Taken(actions, present, notations)


def _announce_game(columns: Columns, request: Request, notes: Notes) -> None:
    first, second = columns.parts["action"], columns.parts["second_action"]
    note = (
        f"This is read as a zero-sum game: {first!r} seeks the best {columns.outcome!r}, and an opponent who chooses "
        f"{second!r} at the same time seeks the worst. If both are your own decisions, one after the other, give "
        f"stages= (--stages {shlex.quote(first)}=COLUMNS --stages {shlex.quote(second)}=COLUMNS)."
    )
    if request.horizon == 1 or "step" not in columns.parts:
        notes.alarm(note)
    else:
        notes.add(note)


def _spelled_like(actions: Array, earlier: Space[Any]) -> Array:
    """The actions, with an earlier log's label wherever one is meant."""
    known = Actions(earlier)
    listed_actions = actions.tolist()
    places = {action: known.find_spelled(action) for action in set(listed_actions)}
    labels = {action: known.labels[place] if place >= 0 else action for action, place in places.items()}
    return _as_array([labels[action] for action in listed_actions])


def _as_array(labels: list[Any]) -> Array:
    return np.array(labels, object if any(isinstance(label, str) for label in labels) else None)


def sides_of(table: Table, logged: list[Array], columns: Columns, request: Request) -> list[Side]:
    if columns.amounts:
        return [Side(spanned(logged[0]))]
    return [
        _side(table, actions, columns.masks[side], request.earlier_actions(side)) for side, actions in enumerate(logged)
    ]


def _side(table: Table, logged: Array, mask_columns: MaskColumns, earlier: Space[Any] | None) -> Side:
    """`logged` are the actions taken. One that was only allowed, or is an `earlier` log's, is an action too."""
    if earlier is not None:
        logged = _as_array([*set(logged.tolist()), *Actions(earlier).labels])
    columns, following = mask_columns
    if not columns:
        return Side(_space(logged))
    labels = Actions(_space(logged)).labels
    codes, distinct = _distinct(table, columns)
    allowed = Allowed(tuple(columns), _flagged_labels(table, columns, [cells[0] for cells in distinct], labels))
    known = [spelled(label) for label in labels]

    def named(codes: Array, distinct: list[Any]) -> list[Any]:
        by_row = []
        for i, cells in enumerate(distinct):
            try:
                by_row.append(allowed.named(cells, known))
            except InputError as error:
                row = table.rows[int((codes == i).argmax())]
                raise table.error(f"{error}, in row {row} of {listed(columns)}. Correct it.") from None
        return by_row

    new = sorted({label for offered in named(codes, distinct) for label in offered or ()} - set(known))
    numbers = not any(isinstance(label, str) for label in labels)
    labels = [*labels, *(int(label) if numbers and re.fullmatch(r"-?\d{1,15}", label) else label for label in new)]
    space = _space(_as_array(labels))
    every = [spelled(label) for label in Actions(space).labels]

    def masks(codes: Array, distinct: list[Any]) -> Array:
        distinct_masks = [np.isin(every, every if offered is None else offered) for offered in named(codes, distinct)]
        return np.array(distinct_masks)[codes]

    later = masks(*_distinct(table, following)) if len(following) == len(columns) else None
    return Side(space, allowed, masks(codes, distinct), later)


def _space(actions: Array) -> Space[Any]:
    return Labels.found_in(actions) if actions.dtype == object else guess_actions(actions)


def _distinct(table: Table, columns: list[str]) -> tuple[Array, list[Any]]:
    """Each row's place among the distinct rows of these columns."""
    import pandas as pd

    frame = table.frame[columns]
    try:
        codes = frame.groupby(columns, sort=False, dropna=False).ngroup().to_numpy()
    except TypeError:  # Lists.
        codes = pd.factorize(np.array([repr(items_in(cell)) for cell in frame.iloc[:, 0]], object))[0]
    return codes, frame.iloc[np.unique(codes, return_index=True)[1]].to_numpy(object).tolist()


def _labels_in_names(table: Table, columns: list[str], labels: Sequence[Any]) -> tuple[Any, ...] | None:
    """The action that each column of flags is named after; None if the columns are only numbered."""
    alike = takewhile(lambda letters: len(set(letters)) == 1, zip(*columns, strict=False))
    prefix = re.sub(r"[^\W_]*$", "", "".join(letters[0] for letters in alike))
    ends = [name.removeprefix(prefix) for name in columns]
    by_key = {key(spelled(label)): label for label in labels}
    if by_key.keys() <= set(map(key, ends)):
        return tuple(by_key.get(key(end), end) for end in ends)
    mentions = [[label for label in labels if plain(label) in plain(name).split("_")] for name in columns]
    sole_mentions = tuple(mentioned[0] for mentioned in mentions if len(mentioned) == 1)
    if len(sole_mentions) == len(columns) and len(set(sole_mentions)) == len(labels):
        return sole_mentions
    if not all(map(str.isdecimal, ends)):
        raise table.error(
            f"each column of allowed actions must be named after its action, such as allowed_{labels[0]}, but they "
            f"are {listed(columns)} and the actions are {show(labels)}. Rename them."
        )
    return None


def _count_flags(column: str, cells: list[Any]) -> int | None:
    """How many flags each cell holds, as [1, 0, 1] or 101 does; None if the cells list actions."""
    lists = [items for items in map(items_in, cells) if items is not None]
    is_named_mask = "mask" in plain(column)
    if is_named_mask and all(len(items) == 1 and re.fullmatch(r"[01]{2,}", items[0]) for items in lists):
        lists = [list(items[0]) for items in lists]
    with suppress(InputError):  # An item is no flag.
        repeats = any(len({as_flag(item) for item in items}) < len(items) for items in lists)
        if len(set(map(len, lists))) == 1 and (repeats or is_named_mask):
            return len(lists[0])
    return None


def _flagged_labels(table: Table, columns: list[str], cells: list[Any], labels: Sequence[Any]) -> tuple[Any, ...]:
    """The action that each flag stands for; none if the cells list actions."""
    if len(columns) > 1:
        if (by_name := _labels_in_names(table, columns, labels)) is not None:
            return by_name
        count = len(columns)
    else:
        flags_a_cell = _count_flags(columns[0], cells)
        if flags_a_cell is None:
            return ()
        count = flags_a_cell
    if all(isinstance(label, int) and 0 <= label < count for label in labels):
        return tuple(range(count))
    if count != len(labels) or any(isinstance(label, str) for label in labels):
        raise table.error(
            f"flags by position need actions that are numbered, but {listed(columns)} holds {count} flags and the "
            f"actions are {show(labels)}. List the allowed actions by name, as in a|b."
        )
    return tuple(labels)
