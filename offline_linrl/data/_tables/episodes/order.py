"""Where a log's episodes begin and end, and the order of their rows."""

from typing import Any, NamedTuple

import numpy as np

from offline_linrl._spaces.layout import IRREGULAR, Steps
from offline_linrl._util import Array
from offline_linrl._util.checks import show
from offline_linrl._util.text import plain
from offline_linrl.data._neighbours.flags import REPEATED, reconciled, seem_repeated
from offline_linrl.data._tables.cells.column import Cells
from offline_linrl.data._tables.cells.moments import Moments, moments_in
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.columns import Columns
from offline_linrl.data._tables.roles.names import is_inverted
from offline_linrl.data._tables.table import Table

_CLOCKS = "time", "timestamp", "date", "datetime"  # Such a column counts no steps, whatever it holds.
_RARE_GAPS = (
    "Most steps have none, so decisions may be missing, or the numbers may start again, as weeks do each year. Add the "
    "rows, or name a column of dates as the step."
)


class Order(NamedTuple):
    rows: Array  # Positions in the table, in episode order.
    ends: Array  # Flags, in that order, of the rows that end an episode.
    steps: Steps = Steps()  # What the step column holds.

    @classmethod
    def of_single_rows(cls, count: int) -> "Order":
        """The order in which each row is an episode."""
        return cls(np.arange(count), np.ones(count, bool))

    @property
    def firsts(self) -> Array:
        return np.roll(self.ends, 1)

    @property
    def episodes(self) -> Array:
        return np.asarray(np.cumsum(self.firsts) - 1)

    @property
    def positions(self) -> Array:
        """Each row's step, in that order."""
        return np.asarray(np.arange(len(self.rows)) - np.flatnonzero(self.firsts)[self.episodes])

    def without(self, flagged: Array) -> "Order":
        """The order without the episodes that have a `flagged` row of the table."""
        kept = ~np.isin(self.episodes, self.episodes[flagged[self.rows]])
        return self._replace(rows=self.rows[kept], ends=self.ends[kept])


class RowFlags(NamedTuple):
    """Whether each row of the table terminates an episode, truncates one, or starts one."""

    terminated: Array
    truncated: Array
    starts: Array

    @property
    def ended(self) -> Array:
        return np.asarray(self.terminated | self.truncated)


def read_flags(table: Table, parts: dict[str, str], notes: Notes) -> RowFlags:
    def flags(part: str) -> Array:
        if part not in parts:
            return np.zeros(len(table.rows), bool)
        return Cells(table, parts[part]).flags() ^ is_inverted(parts[part])

    terminated, truncated, starts = map(flags, ("terminated", "truncated", "start"))
    if "done" in plain(parts.get("terminated", "")):  # Gym's "done" is set at a time limit too.
        terminated = terminated & ~truncated
    done = Cells(table, parts["done"]).flags() if "done" in parts else terminated
    if (done != terminated).any():  # Else it is just another name for `terminated`.
        terminated, ended, warnings = reconciled(terminated, truncated, done, repr(parts["done"]))
        truncated = ended & ~terminated
        for warning in warnings:
            notes.alarm(warning)
    return RowFlags(terminated, truncated, starts)


def cut_without_ids(moments: Moments | None, flagged: Array, starts: Array) -> Array:
    """For all rows but the last: whether a flag, or a step that falls back, shows that an episode ends there."""
    ends: Array = flagged[:-1] | starts[1:]
    return ends if moments is None else ends | (moments.values[1:] < moments.values[:-1])


def arrange(
    table: Table,
    parts: dict[str, str],
    flagged: Array,
    starts: Array,
    horizon: int | None,
    notes: Notes,
    form: str | None = None,
) -> Order:
    """Put a table's rows in episode order.

    `flagged` rows end an episode, and `starts` begin one. `form` is how an earlier log wrote its steps' dates.
    """
    moments = moments_in(Cells(table, parts["step"]), form) if "step" in parts else None
    if "episode" in parts:
        episodes = Cells(table, parts["episode"]).ranks()
    elif horizon == 1:
        episodes = np.arange(len(table.rows))
    else:
        episodes = np.cumsum(np.append(False, cut_without_ids(moments, flagged, starts)))
        if "start" not in parts:
            notes.assume("With no episode column, an episode ends at an end flag or where the step falls back.")
    rows = np.argsort(episodes, kind="stable") if moments is None else np.lexsort((moments.values, episodes))
    order = Order(rows, np.append(np.diff(episodes[rows]) != 0, True))

    if "episode" not in parts and seem_repeated(order.ends):
        notes.alarm(REPEATED)

    def refuse(bad: Array, rule: str, remedy: str) -> None:
        if bad.any():
            raise table.error(f"{rule}, but {_two_rows(table, parts, rows[bad.argmax() :][:2])}. {remedy}")

    if moments is not None:
        refuse(
            ~order.ends[:-1] & (np.diff(moments.values[rows]) == 0),
            "a step may not be repeated in an episode",
            "Remove or renumber one; or if several columns name an episode, list them all in episode= (--episode)."
            if "episode" in parts
            else "Name the episode column with episode= (--episode).",
        )
        order = order._replace(steps=_steps_in(table, parts, moments, order, notes))
    elif not order.ends.all():
        notes.add("With no step column, each episode's rows are taken in the table's order.")
    refuse(
        flagged[rows] & ~order.ends,
        "no row may follow an end flag in its episode",
        "Clear the flag on the first, or give the later rows their own episode.",
    )
    return order


def _steps_in(table: Table, parts: dict[str, str], moments: Moments, order: Order, notes: Notes) -> Steps:
    """The column tells the step by itself only if it counts without gaps, from one number in all episodes."""
    if not moments.are_counts or plain(parts["step"]) in _CLOCKS:
        return Steps(numbered=moments.are_numbers)
    counts = moments.values[order.rows]
    inside = ~order.ends[:-1]
    gaps = inside & (np.diff(counts) > 1)
    if gaps.any():
        example = (
            f"The step numbers have gaps ({gaps.sum():,}): {_two_rows(table, parts, order.rows[gaps.argmax() :][:2])}."
        )
        rule = "They only order the rows, and each row is taken to follow from the one before."
        if 2 * gaps.sum() <= inside.sum():
            notes.alarm(f"{example} {rule} {_RARE_GAPS}")
        else:
            notes.assume(f"{example} {rule}")
        return IRREGULAR
    firsts = counts[order.firsts]
    if late := np.count_nonzero(firsts > firsts.min()):
        notes.assume(f"Episodes that start after step {firsts.min():g}: {late:,}. Each is counted from its first row.")
        return IRREGULAR
    return Steps(first=int(firsts.min()))


def _two_rows(table: Table, parts: dict[str, str], pair: Array) -> str:
    cells = " and ".join(
        f"{parts[part]} " + ", ".join(dict.fromkeys(map(_shown, table.frame[parts[part]].iloc[pair])))
        for part in ("episode", "step")
        if part in parts
    )
    first, second = table.rows[pair]
    return f"rows {first} and {second} have {cells}"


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


def terminations(
    columns: Columns, ends: Array, terminated: Array, truncated: Array, rule: str | None, notes: Notes
) -> Array:
    """Whether each row terminates. `rule` says how an episode ends whose last row has no flag."""
    unflagged = ends & ~terminated & ~truncated
    told = "terminated" in columns.parts
    chosen = rule or ("truncated" if told or columns.following else "terminated")
    if unflagged.any() and not (ends.all() and chosen == "terminated"):  # One-step episodes need no rule.
        note = f"Episodes whose last row has no end flag: {unflagged.sum():,}. They are read as {chosen}."
        other = "truncated" if chosen == "terminated" else "terminated"
        if rule or told:
            notes.add(note)
        else:
            notes.assume(f'{note} For the other rule, set last_row="{other}" (--last-row {other}).')
    return terminated | unflagged if chosen == "terminated" else terminated
