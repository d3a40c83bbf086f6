"""The columns that `recommend` added to a table, which has since become a log."""

import re

from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.table import Table

ADVISED, PROPENSITY = "recommended_action", "propensity"
_OF_AN_ACTION = re.compile(r"(value|cost|probability)_.+")


def drawn_actions(table: Table) -> str | None:
    """The column of an exploring agent's advice, which its propensities belong to."""
    return table.find(ADVISED) if table.find(PROPENSITY) else None


def advice_columns(table: Table) -> set[str]:
    """The columns that `recommend` added. Each action's values stand just before `support` and `covered`."""
    names = table.names
    drawn = drawn_actions(table)
    added = {drawn} if drawn else set()
    if "support" not in names or "covered" not in names:
        return added
    added |= {"support", "covered", ADVISED}
    for name in reversed(names[: names.index("support")]):
        if not _OF_AN_ACTION.fullmatch(name):
            break
        added.add(name)
    return added | {f"{name}_given" for name in (*added, PROPENSITY)}


def without_stale_propensities(table: Table, parts: dict[str, str], notes: Notes) -> dict[str, str]:
    """The parts without the advice's propensities, if other actions were taken in place of the advice."""
    drawn = drawn_actions(table)
    action = parts["action"]
    if drawn is None or parts.get("behavior_probability") != table.find(PROPENSITY):
        return parts
    if drawn == action:
        return parts
    differing = int((table.frame[drawn].astype(str) != table.frame[action].astype(str)).sum())
    if not differing:
        return parts
    notes.alarm(
        f"In {differing:,} rows {action!r} is not {drawn!r}, to which {PROPENSITY!r} belongs, so that is ignored. If "
        f"the advice was followed, name it with action= (--action {ADVISED})."
    )
    return {part: name for part, name in parts.items() if part != "behavior_probability"}
