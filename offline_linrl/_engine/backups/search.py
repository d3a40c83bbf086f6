"""Choosing amounts: a grid over all that is allowed, then ever finer lines through the best point so far."""

import itertools
from dataclasses import dataclass
from functools import cache
from typing import Any, cast

import numpy as np

from offline_linrl._engine import limits
from offline_linrl._engine.backups.choice import Choice
from offline_linrl._runtime.cache import cached
from offline_linrl._spaces import Amounts
from offline_linrl._util import Array
from offline_linrl._util.arrays import frozen
from offline_linrl.features._states import States

LINE = np.array([-0.75, -0.5, -0.25, 0.25, 0.5, 0.75])  # In spacings of the last round.


@cache
def grid(k: int) -> tuple[Array, float]:
    """Points in [−1, 1]ᵏ, with the middle first since ties go to it, and about how far apart they are."""
    if k > 2:
        return frozen(_scattered_points(k)), 1.0
    count = limits.SEARCH_GRID[k - 1]
    axes = [np.linspace(-1, 1, count)] * k
    points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, k)
    from_the_middle = np.argsort((points**2).sum(axis=1), kind="stable")
    return frozen(points[from_the_middle]), 2 / (count - 1)


def _scattered_points(k: int) -> Array:
    """In place of a full grid: the middle, half way along each axis, and 8k points at growing distances."""
    primes = (n for n in itertools.count(2) if all(n % divisor for divisor in range(2, n)))
    roots = np.sqrt(list(itertools.islice(primes, k)))  # Their multiples spread evenly.
    count = 8 * k
    in_unit_cube = np.arange(1, count + 1)[:, None] * roots % 1
    scattered = (in_unit_cube * 2 - 1) * np.linspace(0.4, 1, count)[:, None]
    return np.vstack([np.zeros(k), np.eye(k) / 2, -np.eye(k) / 2, scattered])


@cache
def lines_along(k: int) -> Array:
    """The (k·len(LINE), k) offsets that move one amount at a time."""
    return frozen(np.kron(np.eye(k), LINE[:, None]))


def narrowings(k: int, rounds: int) -> Array:
    """Each round's spacing over the grid's. With more amounts it narrows more slowly, in more rounds."""
    if k > 2:
        return np.asarray(2.0 ** -np.arange(2 * rounds))
    ratio = 4.0 if k == 1 else 3.0
    return np.asarray(ratio ** -np.arange(rounds))


@dataclass(frozen=True)
class Search(Choice):
    """V = max_a Q over a Box. `rounds` refine the maximum of a backup; a policy's is always refined in full."""

    rounds: int = limits.SEARCH_ROUNDS

    def region(self, states: States) -> tuple[Array, Array]:
        """The middle of what is searched in each state, and half its width: (n or 1, k) each."""
        box = cast(Amounts, states.spaces.amounts)
        box.require_bounds("The search for the best action")
        return (box.low + box.high)[None] / 2, (box.high - box.low)[None] / 2

    def options(self, states: States) -> States:
        return grid_at(states, self)

    def scores(self, action_values: Any, states: States, options: States) -> Array:
        """What is maximised over the (n, G) options. Clipping would only add ties."""
        _, unclipped = action_values.with_unclipped(options)
        return np.asarray(unclipped[0])

    def admits(self, states: States, options: States) -> Any:
        """Flags of the (n, G) options that the search could end on."""
        return True

    def best(self, action_values: Any, states: States, rounds: int) -> Array:
        """The (n, k) amounts with the highest scores."""
        box = cast(Amounts, states.spaces.amounts)
        rows = np.arange(len(states))
        options = grid_at(states, self)
        best: Array = options.amounts[rows, self.scores(action_values, states, options).argmax(axis=1)]

        middle, half_width = self.region(states)
        low, high = _corners(box, middle, half_width)
        _, grid_spacing = grid(box.k)
        joint_moves = None
        for narrowing in narrowings(box.k, rounds):
            spacing = half_width[:, None] * grid_spacing * narrowing
            start = best[:, None]
            candidates = [start, start + lines_along(box.k) * spacing]
            if joint_moves is not None and joint_moves.any():
                candidates.append(joint_moves)
            amounts = np.minimum(np.maximum(np.concatenate(candidates, axis=1), low), high)
            scores = self.scores(action_values, states, states.at(amounts))
            if box.k > 1:  # The best step along each line, all at once, is tried in the next round.
                joint_step = _best_line_steps(scores, box.k)[:, None] * spacing
                joint_moves = start + np.array([[0.5], [1.0]]) * joint_step
            best = amounts[rows, scores.argmax(axis=1)]
        return best

    def values(self, action_values: Any, states: States) -> Array:
        if not self.rounds:
            return np.asarray(action_values.q(grid_at(states, self)).max(axis=-1))
        best = self.best(action_values, states, self.rounds)
        return np.asarray(action_values.q(states.at(best[:, None]))[..., 0])

    def policy(self, action_values: Any, states: States) -> Array:
        return self.actions(action_values, states)[None]

    def actions(self, action_values: Any, states: States, rng: Any = None) -> Array:
        return self.best(action_values, states, limits.SEARCH_ROUNDS)

    def merits(self, action_values: Any, states: States, options: States) -> Array:
        q = action_values.q(options)[0]
        below_all = q.min(axis=1, keepdims=True) - np.ptp(q, axis=1, keepdims=True)
        return np.asarray(np.where(self.admits(states, options), q, below_all))


def _best_line_steps(scores: Array, k: int) -> Array:
    """The (n, k) best entries of LINE, or 0 where none gains. `scores` has the start's first, and then the lines'."""
    at_start = scores[:, :1]
    along_lines = scores[:, 1 : 1 + k * len(LINE)].reshape(len(scores), k, -1)
    return np.where(along_lines.max(axis=-1) > at_start, LINE[along_lines.argmax(axis=-1)], 0.0)


def _corners(box: Amounts, middle: Array, half_width: Array) -> tuple[Array, Array]:
    """The lowest and highest amounts of a region that are allowed: (n or 1, 1, k) each."""
    return box.clip(middle - half_width)[:, None], box.clip(middle + half_width)[:, None]


@cached()
def grid_at(states: States, search: Search) -> States:
    """The states with the grid as their options. Each half of it is stretched from the middle to the region's edge."""
    box = cast(Amounts, states.spaces.amounts)
    middle, half_width = search.region(states)
    low, high = _corners(box, middle, half_width)
    middle = np.clip(middle[:, None], low, high)
    points, _ = grid(box.k)
    amounts = middle + points * np.where(points > 0, high - middle, middle - low)
    return states.at(np.broadcast_to(amounts, (len(states), *points.shape)))
