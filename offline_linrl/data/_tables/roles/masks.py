"""The columns that say which actions were allowed."""

from typing import Any, NamedTuple

from offline_linrl._spaces.allowed import spelled
from offline_linrl._spaces.cells import is_empty
from offline_linrl._util.text import plain
from offline_linrl.data._tables.roles.names import ALLOWED, NAMES, key, named_like
from offline_linrl.data._tables.roles.naming import several
from offline_linrl.data._tables.table import Table


class MaskColumns(NamedTuple):
    """One player's: for a row's own decision, and for the one after it."""

    present: list[str]
    following: list[str]


NO_MASKS = MaskColumns([], []), MaskColumns([], [])


def mask_columns(table: Table, given: Any, action: Any) -> tuple[MaskColumns, MaskColumns]:
    """The columns of allowed actions: the first player's and the second's."""
    first = several(table, "allowed", given) or named_like(table, ALLOWED)[:1]
    spread_masks = (entries for root, entries in table.spread.items() if key(root) in ("actionmask", "actionmasks"))
    first = first or next(spread_masks, [])
    taken = table.find(action) if action else next(iter(named_like(table, NAMES["action"])), None)
    if not first and taken:
        first = _flags_named(table, "allowed_", taken) or _flags_named(table, "action_mask_", taken)
    second = named_like(table, "second_allowed_actions")[:1]
    return MaskColumns(first, _following(table, first)), MaskColumns(second, _following(table, second))


def _flags_named(table: Table, prefix: str, taken: str) -> list[str]:
    """The columns with this prefix, if there is one for each logged action."""
    flags = {plain(name).removeprefix(prefix): name for name in table.names if plain(name).startswith(prefix)}
    logged = (plain(spelled(cell)) for cell in table.frame[taken][:2000].tolist() if not is_empty(cell))
    return list(flags.values()) if len(flags) > 1 and flags.keys() >= set(logged) else []


def _following(table: Table, names: list[str]) -> list[str]:
    candidates = [
        table.find(f"next_{name}") or table.find(name.replace("possible_", "possible_next_")) for name in names
    ]
    return [following for following, name in zip(candidates, names, strict=True) if following and following != name]
