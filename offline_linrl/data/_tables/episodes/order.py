"""Where a log's episodes begin and end, and the order of their rows."""

import re
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._util import Array
from offline_linrl._util.checks import show
from offline_linrl._util.text import plain
from offline_linrl.data._tables.cells.column import Cells
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.columns import Columns
from offline_linrl.data._tables.roles.names import NAMES, among, is_inverted
from offline_linrl.data._tables.table import Table


class Order(NamedTuple):
    rows: Array  # Positions in the table, in episode order.
    ends: Array  # Flags, in that order, of the rows that end an episode.
    first_step: int | None = None  # The number that the table gives a first step.
    late_starts: int = 0  # The episodes that start after it.

    @property
    def firsts(self) -> Array:
        return np.roll(self.ends, 1)

    @property
    def episodes(self) -> Array:
        return np.asarray(np.cumsum(self.firsts) - 1)

    def without(self, flagged: Array) -> "Order":
        """Without the episodes that have one of these rows of the table."""
        kept = ~np.isin(self.episodes, self.episodes[flagged[self.rows]])
        return self._replace(rows=self.rows[kept], ends=self.ends[kept])


def with_flag_as_episode(table: Table, columns: Columns, notes: Notes) -> Columns:
    """A flag that is given as the episode marks where episodes start or end. It is not the id of one of two."""
    name = columns.parts.get("episode")
    if name is None:
        return columns
    part = next((own for own in ("start", "terminated", "truncated") if among(name, NAMES[own])), None)
    values = {str(value).strip().lower() for value in table.frame[name][:1000].tolist()}
    if (
        part is None
        and values <= {"true", "false", "0", "1"}
        and re.search(r"start|first|begin|new|reset", plain(name))
    ):
        part = "start"
    if part is None:
        if values <= {"true", "false"}:
            raise table.error(
                f"the episode column must hold ids, but {name!r} holds flags. Give it as start= (--start) if it marks "
                "first rows, or as terminated= (--terminated) if it marks last ones."
            )
        return columns
    notes.add(
        f"Column {name!r} holds flags, not ids. It marks each episode's {'first' if part == 'start' else 'last'} row."
    )
    return columns._replace(
        parts={own: column for own, column in columns.parts.items() if own != "episode"} | {part: name}
    )


def read_flags(table: Table, parts: dict[str, str]) -> tuple[Array, Array, Array]:
    """Whether each row terminates, is truncated, and starts an episode."""
    stops, cuts, starts = (
        Cells(table, parts[part]).flags() ^ is_inverted(parts[part])
        if part in parts
        else np.zeros(len(table.rows), bool)
        for part in ("terminated", "truncated", "start")
    )
    if "done" in plain(parts.get("terminated", "")):  # Gym's "done" is set at a time limit too.
        stops = stops & ~cuts
    return stops, cuts, starts


def cut_without_ids(table: Table, parts: dict[str, str], flagged: Array, starts: Array) -> Array:
    """For all rows but the last: whether a flag, or a step that falls back, shows that an episode ends there."""
    ends: Array = flagged[:-1] | starts[1:]
    if "step" in parts:
        moments = Cells(table, parts["step"]).moments()[0]
        ends |= moments[1:] < moments[:-1]
    return ends


def arrange(
    table: Table, parts: dict[str, str], flagged: Array, starts: Array, horizon: int | None, notes: Notes
) -> Order:
    first_step, late = None, 0
    moments, counted = Cells(table, parts["step"]).moments() if "step" in parts else (None, False)
    if "episode" in parts:
        episodes = Cells(table, parts["episode"]).ranks()
    elif horizon == 1:
        episodes = np.arange(len(table.rows))
    else:
        episodes = np.cumsum(np.append(False, cut_without_ids(table, parts, flagged, starts)))
        if "start" not in parts:
            notes.assume("With no episode column, an episode ends at an end flag or where the step falls back.")
    order = np.argsort(episodes, kind="stable") if moments is None else np.lexsort((moments, episodes))
    ends = np.append(np.diff(episodes[order]) != 0, True)

    def refuse(bad: Array, rule: str, remedy: str) -> None:
        if bad.any():
            pair = order[bad.argmax() :][:2]
            found = " and ".join(
                f"{parts[part]} " + ", ".join(dict.fromkeys(map(_shown, table.frame[parts[part]].iloc[pair])))
                for part in ("episode", "step")
                if part in parts
            )
            first, second = table.rows[pair]
            raise table.error(f"{rule}, but rows {first} and {second} have {found}. {remedy}")

    if moments is None:
        notes.add(*["With no step column, each episode's rows are taken in the table's order."] * (not ends.all()))
    else:
        gaps, inside = np.diff(moments[order]), ~ends[:-1]
        remedy = (
            "Remove or renumber one." if "episode" in parts else "Name the episode column with episode= (--episode)."
        )
        refuse(inside & (gaps == 0), "a step may not be repeated in an episode", remedy)
        if counted and plain(parts["step"]) not in ("time", "timestamp", "date", "datetime"):
            remedy = "Add the missing rows, or name the column timestamp if it tells the time."
            refuse(inside & (gaps > 1), "an episode's step numbers may have no gap", remedy)
            firsts = moments[order][np.roll(ends, 1)]
            first_step = int(firsts.min())
            if late := int((firsts > firsts.min()).sum()):
                note = f"Episodes that start after step {firsts.min():g}: {late:,}. Each is counted from its first row."
                notes.assume(note)
    refuse(
        flagged[order] & ~ends,
        "no row may follow an end flag in its episode",
        "Clear the flag on the first, or give the later rows their own episode.",
    )
    return Order(order, ends, first_step, late)


def _shown(value: Any) -> str:
    return show(value) if isinstance(value, str) else str(value)


def horizon_of(table: Table, order: Order, declared: int | None) -> int:
    last = np.flatnonzero(order.ends)
    lengths = np.diff(last, prepend=-1)
    if declared is not None and lengths.max() > declared:
        raise table.error(
            f"no episode may be longer than the horizon, {declared}, but the one that ends in row "
            f"{table.rows[order.rows[last[lengths.argmax()]]]} has {lengths.max()} steps. Raise horizon."
        )
    return declared or int(lengths.max())


def terminations(columns: Columns, ends: Array, stops: Array, cuts: Array, rule: str | None, notes: Notes) -> Array:
    unflagged = ends & ~stops & ~cuts
    told = "terminated" in columns.parts
    chosen = rule or ("truncated" if told or columns.following else "terminated")
    if unflagged.any() and not (ends.all() and chosen == "terminated"):  # One-step episodes need no rule.
        note = f"Episodes whose last row has no end flag: {unflagged.sum():,}. They are read as {chosen}."
        other = "truncated" if chosen == "terminated" else "terminated"
        if rule or told:
            notes.add(note)
        else:
            notes.assume(f'{note} For the other rule, set last_row="{other}" (--last-row {other}).')
    return stops | unflagged if chosen == "terminated" else stops


def is_period(table: Table, columns: Columns, horizon: int | None) -> bool:
    """If every episode is one row, a column that was guessed to count steps says instead when the case arose."""
    parts = columns.parts
    single = horizon == 1 or (horizon is None and "episode" in parts and table.frame[parts["episode"]].is_unique)
    if not single or "step" not in columns.guessed:
        return False
    moments, counted = Cells(table, parts["step"]).moments()
    return counted and 1 < len(np.unique(moments)) < len(moments)
