"""Words and lists of words in a model's string inputs, which only regular expressions can take apart."""

import json
import re
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from offline_linrl._spaces import Labels
from offline_linrl._spaces.allowed import FLAG_WORDS, IN_BRACKETS, SEPARATORS, spaces_separate, spelled
from offline_linrl.agents._serving._onnx.graph import INT, Value

_WHITE = r"\s\v\x{1c}-\x{1f}\x{85}\pZ"  # What Python strips.
_SPACE = f"[{_WHITE}]*"
_QUOTED = r""""(\\.|[^"\\])*"|'(\\.|[^'\\])*'|[-+.0-9]+"""  # An item of a list as JSON or Python write it.
_YES = "(" + "|".join([r"1\.0*", *(word for word, flag in FLAG_WORDS.items() if flag)]) + ")"
_LETTERS = 20_000  # In one pattern. A runtime refuses one that is far longer.


def literally(text: str) -> str:
    """The regular expression that matches just this text."""
    return "".join(letter if letter.isalnum() else f"\\x{{{ord(letter):x}}}" for letter in text)


def _any_of(patterns: Iterable[str]) -> str:
    return f"({'|'.join(patterns)})"


def matches(cells: Value, pattern: str) -> Value:
    """Whether each cell matches the pattern, but for the white space around it."""
    return cells.op("RegexFullMatch", pattern=f"(?s){_SPACE}({pattern}){_SPACE}")


def are_blank(cells: Value, blanks: Iterable[str] = ()) -> Value:
    return matches(cells, _any_of(["", *map(literally, sorted(blanks))]))


def label_indices(cells: Value, labels: Labels, any_spelling: bool) -> Value:
    """Each cell's position among the labels, or -1. It follows `Spellings.find`."""
    spellings = labels.spellings
    if spellings.numbers:
        positions = [labels.position[label] for label in spellings.numbers.values()]
        return cells.look_up(np.array(list(spellings.numbers)), positions, -1)
    texts = {str(label): position for label, position in labels.position.items()}
    as_written = cells.look_up(np.array(list(texts), object), list(texts.values()), -1)
    patterns = {literally(text): labels.position[label] for text, label in spellings.exact.items()}
    patterns |= {f"(?i:{literally(text)})": labels.position[label] for text, label in spellings.folded.items()}
    if not (any_spelling and patterns):
        return as_written
    digits = (digit for batch in _batches(patterns) for digit in _binary_digits(cells, batch))
    in_any_spelling = reduce(Value.__add__, digits) - 1
    return (as_written < 0).choose(in_any_spelling, as_written)


def _batches(patterns: dict[str, int]) -> Iterator[dict[str, int]]:
    """The patterns, in groups that are short enough to be joined into one."""
    batch = {}
    size = 0
    for pattern, position in patterns.items():
        batch[pattern] = position
        size += len(pattern)
        if size > _LETTERS:
            yield batch
            batch = {}
            size = 0
    if batch:
        yield batch


def _binary_digits(cells: Value, patterns: dict[str, int]) -> Iterator[Value]:
    """Terms that add up to one more than the position of the pattern that matches. So n labels take log n matches."""
    for digit in range((max(patterns.values()) + 1).bit_length()):
        with_digit = [pattern for pattern, position in patterns.items() if (position + 1) >> digit & 1]
        if with_digit:
            yield matches(cells, _any_of(with_digit)).to(INT) * 2**digit


def flagged(cells: Value, count: int) -> list[Value]:
    """For each place in a list of so many flags, whether it is set. It follows `Allowed.named`."""
    between = rf"""[{_WHITE}{SEPARATORS}\[\](){{}}"']"""
    flag = _any_of([r"[01]\.0*", *FLAG_WORDS])
    listed = (
        f"{between}*({flag}{between}+){{{before}}}{_YES}({between}+{flag}){{{count - 1 - before}}}{between}*"
        f"|[01ytnf]{{{before}}}[1yt][01ytnf]{{{count - 1 - before}}}"
        for before in range(count)
    )
    return [matches(cells, f"(?i:{pattern})") for pattern in listed]


def listed(cells: Value, labels: Sequence[Any]) -> list[Value]:
    """For each label, whether a cell lists it. It follows `items_in`."""
    names = [spelled(label) for label in labels]
    any_name = _any_of(map(literally, names))
    by_spaces = spaces_separate(names)
    is_label = matches(cells, any_name)
    is_quoted = matches(cells, _in_list(_any_of([_QUOTED])))
    is_map = matches(cells, rf"\{{{_SPACE}({_QUOTED}){_SPACE}:.*\}}")
    is_bracketed = matches(cells, IN_BRACKETS)
    is_one_in_brackets = is_bracketed & matches(cells, f".{_SPACE}{any_name}{_SPACE}.")

    def lists(name: str) -> Value:
        quoted, separated = _quoted(name), _separated(name, by_spaces)
        entry = f"""{quoted}{_SPACE}:{_SPACE}["']?(?i:{_YES})["']?"""
        in_map = rf"\{{({_SPACE}({_QUOTED}){_SPACE}:[^,]*,)*{_SPACE}{entry}{_SPACE}(,.*)?\}}"
        # Each form of cell overrides those above it.
        is_listed = is_bracketed.pick(matches(cells, f".{separated}."), matches(cells, separated))
        is_listed = is_one_in_brackets.pick(matches(cells, f".{_SPACE}{literally(name)}{_SPACE}."), is_listed)
        is_listed = is_map.pick(matches(cells, in_map), is_listed)
        is_listed = is_quoted.pick(matches(cells, _in_list(quoted)), is_listed)
        return is_label.pick(matches(cells, literally(name)), is_listed)

    return [lists(name) for name in names]


def _bare(name: str) -> str:
    return literally(name) + (r"(\.0*)?" if name.lstrip("+-").isdecimal() else "")


def _quoted(name: str) -> str:
    texts = json.dumps(name), json.dumps(name, ensure_ascii=False), repr(name)
    forms = [literally(text) for text in dict.fromkeys(texts)]
    if re.fullmatch(r"[-+.0-9]+", name):
        forms.append(_bare(name))
    return _any_of(forms)


def _in_list(item: str) -> str:
    comma = f"{_SPACE}[,{_WHITE}]{_SPACE}"
    return rf"[\[({{]{_SPACE}(({_QUOTED}){comma})*{item}({comma}({_QUOTED}))*{_SPACE},?{_SPACE}[\])}}]"


def _separated(name: str, by_spaces: bool) -> str:
    """A cell is split at the first of the separators that it holds, so none before that one is anywhere in it."""
    item = f"{_SPACE}{_bare(name)}{_SPACE}"
    marks = [*SEPARATORS, _WHITE] if by_spaces else list(SEPARATORS)
    forms = []
    earlier = ""
    for mark in marks:
        if mark in name:
            break
        others = f"[^{earlier}]*" if earlier else ".*"
        forms.append(f"({others}[{mark}])?{item}([{mark}]{others})?")
        earlier += mark
    return _any_of(forms) if forms else r"[^\s\S]"
