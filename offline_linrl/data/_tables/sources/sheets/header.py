"""Which of a sheet's first rows names its columns."""

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

from offline_linrl._util.text import plain

SAMPLE_ROWS = 200

Row = Sequence[Any]

_VALUE = re.compile(r"(?i)\W*\d[\d\W]*(e[+-]?\d+)?|\d{4}-\d\d-\d\dT.*|true|false")
_RULE = re.compile(r"[-=+:]*[-=]{3}[-=+:]*|:-+:?|-+:")


class Header(NamedTuple):
    position: int  # The number of rows above it.
    width: int  # How many cells a row of the table usually fills.


def is_blank(cell: Any) -> bool:
    return isinstance(cell, str) and not cell.strip()


def is_value(cell: Any) -> bool:
    """Whether a cell is a number, a date or a flag, however it is written; and so no name, unit or remark."""
    return not isinstance(cell, str) or bool(_VALUE.fullmatch(cell.strip()))


def count_filled(row: Iterable[Any]) -> int:
    return sum(not is_blank(cell) for cell in row)


def is_rule(row: Iterable[Any]) -> bool:
    """Whether a row is drawn, as `---` or `+----+` is."""
    return all(_RULE.fullmatch(str(cell).strip()) for cell in row if not is_blank(cell))


class ExpectedNames:
    """The columns that a table of cases should have. For a log there are none."""

    def __init__(self, case_columns: Sequence[str]) -> None:
        names = set(map(plain, case_columns))
        lists = {re.sub(r"(_\d+)+$", "", name) for name in names}
        self._names = (names | lists) - {""}

    def count_in(self, row: Row) -> int:
        return len(self._names.intersection(map(plain, row))) if self._names else 0


def find_header(rows: Sequence[Row], expected: ExpectedNames) -> Header:
    """The first row with the most of the expected names; or else the first that is about as full as most are."""
    filled = [0 if is_rule(row) else count_filled(row) for row in rows]
    if not any(filled):
        return Header(0, 0)
    matches = list(map(expected.count_in, rows))
    if max(matches):
        named = [i for i, count in enumerate(matches) if count == max(matches)]
        below_a_title = (i for i in named if filled[i] > 1 and not any(map(is_value, rows[i])))
        position = named[0] if filled[named[0]] > 1 else next(below_a_title, named[0])
        return Header(position, filled[position])
    counts = Counter(count for count in filled if count)
    usual = max(counts, key=lambda count: (counts[count], count))
    position = next(i for i, count in enumerate(filled) if count > usual / 2 and count >= usual - 1)
    if (
        position
        and any(is_value(cell) for cell in rows[position])
        and _names_all_but_an_index(rows[position - 1], usual)
    ):
        return Header(position - 1, usual)
    return Header(position, min(usual, filled[position]))


def _names_all_but_an_index(row: Row, width: int) -> bool:
    """pandas leaves a header's first cells empty for the levels of an unnamed index."""
    first = next((i for i, cell in enumerate(row) if not is_blank(cell)), width)
    names = row[first:width]
    return len(row) >= width and len(names) > 1 and not any(is_blank(cell) or is_value(cell) for cell in names)
