"""Tables of transitions, which have next observations but no episodes, and may be in any order."""

import numpy as np

from offline_linrl._spaces.cells import are_empty
from offline_linrl._util import Array
from offline_linrl._util.arrays import ranges, scramble
from offline_linrl.data._tables.cells.column import Cells
from offline_linrl.data._tables.cells.moments import Moments, moments_in
from offline_linrl.data._tables.episodes.order import Order, RowFlags, cut_without_ids
from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.table import Table
from offline_linrl.data._tables.values.observed import Observed, breaks, differ

_IN_ORDER = 0.4  # The share of the moves, beyond chance, that the next row must continue. Two-step episodes give half.


def are_transitions(
    table: Table, parts: dict[str, str], observed: dict[str, Observed], flags: RowFlags, horizon: int | None
) -> bool:
    """Whether the rows fail to form episodes as they stand."""
    if "episode" in parts or horizon == 1 or next(iter(observed.values())).after is None:
        return False
    if not {"step", "start", "terminated", "truncated"} & set(parts):
        return True
    moments = moments_in(Cells(table, parts["step"])) if "step" in parts else None
    ends = cut_without_ids(moments, flags.ended, flags.starts)
    longest = np.diff(np.flatnonzero(np.append(ends, True)), prepend=-1).max()
    given = np.any([~are_empty(column.after[:-1]) for column in observed.values() if column.after is not None], axis=0)
    broken = breaks(observed, np.arange(len(table.rows))) & given & ~ends
    return bool(broken.any() or longest > (horizon or longest))


def chain(
    table: Table,
    parts: dict[str, str],
    observed: dict[str, Observed],
    usable: Array,
    flags: RowFlags,
    horizon: int | None,
    notes: Notes,
) -> tuple[Order, Array | None, int]:
    """Runs of at most `horizon` rows that continue each other; the rows that start episodes, if known; the horizon."""
    flagged, starts = flags.ended, flags.starts
    rows = np.flatnonzero(usable)
    broken = breaks(observed, rows) | (np.diff(rows) > 1)
    ends = np.append(broken | flagged[rows[:-1]] | starts[rows[1:]], True)
    moments = moments_in(Cells(table, parts["step"])) if "step" in parts else Moments(rows)
    steps = moments.values
    if moments.are_counts and np.count_nonzero(steps == steps.min()) > 1:
        starts = starts | (steps == steps.min())
        horizon = horizon or int(np.ptp(steps)) + 1
    if horizon is None:
        raise table.error(
            f"row {table.rows[rows[(broken & ~flagged[rows[:-1]]).argmax() + 1]]} does not continue the row before it, "
            "so the rows are transitions, with no episodes. Say how many steps to plan for with horizon= (--horizon)."
        )
    lengths = np.diff(np.flatnonzero(ends), prepend=-1)
    order = Order(rows, ends | ((ranges(0 * lengths, lengths) + 1) % horizon == 0))
    notes.assume(
        f"With no episodes, the rows are read as transitions that hold at any step. Rows that continue each other form "
        f"{order.ends.sum():,} runs of at most {horizon:,} steps."
    )
    if starts.any():
        return order, np.flatnonzero(starts), horizon
    if _in_order(observed, rows, broken, flagged):
        # If all runs fill whole horizons, the longer ones are episodes that happened to start where the last one ended.
        whole = len(lengths) > 1 and np.median(lengths) == horizon and not (lengths[:-1] % horizon).any()
        return order, rows[order.firsts if whole else np.roll(ends, 1)], horizon
    return order, None, horizon


def _in_order(observed: dict[str, Observed], rows: Array, broken: Array, flagged: Array) -> bool:
    """Whether rows continue each other far more often than in a shuffled or sorted table."""
    changes = [differ(column.after, column.before) for column in observed.values() if column.after is not None]
    moves = np.any(changes, axis=0) & ~flagged
    shuffled = rows[np.argsort(scramble(rows))]
    if not moves[rows[:-1]].any() or not moves[shuffled[:-1]].any():
        return False
    by_chance = breaks(observed, shuffled)[moves[shuffled[:-1]]].mean()
    return bool(broken[moves[rows[:-1]]].mean() < (1 - _IN_ORDER) * by_chance)
