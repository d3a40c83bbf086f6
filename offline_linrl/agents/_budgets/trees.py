"""Trees between those that a price gives, among which one spends just its budget.

A leaf is all or nothing, so a price moves a tree's spend in jumps. Moving one threshold, or splitting one leaf in two,
fills the gaps. The trees here are as grown: a leaf has its logged "rows", and its actions as "ranked".
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from offline_linrl._util import Array
from offline_linrl.policies._trees import Node
from offline_linrl.solvers._trees import WORTHWHILE, round_between

_CUTS = 200  # Thresholds to try along a column.
_AT_ONCE, _ROUNDS = 10, 4  # Trees whose spend is forecast together, and how often the search narrows among them.


class Ledger(NamedTuple):
    """The logged rows that trees are grown on.

    Attributes
    ----------
    numbers, categories
        The columns; those of categories as their codes and labels.
    merits, spends : (n, A) arrays
        Of each action, times the row's weight.
    least
        The fewest rows of a leaf.
    """

    numbers: Mapping[str, Array]
    categories: Mapping[str, tuple[Array, list[object]]]
    merits: Array
    spends: Array
    legal: Array | None
    least: int

    def routed(self, node: Node, rows: Array) -> Node:
        """The tree with these rows in its leaves, and without the branches that get none."""
        if "rows" in node:
            return node | {"rows": rows}
        if "at_most" in node:
            passes = self.numbers[node["column"]][rows] <= node["at_most"]
        else:
            codes, labels = self.categories[node["column"]]
            passes = np.array([label in node["in"] for label in labels])[codes[rows]]
        if passes.all() or not passes.any():
            return self.routed(node["yes" if passes.all() else "no"], rows)
        return node | {"yes": self.routed(node["yes"], rows[passes]), "no": self.routed(node["no"], rows[~passes])}

    def outcomes(self, node: Node, rows: Array) -> Array:
        """The (2, rows) merits and spends of what the tree does. The rows are in ascending order."""
        actions = np.zeros(len(rows), np.intp)
        for leaf in _leaves(self.routed(node, rows)):
            ranked = leaf["ranked"]
            first = 0 if self.legal is None else self.legal[leaf["rows"]][:, ranked].argmax(axis=1)
            actions[np.searchsorted(rows, leaf["rows"])] = ranked[first]
        return np.array([self.merits[rows, actions], self.spends[rows, actions]])


def _leaves(node: Node) -> list[Node]:
    return [node] if "rows" in node else _leaves(node["yes"]) + _leaves(node["no"])


def rows_of(node: Node) -> Array:
    return np.sort(np.concatenate([leaf["rows"] for leaf in _leaves(node)]))


class _Move(NamedTuple):
    """Trees in which a question takes the `place` of a node, with one of many thresholds."""

    tree: Node
    place: Node
    question: Node
    gaps: Array  # (cuts, 2): the logged values on either side of each threshold.
    merits: Array  # Of the whole tree, as are the spends.
    spends: Array

    def made(self, cut: int, ledger: Ledger) -> Node:
        if not len(self.gaps):
            return self.tree
        question = self.question | {"at_most": round_between(*self.gaps[cut].tolist())}
        return ledger.routed(_replaced(self.tree, self.place, question), rows_of(self.tree))


def _replaced(node: Node, old: Node, new: Node) -> Node:
    if node is old or "rows" in node:
        return new if node is old else node
    return node | {branch: _replaced(node[branch], old, new) for branch in ("yes", "no")}


def _questions(node: Node, ledger: Ledger, options: Sequence[int], room: int) -> Iterator[tuple[Node, Node]]:
    """Each node, with a question that could take its place. A leaf needs `room` for one."""
    if "rows" not in node:
        if "at_most" in node and "stage" not in node:
            yield node, node
        for branch in ("yes", "no"):
            yield from _questions(node[branch], ledger, options, room - ("stage" not in node))
    elif room > 0:
        ranked = node["ranked"]
        for option in set(options) & set(ranked[1:].tolist()):
            other = node | {"ranked": np.append(option, ranked[ranked != option])}
            for column in ledger.numbers:
                yield node, {"column": column, "yes": node, "no": other}
                yield node, {"column": column, "yes": other, "no": node}


def _moves(tree: Node, ledger: Ledger, options: Sequence[int], depth: int) -> Iterator[_Move]:
    merit, spend = ledger.outcomes(tree, rows_of(tree)).sum(axis=1)
    yield _Move(tree, tree, tree, np.zeros((0, 2)), np.array([merit]), np.array([spend]))
    toll = WORTHWHILE * (ledger.merits.max(axis=1).sum() - ledger.merits.sum(axis=0).max())
    for place, question in _questions(tree, ledger, options, depth):
        rows = rows_of(place)
        order = np.argsort(ledger.numbers[question["column"]][rows], kind="stable")
        values = ledger.numbers[question["column"]][rows[order]]
        ends = np.flatnonzero(np.diff(values) > 0)
        ends = ends[(ends + 1 >= ledger.least) & (len(rows) - ends > ledger.least)]
        if not len(ends):
            continue
        ends = ends[:: len(ends) // _CUTS + 1]
        now, yes, no = (ledger.outcomes(node, rows) for node in (place, question["yes"], question["no"]))
        merits, spends = (no - now).sum(axis=1, keepdims=True) + np.cumsum((yes - no)[:, order], axis=1)[:, ends]
        gaps = np.column_stack([values[ends], values[ends + 1]])
        yield _Move(tree, place, question, gaps, merit + merits - toll * (place is not question), spend + spends)


def efficient_trees(grown: Sequence[Node], ledger: Ledger, depth: int) -> list[Callable[[], Node]]:
    """Those that no other beats in both merit and spend on the logged rows, the thriftiest first. Call one for it."""
    options = sorted({int(leaf["ranked"][0]) for tree in grown for leaf in _leaves(tree)})
    moves = [move for tree in grown for move in _moves(tree, ledger, options, depth)]
    merits, spends = np.concatenate([move.merits for move in moves]), np.concatenate([move.spends for move in moves])
    owners = np.repeat(np.arange(len(moves)), [len(move.merits) for move in moves])
    cuts = np.arange(len(owners)) - np.searchsorted(owners, owners)
    order = np.lexsort((-merits, spends))
    efficient = order[np.diff(np.maximum.accumulate(merits[order]), prepend=-np.inf) > 0]
    chosen = zip(owners[efficient].tolist(), cuts[efficient].tolist(), strict=True)
    return [partial(moves[owner].made, cut, ledger) for owner, cut in chosen]


def last_within(count: int, forecast: Callable[[Array], Array], budget: float) -> tuple[int, float]:
    """Of `count` trees whose spends rise: the last that keeps the budget, or else the first; and its spend.

    A forecast depends a little on the trees that it is made with, so none is made twice.
    """
    spends: dict[int, float] = {}
    untried = range(count)
    for _ in range(_ROUNDS):
        places = np.unique(np.linspace(untried[0], untried[-1], _AT_ONCE).round().astype(int))
        spends.update(zip(places.tolist(), forecast(places).tolist(), strict=True))
        best = max((place for place, spend in spends.items() if spend <= budget), default=0)
        first_over = min((place for place in spends if place > best), default=count)
        untried = range(best + 1, first_over)
        if not untried:
            break
    return best, spends[best]
