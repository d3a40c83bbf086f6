"""Trees between those that a price gives, among which one spends just its budget.

A leaf is all or nothing, so a price moves a tree's spend in jumps. Moving one threshold, or splitting one leaf in two,
fills the gaps. The trees here are in the form that `growing` describes.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from offline_linrl._util import Array
from offline_linrl.agents._budgets.search import round_shares
from offline_linrl.agents._trees.growing import grown_leaves, rows_of
from offline_linrl.policies._trees import Node
from offline_linrl.solvers._trees import WORTHWHILE, Categories, least_gain, round_between


class Ledger(NamedTuple):
    """The logged rows that trees are grown on.

    Attributes
    ----------
    numbers, categories
        The columns that a tree may ask about.
    merits, spends : (n, A) arrays
        Of each action, times the row's weight.
    least
        The fewest rows of a leaf.
    """

    numbers: Mapping[str, Array]
    categories: Mapping[str, Categories]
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
        for leaf in grown_leaves(self.routed(node, rows)):
            ranked = leaf["ranked"]
            first_legal = 0 if self.legal is None else self.legal[leaf["rows"]][:, ranked].argmax(axis=1)
            actions[np.searchsorted(rows, leaf["rows"])] = ranked[first_legal]
        return np.array([self.merits[rows, actions], self.spends[rows, actions]])


class _Variants(NamedTuple):
    """The trees in which a question, with one of many thresholds, takes the place of a node."""

    tree: Node
    replaced: Node
    question: Node
    gaps: Array  # (thresholds, 2): the logged values on either side of each. With none, the tree stays as it is.
    merits: Array  # Of the whole tree with each threshold, as are the spends.
    spends: Array

    def made(self, threshold: int, ledger: Ledger) -> Node:
        if not len(self.gaps):
            return self.tree
        question = self.question | {"at_most": round_between(*self.gaps[threshold].tolist())}
        return ledger.routed(_replaced(self.tree, self.replaced, question), rows_of(self.tree))


def _replaced(node: Node, old: Node, new: Node) -> Node:
    if node is old:
        return new
    if "rows" in node:
        return node
    return node | {branch: _replaced(node[branch], old, new) for branch in ("yes", "no")}


def _questions(node: Node, ledger: Ledger, options: Sequence[int], depth: int) -> Iterator[tuple[Node, Node]]:
    """Each node, with a question that could take its place. A leaf can be split only if some `depth` is left."""
    if "rows" not in node:
        if "stage" not in node:  # Splits between stages stay as they are, and take no depth.
            depth -= 1
            if "at_most" in node:
                yield node, node
        for branch in ("yes", "no"):
            yield from _questions(node[branch], ledger, options, depth)
    elif depth > 0:
        ranked = node["ranked"]
        for option in set(options) & set(ranked[1:].tolist()):
            other = node | {"ranked": np.append(option, ranked[ranked != option])}
            for column in ledger.numbers:
                yield node, {"column": column, "yes": node, "no": other}
                yield node, {"column": column, "yes": other, "no": node}


def _cuts(values: Array, least: int) -> Array:
    """The places after which sorted values may be cut, leaving the `least` rows on either side.

    Those that differ by less than a worthwhile share of the rows are thinned out.
    """
    cuts = np.flatnonzero(np.diff(values) > 0)
    cuts = cuts[(cuts + 1 >= least) & (len(values) - cuts > least)]
    return cuts[:: int(WORTHWHILE * len(cuts)) + 1]


def _variants(tree: Node, ledger: Ledger, options: Sequence[int], depth: int) -> Iterator[_Variants]:
    """The tree itself, and those that differ from it in one question."""
    merit, spend = ledger.outcomes(tree, rows_of(tree)).sum(axis=1)
    yield _Variants(tree, tree, tree, np.zeros((0, 2)), np.array([merit]), np.array([spend]))
    split_price = least_gain(ledger.merits)
    for node, question in _questions(tree, ledger, options, depth):
        rows = rows_of(node)
        column = ledger.numbers[question["column"]][rows]
        order = np.argsort(column, kind="stable")
        values = column[order]
        cuts = _cuts(values, ledger.least)
        if not len(cuts):
            continue
        now, if_yes, if_no = (ledger.outcomes(subtree, rows) for subtree in (node, question["yes"], question["no"]))
        change_if_all_no = (if_no - now).sum(axis=1, keepdims=True)
        merit_changes, spend_changes = change_if_all_no + np.cumsum((if_yes - if_no)[:, order], axis=1)[:, cuts]
        merits = merit + merit_changes
        if "rows" in node:  # The tree gets one more question.
            merits -= split_price
        gaps = np.column_stack([values[cuts], values[cuts + 1]])
        yield _Variants(tree, node, question, gaps, merits, spend + spend_changes)


def efficient_trees(grown: Sequence[Node], ledger: Ledger, depth: int) -> list[Callable[[], Node]]:
    """The variants of the grown trees that no other beats in both merit and spend on the logged rows.

    The thriftiest comes first. Each is given as a function that makes it.
    """
    options = sorted({int(leaf["ranked"][0]) for tree in grown for leaf in grown_leaves(tree)})
    families = [variants for tree in grown for variants in _variants(tree, ledger, options, depth)]
    merits = np.concatenate([variants.merits for variants in families])
    spends = np.concatenate([variants.spends for variants in families])
    family = np.repeat(np.arange(len(families)), [len(variants.merits) for variants in families])
    threshold = np.arange(len(family)) - np.searchsorted(family, family)
    by_spend = np.lexsort((-merits, spends))
    beats_thriftier = np.diff(np.maximum.accumulate(merits[by_spend]), prepend=-np.inf) > 0
    return [partial(families[family[i]].made, threshold[i], ledger) for i in by_spend[beats_thriftier]]


def last_within(count: int, forecast: Callable[[Array], Array], keeps: Callable[[float], bool]) -> tuple[int, float]:
    """Of `count` trees whose spends rise: the last that `keeps` the budget, or else the first; and its spend.

    A forecast depends a little on the trees that it is made with, so none is made twice.
    """
    spends: dict[int, float] = {}
    best = 0
    untried = range(count)
    while untried:
        places = np.unique((untried[0] + round_shares() * (len(untried) - 1)).round().astype(int))
        spends.update(zip(places.tolist(), forecast(places).tolist(), strict=True))
        best = max((place for place, spend in spends.items() if keeps(spend)), default=0)
        first_over = min((place for place in spends if place > best), default=count)
        untried = range(best + 1, first_over)
    return best, spends[best]
