"""Merged cells. A file holds the value in the first of them only."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from offline_linrl._util import Array
from offline_linrl.data._tables.sources.sheets.header import count_filled, is_blank, is_value


class Merge(NamedTuple):
    """Positions from 0, with the last ones included."""

    top: int
    left: int
    bottom: int
    right: int


def last_row_of_header(cells: Array, merges: Sequence[Merge], first_row: int) -> int:
    """A header has several rows if names are merged downwards, or if merged cells stand over groups of names."""
    in_first_row = [merge for merge in merges if merge.top <= first_row <= merge.bottom]
    last_row = min(max((merge.bottom for merge in in_first_row), default=first_row), len(cells) - 1)
    if last_row == first_row and last_row + 1 < len(cells):
        groups = (cells[last_row + 1, merge.left : merge.right + 1] for merge in in_first_row)
        if any(count_filled(group) > 1 for group in groups):
            last_row += 1
    reaches_data = any(map(is_value, cells[first_row + 1 : last_row + 1].flat))  # As a note beside the table may.
    return first_row if reaches_data else last_row


def name_columns(cells: Array, merges: Sequence[Merge], header: int) -> None:
    """Complete the header's last row from the cells above. Names that recur get that of their group first."""
    names = cells[header]
    groups: dict[int, str] = {}
    for merge in sorted(merges):
        value = cells[merge.top, merge.left]
        if merge.top < header <= merge.bottom:
            names[merge.left] = value
        elif merge.bottom == header - 1:
            groups |= dict.fromkeys(range(merge.left, min(merge.right + 1, len(names))), value)
    counts = Counter(names)
    for column, group in groups.items():
        if not is_blank(names[column]) and counts[names[column]] > 1:
            names[column] = f"{group} {names[column]}"


def fill_body(cells: Array, merges: Sequence[Merge], header: int) -> None:
    """Give a merged cell's value to all its rows and named columns, unless it is a heading or a remark on its own."""
    for merge in sorted(merges):
        if merge.top <= header:
            continue
        columns = range(merge.left + 1, min(merge.right + 1, cells.shape[1]))
        named = [column for column in columns if not is_blank(cells[header, column])]
        if not named or count_filled(cells[merge.top]) > 1:
            cells[merge.top : merge.bottom + 1, [merge.left, *named]] = cells[merge.top, merge.left]
