"""Forward selection of leaves: least squares, one term at a time, for as long as held-out rows gain by it.

A term is a leaf, for all actions or for one. Its rows are held as bits, so that overlaps are counted 64 rows at a time.
"""

from collections.abc import Iterable
from itertools import combinations
from typing import NamedTuple

import numpy as np

from offline_linrl._util import Array
from offline_linrl.features._boxes import Leaf
from offline_linrl.features._learned import ROUGH_SIZE
from offline_linrl.features._tuning import LEAF_PRIOR_ROWS


class Examples(NamedTuple):
    inputs: Array
    actions: Array
    targets: Array


class Term(NamedTuple):
    leaf: Leaf
    action: int | None  # None for all.
    size: float  # Its absolute weight, over the root mean square of the held-out errors.


def _inside(leaf: Leaf, inputs: Array) -> Array:
    inside = np.ones(len(inputs), bool)
    for column, sign, threshold in leaf:
        inside &= sign * inputs[:, column] > threshold
    return inside


def _taken(action: int | None, actions: Array) -> Array:
    return np.ones(len(actions), bool) if action is None else np.asarray(actions == action)


def _bits(flags: Array) -> Array:
    """Packed 64 to a word, and padded with zeros."""
    packed = np.packbits(flags).tobytes()
    return np.frombuffer(packed + bytes(-len(packed) % 8), np.uint64)


class _Candidates:
    """Every leaf, for all actions and then for each, on the training rows. The first is the constant.

    A tree puts each rule under its earlier splits, so every subset of a leaf's conditions counts as a leaf too.
    """

    def __init__(self, leaves: Iterable[Leaf], train: Examples) -> None:
        subsets = (subset for leaf in leaves for size in range(len(leaf) + 1) for subset in combinations(leaf, size))
        self.leaves = list(dict.fromkeys(tuple(sorted(subset)) for subset in subsets))
        self.actions = [None, *range(int(train.actions.max()) + 1)]
        taken = np.array([_taken(action, train.actions) for action in self.actions])
        targets = taken * train.targets  # For each action, with 0 on the rows of the others.
        inputs = np.asfortranarray(train.inputs)
        self._action_bits = np.array([_bits(flags) for flags in taken])
        self._leaf_bits = np.empty((len(self.leaves), self._action_bits.shape[1]), np.uint64)
        moments = np.empty((len(self.actions), len(self.leaves)))
        for number, leaf in enumerate(self.leaves):
            inside = _inside(leaf, inputs)
            self._leaf_bits[number] = _bits(inside)
            moments[:, number] = targets @ inside
        self.moments = moments.ravel()

    def __getitem__(self, index: int) -> tuple[Leaf, int | None]:
        action, leaf = divmod(index, len(self.leaves))
        return self.leaves[leaf], self.actions[action]

    def overlaps(self, index: int) -> Array:
        """How many rows each candidate shares with this one."""
        action, leaf = divmod(index, len(self.leaves))
        by_action = self._action_bits & self._action_bits[action] & self._leaf_bits[leaf]
        counts = np.zeros((len(self.actions), len(self.leaves)))
        for other in np.flatnonzero(by_action.any(axis=1)):
            counts[other] = np.bitwise_count(self._leaf_bits & by_action[other]).sum(axis=1)
        return counts.ravel()


class _Path:
    """The least-squares fits on ever more terms. Each is made orthogonal to those before, as in Gram-Schmidt."""

    def __init__(self, candidates: _Candidates, held_out: Examples) -> None:
        self.candidates = candidates
        self.held_out = held_out
        self.moments = candidates.moments.copy()  # These two are of what the chosen terms leave of each candidate.
        self.norms = candidates.overlaps(0) + LEAF_PRIOR_ROWS
        self.cholesky = np.zeros((ROUGH_SIZE, len(self.moments)))
        self.directions = np.zeros((ROUGH_SIZE, len(held_out.targets)))  # The orthogonal terms, on the held-out rows.
        self.residuals = held_out.targets.copy()
        self.chosen: list[int] = []
        self.steps: list[float] = []  # The weights of the orthogonal terms.
        self.errors: list[float] = []  # The mean square of the held-out residuals, after each term.

    def best(self) -> int | None:
        """The term that would explain most, unless that is no more than chance gives the best of so many."""
        gains = self.moments**2 / np.maximum(self.norms, LEAF_PRIOR_ROWS)
        gains[self.chosen] = -1
        by_chance = np.log(len(gains)) * min(self.errors)
        return int(gains.argmax()) if gains.max() > by_chance else None

    def add(self, index: int) -> None:
        """Take the earlier terms out of this one, and then this one out of all candidates and the residuals."""
        count = len(self.chosen)
        length = np.sqrt(self.norms[index])
        leaf, action = self.candidates[index]
        held_out = _inside(leaf, self.held_out.inputs) & _taken(action, self.held_out.actions)
        along = self.cholesky[:count, index]
        self.directions[count] = (held_out - along @ self.directions[:count]) / length
        self.cholesky[count] = (self.candidates.overlaps(index) - along @ self.cholesky[:count]) / length
        self.cholesky[count, index] = length
        step = self.moments[index] / length
        self.moments -= step * self.cholesky[count]
        self.norms -= self.cholesky[count] ** 2
        self.residuals -= step * self.directions[count]
        self.chosen.append(index)
        self.steps.append(step)
        self.errors.append(float(np.mean(self.residuals**2)))

    def weights(self, count: int) -> Array:
        """Of the fit on the first so many terms."""
        return np.linalg.solve(np.triu(self.cholesky[:count, self.chosen[:count]]), self.steps[:count])


def select_terms(leaves: Iterable[Leaf], train: Examples, held_out: Examples) -> list[Term]:
    """Those of the fit with the least held-out error, but for the constants. The targets must be standardised."""
    candidates = _Candidates(leaves, train)
    path = _Path(candidates, held_out)
    path.add(0)
    while len(path.chosen) < ROUGH_SIZE:
        best = path.best()
        if best is None:
            break
        path.add(best)
    n_kept = int(np.argmin(path.errors)) + 1
    noise = np.sqrt(min(path.errors) + 1 / len(train.targets))  # Even a perfect fit is known only so well.
    sizes = (np.abs(path.weights(n_kept)) / noise).tolist()
    terms = [Term(*candidates[index], size) for index, size in zip(path.chosen, sizes, strict=False)]
    return [term for term in terms if term.leaf]
