"""Allowed actions as tables write them: a list of labels, a list of flags, or a column of flags for each action."""

import re
from collections.abc import Container, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._spaces.cells import is_empty, is_nested, nested_in
from offline_linrl._spaces.notation import FLAGS
from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import show

SEPARATORS = "|;,"  # The first of these that a cell holds splits it.
IN_BRACKETS = r"\[[^\[\]]*\]|\([^()]*\)|\{[^{}]*\}"  # The brackets of "(a)|(b)" belong to the labels.
FLAG_WORDS = {"1": True, "0": False} | {word: bool(value) for word, value in FLAGS.items()}


def spelled(label: Any) -> str:
    """A label as text, in which 1, 1.0 and "1" are the same."""
    return re.sub(r"^([+-]?\d+)\.0*$", r"\1", str(label).strip())


def spaces_separate(known: Sequence[str]) -> bool:
    """Whether a cell with no other separator is split at its spaces."""
    return all(len(label.split()) == 1 for label in known)


def items_in(cell: Any, known: Sequence[str] = ()) -> list[str] | None:
    """What a cell lists, as text; None if it is empty. `known` labels may hold a separator themselves."""
    if is_empty(cell):
        return None
    if isinstance(cell, str) and cell.strip() not in known:
        cell = _parsed(cell.strip(), known)
    if isinstance(cell, Mapping):
        cell = [label for label, flag in cell.items() if as_flag(flag)]
    return [spelled(item) for item in (cell if is_nested(cell) or isinstance(cell, set) else [cell])]


def _parsed(text: str, known: Sequence[str]) -> Any:
    is_tuple = text.startswith("(") and text.endswith(")")
    nested = nested_in(f"[{text[1:-1]}]" if is_tuple else text)
    if nested is not None:
        return nested
    if re.fullmatch(IN_BRACKETS, text):
        text = text[1:-1]
        if text.strip() in known:
            return [text]
    mark = next((mark for mark in SEPARATORS if mark in text), None)
    words = text.split(mark) if mark or spaces_separate(known) else [text]
    return [word for word in words if word.strip()]


def as_flag(cell: Any) -> bool:
    flag = FLAG_WORDS.get(spelled(cell).lower())
    if flag is None:
        raise InputError(f"a flag of an allowed action must be true or false, yes or no, 1 or 0, but is {show(cell)}")
    return flag


class Allowed(NamedTuple):
    """The columns of a table that say which actions are allowed.

    With no `labels`, one column lists the allowed actions. Else the cells are flags, one for each label.
    """

    columns: tuple[str, ...]
    labels: tuple[Any, ...] = ()

    def is_among(self, names: Container[str]) -> bool:
        """Whether a case says which actions are allowed. It may not say so for only some."""
        absent = [column for column in self.columns if column not in names]
        if 0 < len(absent) < len(self.columns):
            raise InputError(
                f"A case needs all the columns of allowed actions or none, but lacks {show(absent)} of "
                f"{show(list(self.columns))}. Add them."
            )
        return not absent

    def named(self, cells: Sequence[Any], known: Sequence[str]) -> list[str] | None:
        """The actions that one row's cells allow, as text; None if the cells are empty."""
        if all(map(is_empty, cells)):
            return None
        items = items_in(cells[0], known) if len(cells) == 1 else cells
        if not self.labels or items is None:
            return list(items or ())
        if len(items) == 1 and len(str(cells[0]).strip()) == len(self.labels):  # Such as 0110.
            items = list(str(cells[0]).strip())
        if len(items) != len(self.labels):
            raise InputError(f"a mask needs a flag for each of {len(self.labels)} actions, but is {show(cells[0])}")
        return [spelled(label) for label, flag in zip(self.labels, items, strict=True) if as_flag(flag)]

    def mask(self, cells: Sequence[Any], actions: Sequence[Any]) -> Array:
        """One row's (A,) flags. Empty cells allow everything."""
        known = [spelled(action) for action in actions]
        named = self.named(cells, known)
        return np.ones(len(known), bool) if named is None else np.isin(known, named)
