"""The columns that a caller names."""

import shlex
from collections.abc import Iterable
from typing import Any

from offline_linrl._util import InputError
from offline_linrl._util.checks import show
from offline_linrl.data._tables.table import Table, listed, negated


class NoColumnError(InputError):
    """Some columns that were named, the `absent` ones, are not there."""

    absent: frozenset[str] = frozenset()


def names_in(table: Table, argument: str, names: Any) -> list[Any]:
    """The names in a list, or in text with commas between them."""
    if isinstance(names, str):
        return [names] if table.find_all(names) else names.split(",")
    if not isinstance(names, Iterable | None):
        raise InputError(f"{argument} must be a list of column names, but is {show(names)}.")
    if names is None:
        return []
    return [name for entry in names for name in names_in(table, argument, str(entry))]


def require(table: Table, names: Iterable[Any]) -> None:
    absent = [str(name) for name in names if not table.find_all(name)]
    for name in filter(negated, absent):
        if column := table.find(name.strip()[1:]):
            raise table.error(
                f"there is no column {name!r}, and a sign cannot be part of a name. To minimise {column!r}, give it as "
                f"cost= (--cost {shlex.quote(column)}) in place of the reward."
            )
    if absent:
        error = NoColumnError(
            f"{table.origin}: there is no column {' or '.join(map(repr, absent))}. The columns are "
            f"{listed(table.names)}."
        )
        error.absent = frozenset(absent)
        raise error


def several(table: Table, argument: str, names: Any) -> list[str]:
    """The table's columns for the names in an argument. A list or a map gives all its entries."""
    wanted = names_in(table, argument, names)
    require(table, wanted)
    columns = [column for name in wanted for column in table.find_all(name)]
    if len(set(columns)) < len(columns):
        raise InputError(f"{argument} must name each column once, but is {show(columns)}.")
    return columns


def one(table: Table, part: str, name: Any) -> str:
    columns = table.find_all(name)
    if len(columns) > 1:
        raise table.error(
            f"the {part} needs one number or word a row, but {name!r} holds {len(columns)}. Name one of "
            f"{listed(columns)}."
        )
    return columns[0]
