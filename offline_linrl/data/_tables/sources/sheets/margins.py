"""Rows under a header that are no part of the table: units, rules, totals and remarks.

To skip a row of data would be worse than to refuse the file, so each rule asks for more than a telling word.
"""

import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._spaces.cells import NO_NUMBER
from offline_linrl._spaces.notation import BLANKS
from offline_linrl._util import Array
from offline_linrl.data._tables.sources.sheets.header import SAMPLE_ROWS, count_filled, is_blank, is_rule, is_value

_TOTAL = re.compile(r"(?i)\W*((grand |sub-?)?totals?|sum|summe|gesamt|totale|total général|合计|合計|итого)\W*")
_STATISTIC = re.compile(r"(?i)\W*(mean|average|avg|median|min|max|count|std|sd)\W*")
_SUBTOTAL = re.compile(r"(?i)\b(sub)?total\b")
_PROSE = re.compile(r"^[#*]|\w\W*\s\W*\w")
_GAPS = BLANKS | {"", "—"}
_MAX_FOOTER = 20  # Rows.
_FULL = 0.75  # The share of a column that is filled, if a gap in it stands out.
_FEWEST_TERMS = 3  # Of a sum that is no coincidence.


class Margin(NamedTuple):
    position: int
    holds: str  # As in "Row 2 holds units".


def find_margins(body: Array, names: Sequence[str], filled: Array, are_cases: bool) -> list[Margin]:
    """`body` are the rows under the header, and `filled` the positions of those that are not blank."""
    if len(filled) < 2:
        return []
    survey = _Survey(body, filled, are_cases)
    margins = [*survey.top(), *survey.bottom(), *survey.comments()]
    if len(names) > 1 and names[0]:
        alike = np.flatnonzero(body[:, 0] == names[0]).tolist()
        margins += [Margin(i, "the header again") for i in alike if [str(cell).strip() for cell in body[i]] == names]
    return sorted({margin.position: margin for margin in margins}.values())


class _Survey:
    """Judges the first and last rows by a sample of the others."""

    def __init__(self, body: Array, filled: Array, are_cases: bool) -> None:
        self.body = body
        self.filled = filled
        self.are_cases = are_cases
        self._last_rows: list[int] = filled[-_MAX_FOOTER - 1 :].tolist()

    def top(self) -> Iterator[Margin]:
        for position in self.filled[:-1][:2].tolist():
            if self._is_rule(position):
                yield Margin(position, "a rule")
            elif self._holds_units(position):
                yield Margin(position, "units")
            elif self._holds_totals(position):
                yield Margin(position, "totals")
            else:
                return

    def bottom(self) -> Iterator[Margin]:
        for position in reversed(self._last_rows[1:]):
            if self._is_rule(position):
                yield Margin(position, "a rule")
            elif self._holds_totals(position):
                yield from self._subtotals(position)
                yield Margin(position, "totals")
            elif self._is_remark(position):
                yield Margin(position, "a remark")
            else:
                return

    def comments(self) -> Iterator[Margin]:
        """Lines such as `# restarted`, anywhere in a log."""
        if self.are_cases or self.body.shape[1] == 1:
            return
        short = np.flatnonzero(self.body[:, 1] == "")
        for position, first in zip(short.tolist(), self.body[short, 0].tolist(), strict=True):
            if isinstance(first, str) and first.startswith("# ") and count_filled(self.body[position]) == 1:
                yield Margin(position, "a remark")

    def _others(self, position: int, column: int) -> list[Any]:
        """A sample of a column, without this row."""
        rows = self.filled[:SAMPLE_ROWS]
        cells: list[Any] = self.body[rows[rows != position], column].tolist()
        return cells

    def _holds_values(self, position: int, column: int) -> bool:
        cells = [cell for cell in self._others(position, column) if not _is_gap(cell)]
        return sum(map(is_value, cells)) > len(cells) / 2

    def _written(self, position: int) -> dict[int, Any]:
        return {column: cell for column, cell in enumerate(self.body[position]) if not is_blank(cell)}

    def _is_rule(self, position: int) -> bool:
        """Among cases, dashes may be a value. There a rule has joints, or underlines a header of several cells."""
        row = self.body[position]
        if not is_rule(row):
            return False
        if not self.are_cases or any("-+" in cell for cell in row):
            return True
        return position == 0 and len(row) > 1 and not self._leaves_a_used_column_blank(position)

    def _leaves_a_used_column_blank(self, position: int) -> bool:
        return any(map(count_filled, self._samples_under_blanks(position)))

    def _samples_under_blanks(self, position: int) -> Iterator[list[Any]]:
        return (self._others(position, column) for column, cell in enumerate(self.body[position]) if is_blank(cell))

    def _holds_units(self, position: int) -> bool:
        """Words over columns of numbers, and nothing that its column has elsewhere."""
        cells = self._written(position)
        if any(map(is_value, cells.values())):
            return False
        words = {column: cell.strip() for column, cell in cells.items() if not _is_gap(cell)}
        if any(cells[column] in self._others(position, column) for column in words):
            return False
        if not words:  # Dashes for "no unit". Among cases, they are gaps.
            return not self.are_cases and not any(cell.strip() in NO_NUMBER for cell in cells.values())
        numeric = [column for column in range(self.body.shape[1]) if self._holds_values(position, column)]
        units = [words[column] for column in numeric if column in words]
        if len(units) < len(words) and not cells.keys() >= set(numeric):  # Such a row would describe every column.
            return False
        if len(units) != 1:
            return bool(units)
        return units[0][0] in "([" or (len(words) == 1 and not self.are_cases)

    def _holds_totals(self, position: int) -> bool:
        cells = self._written(position)
        column, label = next(iter(cells.items()))
        if is_value(label):  # Sums without a label, under a few of the columns.
            is_sparse = len(cells) <= self.body.shape[1] / 2
            return is_sparse and not self.are_cases and all(self._is_sum(position, place) for place in cells)
        is_total = bool(_TOTAL.fullmatch(label))
        if not (is_total or _STATISTIC.fullmatch(label)):
            return False
        is_out_of_place = self._holds_values(position, column)
        if not is_out_of_place and np.count_nonzero(self.body[:, column] == label) > 1:  # A category.
            return False
        figures = [place for place in cells if place != column]
        has_a_hole = all(is_value(cells[place]) for place in figures) and self._leaves_a_full_column_blank(position)
        if has_a_hole and is_out_of_place:
            return True
        if not is_total:  # Max may be a name, unless it follows the totals.
            return position - 1 in self._last_rows and self._holds_totals(position - 1)
        return (has_a_hole and not self.are_cases) or any(self._is_sum(position, place) for place in figures)

    def _leaves_a_full_column_blank(self, position: int) -> bool:
        return any(count_filled(sample) > _FULL * len(sample) for sample in self._samples_under_blanks(position))

    def _is_sum(self, position: int, column: int) -> bool:
        with suppress(ValueError, TypeError):
            total = _number(self.body[position, column])
            terms = np.array([_number(cell) for cell in self.body[:position, column] if not _is_gap(cell)])
            return bool(np.count_nonzero(terms) >= _FEWEST_TERMS and np.isclose(terms.sum(), total, rtol=1e-6))
        return False

    def _subtotals(self, total: int) -> Iterator[Margin]:
        """Rows such as "East total", which are blank wherever the grand total is."""
        blanks = [column for column, cell in enumerate(self.body[total]) if is_blank(cell)]
        if not blanks:
            return
        for position in np.flatnonzero((self.body[:total, blanks] == "").all(axis=1)).tolist():
            label = next(iter(self._written(position).values()), "")
            if _SUBTOTAL.search(str(label)):
                yield Margin(position, "totals")

    def _is_remark(self, position: int) -> bool:
        """One cell of prose, such as a source. A row that was cut short is none."""
        cells = self._written(position)
        column, text = next(iter(cells.items()))
        if len(cells) > 1 or self.body.shape[1] == 1 or is_value(text) or not _PROSE.search(text):
            return False
        if self._holds_values(position, column):
            return not self.are_cases or not text.strip()[0].isdigit()
        is_set_apart = position - 1 not in self._last_rows or self._is_rule(position - 1)
        return (is_set_apart or text.startswith("#")) and not self.are_cases


def _is_gap(cell: Any) -> bool:
    return isinstance(cell, str) and cell.strip() in _GAPS


def _number(cell: Any) -> float:
    """With either decimal mark. Where a cell has both, the earlier one is for thousands."""
    if not isinstance(cell, str):
        return float(cell)
    digits = re.sub(r"[.,](?=.*[.,])|\s", "", cell)
    return float(digits.replace(",", "."))
