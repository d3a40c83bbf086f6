"""Which of a column's labels a cell stands for.

On its way from a log to a new case, a label may pass through a spreadsheet, pandas or a database, and come out as
`True` for `TRUE` or as 7 for `007`. The spellings are finite lists, so that ONNX and SQL can hold the same ones.
"""

import re
import string
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np

from offline_linrl._spaces.notation import BLANKS, FLAGS, TRUTHS
from offline_linrl._util.arrays import in_single_precision

MISSING, NOT_YET = "(missing)", "(not yet)"  # The categories of an empty cell, and of one from a later stage.

_EXACT_IN_A_DOUBLE = 2**53
_LOWER_CASE = str.maketrans(string.ascii_uppercase, string.ascii_lowercase)  # SQLite knows the case of no others.
_NUMERAL = re.compile(r"[+-]?([0-9]+\.?[0-9]*|\.[0-9]+)")
_BINARY = re.compile(r"b'([^'\\]+)'")  # Format versions 1 and 2 have such labels for cells of bytes.
_WHOLE = re.compile(r"([+-]?[0-9]{1,30})(\.0*)?")


class Spellings:
    """A label itself always finds its label. A spelling that two labels share finds neither.

    Attributes
    ----------
    numbers
        If all the labels are numbers that a double holds: the label for each number. Else empty, and a cell is
        compared as text, without the spaces around it, by the next two.
    exact
        The texts whose letter case matters, since another label differs in that alone.
    folded
        The others, in lower case.
    blanks
        The words that mean an empty cell. Among words, `NA` may be a label.
    """

    def __init__(self, labels: Iterable[Any]) -> None:
        self._labels = {label: label for label in labels}
        real = [label for label in self._labels if label not in (MISSING, NOT_YET)]
        texts = {label: str(label).strip() for label in real}
        are_numbers = all(not isinstance(label, str) and abs(label) <= _EXACT_IN_A_DOUBLE for label in real)
        are_numerals = are_numbers or all(map(_NUMERAL.fullmatch, texts.values()))
        self.blanks = BLANKS if real and are_numerals else frozenset()
        self.numbers: dict[float, Any] = {}
        self.exact: dict[str, Any] = {}
        self.folded: dict[str, Any] = {}
        if are_numbers:
            singles = ((alias, label) for label in real for alias in in_single_precision(label) if label % 1)
            self.numbers = _unshared(singles) | {float(label): label for label in real}
            return
        uses_of_folded = Counter(text.casefold() for text in texts.values())
        self.exact = _unshared((text, label) for label, text in texts.items() if uses_of_folded[text.casefold()] > 1)
        are_flags = all(text.lower() in FLAGS for text in texts.values())
        aliases = ((alias, label) for label, text in texts.items() for alias in _aliases(text, are_flags))
        self.folded = _unshared((alias, label) for alias, label in aliases if alias.casefold() not in uses_of_folded)
        self.folded |= {_fold(text): label for label, text in texts.items() if uses_of_folded[text.casefold()] == 1}

    def find(self, cell: Any) -> Any:
        """The label, or None."""
        if cell in self._labels:
            return self._labels[cell]
        text = str(cell).strip()
        if self.numbers:
            is_number = isinstance(cell, float) or _NUMERAL.fullmatch(text)
            return self.numbers.get(float(text) if is_number else TRUTHS.get(text.lower(), np.nan))
        return self.exact[text] if text in self.exact else self.folded.get(_fold(text))


def _fold(text: str) -> str:
    return text.translate(_LOWER_CASE)


def _aliases(text: str, among_flags: bool) -> Iterator[str]:
    """What a word becomes where a program takes it for a number, a flag, a formula or bytes."""
    if whole := _WHOLE.fullmatch(text):
        yield from (f"{int(whole[1])}", f"{int(whole[1])}.0")
    elif _NUMERAL.fullmatch(text):
        yield repr(float(text))
    elif text.lower() in (FLAGS if among_flags else TRUTHS):
        yield from ("true", "1", "1.0") if FLAGS[text.lower()] else ("false", "0", "0.0")
    elif text.startswith(("=", "+", "-", "@")):
        yield f"'{_fold(text)}"
    elif binary := _BINARY.fullmatch(text):
        yield _fold(binary[1])


def _unshared(pairs: Iterable[tuple[Any, Any]]) -> dict[Any, Any]:
    """The label of each spelling that has only one."""
    distinct = list(dict.fromkeys(pairs))
    counts = Counter(spelling for spelling, _ in distinct)
    return {spelling: label for spelling, label in distinct if counts[spelling] == 1}
