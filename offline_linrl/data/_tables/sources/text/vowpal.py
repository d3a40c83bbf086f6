"""Vowpal Wabbit's examples for contextual bandits, as one-step cases with costs."""

import re
from array import array
from collections.abc import Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from offline_linrl.data._tables.sources import limits
from offline_linrl.data._tables.sources.text.vowpal_actions import (
    NOTHING_SHARED,
    are_named,
    blocks_of,
    offer_of,
    read_examples,
)
from offline_linrl.data._tables.sources.text.vowpal_lines import ALLOWED_COLUMN, LABEL_COLUMNS, NUMBER, read_lines
from offline_linrl.data._tables.table import Table

_SAMPLE_BYTES = 2**16
_SAMPLE_LINES = 2000
_LABELLED = re.compile(rf"\s*(\d+:{NUMBER}:{NUMBER}[^|\n]*|shared\s+('\S*\s*)?)\|".encode())
_WITH_AMOUNT = re.compile(rf"\s*\|\w*\s[^|,;\n]*:{NUMBER}".encode())
_UNLABELLED = re.compile(rf"\s*('\S*\s*|shared)?\||[^\s|]+\|\w*\s.*:{NUMBER}".encode())
_BETWEEN_BARS = re.compile(rb"\s*\|.*\|\s*")


class _Case(NamedTuple):
    number: int  # Of its first line.
    features: dict[str, float]
    outcome: tuple[int | str, float, float] | None  # The action, its cost and its probability.
    allowed: tuple[int | str, ...] | None = None


def is_vowpal(data: bytes, are_cases: bool) -> bool:
    lines = [line for line in data[:_SAMPLE_BYTES].splitlines() if line.strip()][:100]
    if not lines or all(map(_BETWEEN_BARS.fullmatch, lines)):
        return bool(lines) and bool(_LABELLED.match(lines[0]))
    if _LABELLED.match(lines[0]) or _WITH_AMOUNT.match(lines[0]):
        return True
    are_examples = all(_LABELLED.match(line) or _UNLABELLED.match(line) for line in lines)
    return are_examples and (are_cases or any(map(_LABELLED.match, lines)))


def read_vowpal(data: bytes, origin: str, case_columns: tuple[str, ...]) -> Table:
    if not _has_action_lines(data, origin, case_columns):
        return _table_of(_single_lines(data, origin, case_columns), origin, ())
    named = are_named(read_examples(read_lines(data, origin), origin), origin, case_columns)
    known_by = "the features of its line that have no number" if named else "the position of its line, from 0"
    note = f"An action is {known_by}. Its other features are observations, named action:feature."
    return _table_of(_several_lines(data, origin, named), origin, (note,))


def _has_action_lines(data: bytes, origin: str, case_columns: tuple[str, ...]) -> bool:
    """Whether an example is a run of lines. Without labels or a shared line, the agent's own columns tell."""
    if re.search(rb"^[ \t]*shared\b", data, re.M):
        return True
    blocks = list(blocks_of(islice(read_lines(data, origin), _SAMPLE_LINES)))
    runs = [block for block in blocks if len(block) > 1]
    lines = [line for block in blocks for line in block]
    if any(line.label for line in lines):
        with_one_label = [run for run in runs if sum(line.label is not None for line in run) == 1]
        return len(with_one_label) > len(runs) / 2
    if not case_columns or set(case_columns) & {name for line in lines for name in line.features}:
        return False
    return len(runs) > 1 or any(name == NOTHING_SHARED or ":" in name for name in case_columns)


def _single_lines(data: bytes, origin: str, case_columns: tuple[str, ...]) -> Iterator[_Case]:
    # Agents of earlier releases know a namespace's unnamed feature as `namespace^`.
    former = {f"{name}0".removeprefix("^"): name for name in case_columns if name.endswith("^")}
    for line in filter(None, read_lines(data, origin)):
        features = {former.get(name, name): value for name, value in line.features.items()} if former else line.features
        yield _Case(line.number, features, line.label)


def _several_lines(data: bytes, origin: str, named: bool) -> Iterator[_Case]:
    for example in read_examples(read_lines(data, origin), origin):
        offer = offer_of(example, named)
        outcomes = (
            (action, line.label.cost, line.label.probability)
            for action, line in zip(offer.actions, example.actions, strict=True)
            if line.label
        )
        yield _Case(example.number, offer.features, next(outcomes, None), offer.actions)


def _table_of(cases: Iterator[_Case], origin: str, notes: tuple[str, ...]) -> Table:
    import pandas as pd

    features = _SparseRows(origin)
    numbers = []
    outcomes = []
    allowed = []
    for case in cases:
        features.append(case.features)
        numbers.append(case.number)
        outcomes.append(case.outcome or (None, None, None))
        allowed.append(case.allowed)
    labels = pd.DataFrame(outcomes, columns=list(LABEL_COLUMNS))
    labels[ALLOWED_COLUMN] = pd.Series(allowed, dtype=object)
    observations = features.as_frame()
    if observations.empty and any(allowed):
        observations[NOTHING_SHARED] = 0.0
    frame = pd.concat([labels.dropna(axis=1, how="all"), observations], axis=1)
    return Table(frame, origin, np.array(numbers), notes=notes, sparse=True)


class _SparseRows:
    """Rows in which a feature that is not mentioned is 0."""

    def __init__(self, origin: str) -> None:
        self._origin = origin
        self._places: dict[str, int] = {}
        self._lengths = array("q")
        self._columns = array("i")
        self._values = array("d")

    def append(self, features: dict[str, float]) -> None:
        self._lengths.append(len(features))
        self._columns.extend(self._places.setdefault(name, len(self._places)) for name in features)
        self._values.extend(features.values())
        limits.check_size(self._origin, len(self._lengths), len(self._places))

    def as_frame(self) -> Any:
        import pandas as pd

        block = np.zeros((len(self._lengths), len(self._places)))
        rows = np.repeat(np.arange(len(block)), self._lengths)
        block[rows, np.asarray(self._columns)] = self._values
        return pd.DataFrame(block, columns=list(self._places), copy=False)
