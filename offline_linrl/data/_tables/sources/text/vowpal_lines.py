"""The lines of Vowpal Wabbit's format for contextual bandits: `action:cost:probability 'tag |namespace features`."""

import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from offline_linrl._util import FileError
from offline_linrl._util.checks import show

NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
LABEL_COLUMNS = "action", "cost", "probability"
ALLOWED_COLUMN = "allowed_actions"
_RESERVED = (*LABEL_COLUMNS, ALLOWED_COLUMN)

# A tag has an apostrophe first, or touches the bar.
_HEAD = re.compile(rf"\s*(?:(shared)|(\d+):({NUMBER}):({NUMBER}))?(?:\s*'\S*\s*|(?:^|\s+)[^\s:]+|\s*)")


class Label(NamedTuple):
    action: int
    cost: float
    probability: float


class Line(NamedTuple):
    number: int
    label: Label | None
    is_shared: bool
    features: dict[str, float]  # One in a namespace is called `namespace^name`.
    indicators: set[str]  # Those of them that were written without a number.


def read_lines(data: bytes, origin: str) -> Iterator[Line | None]:
    """None stands for an empty line."""
    for number, text in enumerate(io.TextIOWrapper(io.BytesIO(data), "utf-8"), 1):
        try:
            yield _parse(text, number) if text.strip() else None
        except ValueError:
            raise FileError(
                f"{origin}: of Vowpal Wabbit's formats, only lines of `action:cost:probability | name:number` and "
                f"`shared | name:number` are read, but line {number} is {show(text.strip())}. Write it so, or as CSV."
            ) from None


def _parse(text: str, number: int) -> Line:
    start, *namespaces = text.split("|")
    head = _HEAD.fullmatch(start)
    if head is None or not namespaces:
        raise ValueError
    shared, action, cost, probability = head.groups()
    label = Label(int(action), float(cost), float(probability)) if action else None
    line = Line(number, label, bool(shared), {}, set())
    for namespace in namespaces:
        _add_features(line, namespace)
    return line


def _add_features(line: Line, text: str) -> None:
    words = text.split()
    namespace, _, written_scale = (words.pop(0) if text[:1].strip() else "").partition(":")
    if written_scale and not namespace:
        raise ValueError
    scale = float(written_scale or 1)
    unnamed = 0
    for word in words:
        name, colon, value = word.partition(":")
        if value[:1].isalpha() and value.lower() not in ("nan", "inf", "infinity"):  # As in city:paris.
            name = f"{name}={value}"
            colon = ""
        elif not name:  # Vowpal Wabbit takes `:3 :4` as `0:3 1:4`.
            name = str(unnamed)
            unnamed += 1
        column = f"{namespace}^{name}" if namespace or name in _RESERVED else name
        line.features[column] = line.features.get(column, 0.0) + scale * (float(value) if colon else 1.0)
        if not colon:
            line.indicators.add(column)
