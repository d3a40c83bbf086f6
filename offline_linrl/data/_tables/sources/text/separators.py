"""Which mark stands between the cells of a text, told from its first rows."""

import csv
import io
import re
from contextlib import suppress
from itertools import islice

from offline_linrl._util import InputError
from offline_linrl._util.checks import show
from offline_linrl.data._tables.sources.sheets.header import (
    SAMPLE_ROWS,
    ExpectedNames,
    Header,
    count_filled,
    find_header,
)

NO_SEPARATOR = "\x1f"  # A control character, which splits no line of a table with one column.

_MARKS = "\t;,|"
_SPELLED = {"\\t": "\t", "tab": "\t", "space": " "}
_SAMPLE_LINES = 10 * SAMPLE_ROWS
_FEWEST_LINES = 30  # Of a sample that is cut short, since its lines are long.
_SAMPLE_CHARACTERS = 2**20
_QUOTED = re.compile(r'(?<![^\t;,| \r\n])"[^"]*(?:""[^"]*)*"')


def checked_separator(separator: str | None) -> str | None:
    if separator is None:
        return None
    mark = _SPELLED.get(separator, separator) if isinstance(separator, str) else ""
    if len(mark.encode()) != 1:
        raise InputError(f"separator must be one character, such as ';', but is {show(separator)}.")
    return mark


class Sample:
    """The first rows of a text, as each separator would split them."""

    def __init__(self, data: bytes, expected: ExpectedNames) -> None:
        self.expected = expected
        self._text = _first_lines(data)
        self._rows: dict[str, list[list[str]]] = {}

    def rows(self, separator: str) -> list[list[str]]:
        if separator not in self._rows:
            self._rows[separator] = _split(self._text, separator)
        return self._rows[separator]

    def header(self, separator: str) -> Header:
        return find_header(self.rows(separator), self.expected)

    def names_found(self, separator: str) -> int:
        """How many of the expected columns this separator shows."""
        return max(map(self.expected.count_in, self.rows(separator)), default=0)


def _first_lines(data: bytes) -> str:
    lines = []
    size = 0
    for line in islice(io.TextIOWrapper(io.BytesIO(data), "utf-8", newline=""), _SAMPLE_LINES):
        lines.append(line)
        size += len(line)
        if size > _SAMPLE_CHARACTERS and len(lines) >= _FEWEST_LINES:
            break
    return "".join(lines)


def _split(text: str, separator: str) -> list[list[str]]:
    lines = io.StringIO(_without_long_cells(text, separator), newline="")
    trimmed = (line.strip(" \r\n") + "\n" for line in lines) if separator == " " else lines
    rows = []
    with suppress(csv.Error):  # A quote is still open where the sample ends.
        for row in islice(csv.reader(trimmed, delimiter=separator, skipinitialspace=True), SAMPLE_ROWS):
            rows.append(row)
    return rows


def _without_long_cells(text: str, separator: str) -> str:
    """The csv module refuses long cells, and its limit is shared with the user's program."""
    longest = csv.field_size_limit() // 2
    if len(text) <= longest:
        return text
    text = _QUOTED.sub(lambda cell: '"long"' if len(cell[0]) > longest else cell[0], text)
    within_a_cell = f"[^{re.escape(separator)}\r\n]"
    return re.sub(f"(?<!{within_a_cell}){within_a_cell}{{{longest},}}", "long", text)


def find_separator(sample: Sample, usual: str | None) -> str | None:
    """None if nothing splits the header. `usual` is that of an earlier log."""
    if _is_one_column_of_cases(sample):
        return NO_SEPARATOR
    by_names = max(_MARKS + (usual or ""), key=sample.names_found)
    if sample.names_found(by_names) > 1:
        return by_names
    detected = _detect(sample)
    if usual is None or sample.header(usual).width < 2:
        return detected
    if detected is None or sample.header(usual).position < sample.header(detected).position:
        return usual
    is_never_detected = usual not in f"{_MARKS} "
    return (
        usual if is_never_detected and sample.header(usual).position == sample.header(detected).position else detected
    )


def _is_one_column_of_cases(sample: Sample) -> bool:
    """Whether a whole line is the name of an expected column. Spaces and commas in the cells then split nothing."""
    whole_lines = [row for row in sample.rows(NO_SEPARATOR) if row]
    named = next((i for i, row in enumerate(whole_lines) if sample.expected.count_in(row)), None)
    if named is None:
        return False
    cells = [row[0] for row in whole_lines[named + 1 :]]
    for mark in _MARKS:
        has_wider_header = any(count_filled(row) > 1 and sample.expected.count_in(row) for row in sample.rows(mark))
        ends_every_row = bool(cells) and all(cell.endswith(mark) for cell in cells)
        if (has_wider_header and mark not in whole_lines[named][0]) or ends_every_row:
            return False
    return True


def _detect(sample: Sample) -> str | None:
    headers = {mark: sample.header(mark) for mark in _MARKS}
    # A mark inside the cells, such as a decimal comma, splits the rows but not the first of them.
    best = max(headers, key=lambda mark: (headers[mark].width > 1, -headers[mark].position, headers[mark].width))
    splits = headers[best].width > 1
    if not splits or headers[best].position:
        spaced = [count for count in map(count_filled, sample.rows(" ")) if count]
        if len(spaced) > 1 and _spaces_split_the_header(sample) and (not splits or len(set(spaced)) == 1):
            return " "
    return best if splits else _beside_an_index(sample)


def _spaces_split_the_header(sample: Sample) -> bool:
    """Two words may as well be one name, unless both are expected."""
    return sample.header(" ").width > 2 or sample.names_found(" ") == 2


def _beside_an_index(sample: Sample) -> str | None:
    """The mark between one named column and unnamed ones, as in `,x`."""
    for mark in _MARKS:
        rows = sample.rows(mark)
        if rows and len(rows[sample.header(mark).position]) > 1:
            return mark
    return None
