"""Vowpal Wabbit's examples of several lines (`--cb_adf`): perhaps a `shared` one, then one for each action on offer.

The line with a label is the action taken. The number in that label means nothing.
"""

import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from offline_linrl._util import FileError
from offline_linrl.data._tables.sources import limits
from offline_linrl.data._tables.sources.text.vowpal_lines import Line

NOTHING_SHARED = "shared"  # The one observation, always 0, of examples that have no other.

_BY_POSITION = re.compile(r"\d+:")


class Example(NamedTuple):
    number: int  # Of its first line.
    shared: dict[str, float]
    actions: list[Line]


class Offer(NamedTuple):
    actions: tuple[int | str, ...]  # One for each line.
    features: dict[str, float]  # The shared ones, and each action's own as `action:feature`.


def read_examples(lines: Iterable[Line | None], origin: str) -> Iterator[Example]:
    for block in blocks_of(lines):
        first = block[0]
        actions = block[1:] if first.is_shared else block
        labelled = [line.number for line in actions if line.label]
        if late := [line.number for line in actions if line.is_shared]:
            raise FileError(
                f"{origin}: a shared line must be the first of its example, but line {late[0]} is not. Put an empty "
                "line before it."
            )
        if not actions:
            raise FileError(
                f"{origin}: an example needs a line for each action, but line {first.number} has none. Add them."
            )
        if len(labelled) > 1:
            raise FileError(
                f"{origin}: only one action of an example can have a cost, but lines {labelled[0]} and {labelled[1]} "
                "do. Put an empty line between examples."
            )
        yield Example(first.number, first.features if first.is_shared else {}, actions)


def blocks_of(lines: Iterable[Line | None]) -> Iterator[list[Line]]:
    """The runs of lines between empty ones."""
    block: list[Line] = []
    for line in lines:
        if line is not None:
            block.append(line)
        elif block:
            yield block
            block = []
    if block:
        yield block


def are_named(examples: Iterable[Example], origin: str, case_columns: tuple[str, ...]) -> bool:
    """Whether indicators tell the actions of every example apart. If not, actions are positions, from 0."""
    if any(map(_BY_POSITION.match, case_columns)):
        return False
    names: set[str] = set()
    named = True
    widths: dict[int, int] = {}  # The first example with each number of actions.
    has_features = False
    for example in examples:
        offered = {_name_of(line) for line in example.actions}
        named = named and "" not in offered and len(offered) == len(example.actions)
        names |= offered if named else set()
        limits.check_actions(origin, max(len(names), len(example.actions)))
        widths.setdefault(len(example.actions), example.number)
        has_features = has_features or any(line.features for line in example.actions)
    if len(widths) > 1 and not has_features:
        first, second = list(widths.values())[:2]
        raise FileError(
            f"{origin}: actions without features can be told apart only by position, but the examples in lines {first} "
            f"and {second} offer different numbers of them. Give each action a feature that names it."
        )
    return named


def _name_of(line: Line) -> str:
    return " ".join(sorted(line.indicators))


def offer_of(example: Example, named: bool) -> Offer:
    actions = tuple(_name_of(line) if named else position for position, line in enumerate(example.actions))
    features = dict(example.shared)
    for action, line in zip(actions, example.actions, strict=True):
        prefix = f"[{action}]" if named else action
        of_action = {name: value for name, value in line.features.items() if not (named and name in line.indicators)}
        features |= {f"{prefix}:{name}": value for name, value in of_action.items()}
    return Offer(actions, features)
