"""Numbers and flags as tables write them."""

import math
import re
from contextlib import suppress
from typing import NamedTuple

from offline_linrl._spaces.cells import NO_NUMBER

TRUTHS = {"true": 1.0, "false": 0.0}
FLAGS = TRUTHS | dict.fromkeys(("yes", "y", "t"), 1.0) | dict.fromkeys(("no", "n", "f"), 0.0)
# These mean that there is no number, in a column that is known to hold numbers.
BLANKS = NO_NUMBER | {"None", "none", "?", "-", "–", "--", "missing"}
MINUS = "−"  # The typographic sign.
OTHER_MARK = {".": ",", ",": "."}

_DOUBTFUL = re.compile(r"[+\-−]?[1-9]\d{0,2}[.,]\d{3}")
_NUMBER = {
    decimal: re.compile(rf"[+\-−]?([1-9]\d{{0,2}}([{group}'’\s]\d{{3}})+|\d*)([{decimal}]\d*)?([eE][+\-−]?\d+)?")
    for decimal, group in OTHER_MARK.items()
}


def is_doubtful(text: str) -> bool:
    """Whether it is one number with a decimal point and another with a decimal comma, as 1.234 is."""
    return bool(_DOUBTFUL.fullmatch(text))


def fitting_marks(text: str) -> list[str]:
    """The decimal marks with which it is a number."""
    if not any(map(str.isdigit, text)):
        return []
    return [decimal for decimal, pattern in _NUMBER.items() if pattern.fullmatch(text)]


def parsed(text: str, decimal: str) -> float:
    """The number that a text spells with this decimal mark, or NaN."""
    if _NUMBER[decimal].fullmatch(text):
        digits = re.sub(rf"[{OTHER_MARK[decimal]}'’\s]", "", text)
        with suppress(ValueError):
            return float(digits.replace(decimal, ".").replace(MINUS, "-"))
    return math.nan


class Notation(NamedTuple):
    """How one of a log's columns was written.

    Attributes
    ----------
    decimal
        Its decimal mark, if the log showed one or the user named it.
    grouped
        Whether the other mark is known to stand between thousands.
    extras
        The characters that a database would stumble on: marks between thousands (a point only if no comma follows
        it), a typographic minus, and any white space around the cells but plain spaces.
    zoned
        Whether it held times with a time zone.
    """

    decimal: str = ""
    grouped: bool = False
    extras: str = ""
    zoned: bool = False

    def settles(self, doubtful: str) -> bool:
        """Whether this says which number a doubtful cell is."""
        return self.grouped or (self.decimal != "" and self.decimal in doubtful)

    def number(self, text: str) -> float:
        """The number in one cell, read without the rest of its column. NaN if it is none, or could be either of two."""
        if is_doubtful(text):
            if self.settles(text):
                return parsed(text, self.decimal)
            return math.nan if self.decimal == "," or "," in text else parsed(text, ".")
        marks = fitting_marks(text)
        return parsed(text, marks[0]) if marks else TRUTHS.get(text.lower(), math.nan)

    def joined(self, other: "Notation") -> "Notation":
        """The notation of a column that two logs share. If their marks differ, neither settles anything."""
        marks = {self.decimal, other.decimal} - {""}
        agreed = len(marks) == 1
        return Notation(
            decimal=marks.pop() if agreed else "",
            grouped=agreed and (self.grouped or other.grouped),
            extras="".join(sorted({*self.extras, *other.extras})),
            zoned=self.zoned or other.zoned,
        )
