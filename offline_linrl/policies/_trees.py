"""Decision trees over a log's own columns. A tree is the nested JSON that docs/shipping.md describes."""

import json
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._spaces.cells import are_empty, is_nested
from offline_linrl._spaces.encoders.calendar import days_in
from offline_linrl._spaces.layout import Clock
from offline_linrl._spaces.notation import Notation
from offline_linrl._util import Array, FileError, InputError, PathLike
from offline_linrl._util.checks import show
from offline_linrl._util.files import as_path, check_readable
from offline_linrl._util.text import printable
from offline_linrl.features._states import States
from offline_linrl.policies._amounts import AmountRule
from offline_linrl.policies._rules import Rule, one_hot

Node = dict[str, Any]
_DEEPEST = 100
_FORM = (
    'A node must be {"action": ...}, or have "column", "yes", "no" and one of "at_most" (a number or a date), "in" (a '
    'list) and "missing" (true)'
)


def nodes(node: Node) -> Iterator[Node]:
    yield node
    if "action" not in node:
        yield from nodes(node["yes"])
        yield from nodes(node["no"])


def asked_columns(tree: Node) -> list[str]:
    """The columns that a tree asks about, in the order in which it first does."""
    return list(dict.fromkeys(node["column"] for node in nodes(tree) if "column" in node))


def leaves(tree: Node) -> list[Node]:
    return [node for node in nodes(tree) if "action" in node]


def check_tree(node: Any, columns: list[str], depth: int = 0) -> None:
    if not isinstance(node, Mapping) or depth > _DEEPEST:
        raise InputError(f"{_FORM}, at most {_DEEPEST} deep, but found {show(node)}.")
    if "action" in node:
        return
    kinds: dict[str, Any] = {"at_most": int | float, "in": list, "missing": bool}
    if isinstance(node.get("at_most"), str) and not np.isnan(days_in([node["at_most"]])[0]):
        kinds["at_most"] = str
    tests = [isinstance(node[name], kind) for name, kind in kinds.items() if name in node]
    if tests != [True] or not {"column", "yes", "no"} <= set(node) or node.get("missing") is False:
        raise InputError(f"{_FORM}, but found one with {show(list(node))}.")
    if node["column"] not in columns:
        raise InputError(f"A tree may ask about {show(columns)}, but asks about {show(node['column'])}. Correct it.")
    for branch in ("yes", "no"):
        check_tree(node[branch], columns, depth + 1)


def named_values(node: Node, spaces: Spaces) -> set[Any]:
    """The labels, or in a column of numbers the numbers, that an "in" question names, however it spells them."""
    listed = [value for value in node["in"] if not is_nested(value)]
    if (labels := spaces.labels_of.get(node["column"])) is not None:
        return {labels.spellings.find(value) for value in listed} - {None}
    numbers = (Notation().number(value.strip()) for value in listed if isinstance(value, str))
    return {*listed, *numbers}


def passes(node: Node, cells: Array, spaces: Spaces) -> Array:
    """Flags of the cells that go to "yes". An empty one is NaN or None."""
    empty = are_empty(cells)
    if "missing" in node:
        return empty
    if "in" in node:
        wanted = named_values(node, spaces)
        goes_to_yes = np.array([cell in wanted for cell in cells.tolist()], bool)
    elif isinstance(node["at_most"], str):
        goes_to_yes = days_in(cells) <= days_in([node["at_most"]])
    else:
        try:
            goes_to_yes = np.where(empty, 0, cells).astype(np.float64) <= node["at_most"]
        except ValueError:
            raise InputError(
                f'"at_most" needs numbers, but column {node["column"]!r} has words or dates. Use "in", or a date.'
            ) from None
    return np.where(empty, node.get("if_missing") == "yes", goes_to_yes)


def leaf_numbers(tree: Node, columns: Mapping[str, Array], n: int, spaces: Spaces) -> Array:
    """For each of n rows, its place in `leaves`."""
    numbers = np.zeros(n, np.intp)
    count = 0
    pending = [(tree, np.arange(n))]
    while pending:
        node, rows = pending.pop()
        if "action" in node:
            numbers[rows] = count
            count += 1
        else:
            yes = passes(node, columns[node["column"]][rows], spaces)
            pending += [(node["no"], rows[~yes]), (node["yes"], rows[yes])]
    return numbers


def question(node: Node, answer: bool = True) -> str:
    """A node's test in words, as it reads for the rows that give this answer."""
    name = printable(node["column"])
    verb = "is" if answer else "is not"
    if "missing" in node:
        return f"{name} {verb} missing"
    if "in" in node:
        listed = ", ".join(printable(str(label)) for label in node["in"])
        text = f"{name} {verb} {listed}" if len(node["in"]) == 1 else f"{name} {verb} one of {listed}"
    else:
        limit = printable(node["at_most"]) if isinstance(node["at_most"], str) else f"{node['at_most']:.15g}"
        text = f"{name} {'≤' if answer else '>'} {limit}"
    branch = "yes" if answer else "no"
    takes_gaps = node.get("has_gaps") and node.get("if_missing") == branch
    return f"{text} (or missing)" if takes_gaps else text


def advice(leaf: Node) -> str:
    """A leaf's action in words, with the first two that take its place where it is not allowed."""
    ranked = [leaf["action"], *leaf.get("otherwise", ())[:2]]
    return ", or if not allowed ".join(printable(str(action)) for action in ranked)


def as_rules(node: Node, indent: str = "") -> str:
    if "action" in node:
        return f"{indent}→ {advice(node)}"
    yes, no = (as_rules(node[branch], indent + "    ") for branch in ("yes", "no"))
    return f"{indent}if {question(node)}:\n{yes}\n{indent}else:\n{no}"


class TreeRule(Rule):
    """Follows a tree. A leaf takes the first allowed of its "action" and those in "otherwise"; failing that, the first
    allowed at all."""

    def __init__(self, tree: Node, clock: Clock, spaces: Spaces) -> None:
        super().__init__(spaces)
        check_tree(tree, [*spaces.column_names, *spaces.made_names, clock.column])
        self.tree = tree
        self.clock = clock
        step_limits = [node.get("at_most", -1) for node in nodes(tree) if node.get("column") == clock.column]
        self.stationary = not step_limits
        self.steady = int(np.clip(min(step_limits, default=0) - clock.first + 1, 0, 2**31))
        self.table = np.array([self._entry(leaf) for leaf in leaves(tree)])

    def _entry(self, leaf: Node) -> Array:
        """A leaf's row of `table`: its preference for each action."""
        ranked = [self.spaces.action.named(action) for action in (leaf["action"], *leaf.get("otherwise", ()))]
        preferences = np.zeros(self.spaces.n_actions)
        preferences[ranked] = np.arange(len(ranked), 0, -1)
        return preferences

    def leaves(self, states: States, step: int) -> Array:
        columns = self.spaces.columns(states.rows, made=True)
        columns |= {self.clock.column: np.full(len(states), step + self.clock.first)}
        return leaf_numbers(self.tree, columns, len(states), self.spaces)

    def choices(self, states: States, step: int) -> Array:
        """The index of the action, or the amounts, that the tree takes at each state."""
        preferences = self.table[self.leaves(states, step)]
        if states.masks is not None:
            preferences = np.where(states.masks, preferences, -1)
        return np.asarray(preferences.argmax(axis=1))

    def values(self, of_leaves: Array, states: States, step: int) -> Array:
        """The action values at each state, from each leaf's value of each action."""
        return np.asarray(of_leaves[self.leaves(states, step)])

    def probabilities(self, states: States, step: int) -> Array:
        return one_hot(self.choices(states, step), self.spaces.n_actions)


class TreeAmounts(AmountRule, TreeRule):
    def _entry(self, leaf: Node) -> Array:
        return np.asarray(self.box.named(leaf["action"]))

    def choices(self, states: States, step: int) -> Array:
        return np.asarray(self.table[self.leaves(states, step)])

    def values(self, of_leaves: Array, states: States, step: int) -> Array:
        """A leaf knows only the value of its own amounts."""
        is_chosen = (states.amounts == self.choices(states, step)[:, None]).all(axis=-1)
        return np.where(is_chosen, super().values(of_leaves, states, step), np.nan)

    def amounts(self, states: States, step: int) -> Array:
        return self.choices(states, step)


def tree_rule(tree: Node, clock: Clock, spaces: Spaces) -> TreeRule:
    if spaces.game:
        raise InputError("A tree or a constant action is for one agent, but this is a game. Give a policy a player.")
    return TreeAmounts(tree, clock, spaces) if spaces.amounts else TreeRule(tree, clock, spaces)


class WrittenTree:
    """A policy from an exported tree, or from a bare node. Unless it says otherwise, its step is the `clock`'s."""

    def __init__(self, record: Any, clock: Clock) -> None:
        self.tree = record.get("tree", record) if isinstance(record, Mapping) else record
        try:
            self.clock = Clock(**record["step"]) if "tree" in record and "step" in record else clock
        except TypeError:
            raise InputError(f"{_FORM}, but found {show(record)}.") from None

    @classmethod
    def read(cls, path: PathLike, clock: Clock) -> "WrittenTree":
        source = as_path(path)
        check_readable(source)
        try:
            return cls(json.loads(source.read_bytes()), clock)
        except (ValueError, RecursionError) as error:
            raise FileError(f"{source}: not a tree in JSON ({error}).") from error

    def __repr__(self) -> str:
        return "a tree"

    def _rule(self, spaces: Spaces) -> Rule:
        return tree_rule(self.tree, self.clock, spaces)
