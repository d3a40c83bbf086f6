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
    if k <= 2:
        count = limits.SEARCH_GRID[k - 1]
        points = np.stack(np.meshgrid(*[np.linspace(-1, 1, count)] * k), axis=-1).reshape(-1, k)
        return frozen(points[np.argsort((points**2).sum(axis=1), kind="stable")]), 2 / (count - 1)
    primes = (n for n in itertools.count(2) if all(n % divisor for divisor in range(2, n)))
    roots = np.sqrt(list(itertools.islice(primes, k)))  # Their multiples spread evenly.
    spread = (np.arange(1, 8 * k + 1)[:, None] * roots % 1 * 2 - 1) * np.linspace(0.4, 1, 8 * k)[:, None]
    return frozen(np.vstack([np.zeros(k), np.eye(k) / 2, -np.eye(k) / 2, spread])), 1.0


@cache
def lines_along(k: int) -> Array:
    return frozen(np.kron(np.eye(k), LINE[:, None]))


def narrowings(k: int, rounds: int) -> Array:
    """Each round's spacing over the grid's. With more amounts it narrows more slowly, in more rounds."""
    return np.asarray((4.0, 3.0, 2.0)[min(k, 3) - 1] ** -np.arange(rounds * (1 + (k > 2))))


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
        return np.asarray(action_values.with_unclipped(options)[1][0])

    def admits(self, states: States, options: States) -> Any:
        """Flags of the (n, G) options that the search could end on."""
        return True

    def best(self, action_values: Any, states: States, rounds: int) -> Array:
        """The (n, k) amounts."""
        options, box, rows = grid_at(states, self), cast(Amounts, states.spaces.amounts), np.arange(len(states))
        found: Array = options.amounts[rows, self.scores(action_values, states, options).argmax(axis=1)]
        (middle, half), lines = self.region(states), lines_along(box.k)
        move = 0 * found[:, None]
        low, high = box.clip(middle - half)[:, None], box.clip(middle + half)[:, None]
        for narrowing in narrowings(box.k, rounds):
            spacing = half[:, None] * grid(box.k)[1] * narrowing
            ahead = [found[:, None] + lines * spacing, *[move] * (box.k > 1 and bool(move.any()))]
            amounts = np.minimum(np.maximum(np.concatenate([found[:, None], *ahead], axis=1), low), high)
            scores = self.scores(action_values, states, states.at(amounts))
            if box.k > 1:  # The best step along each line, all at once, is tried in the next round.
                along = scores[:, 1 : 1 + len(lines)].reshape(len(rows), box.k, -1)
                steps = (LINE[along.argmax(axis=-1)] * (along.max(axis=-1) > scores[:, :1]))[:, None] * spacing
                move = found[:, None] + np.array([[0.5], [1.0]]) * steps
            found = amounts[rows, scores.argmax(axis=1)]
        return found

    def values(self, action_values: Any, states: States) -> Array:
        if not self.rounds:
            return np.asarray(action_values.q(grid_at(states, self)).max(axis=-1))
        return np.asarray(action_values.q(states.at(self.best(action_values, states, self.rounds)[:, None]))[..., 0])

    def policy(self, action_values: Any, states: States) -> Array:
        return self.actions(action_values, states)[None]

    def actions(self, action_values: Any, states: States, rng: Any = None) -> Array:
        return self.best(action_values, states, limits.SEARCH_ROUNDS)

    def merits(self, action_values: Any, states: States, options: States) -> Array:
        q = action_values.q(options)[0]
        below_all = q.min(axis=1, keepdims=True) - np.ptp(q, axis=1, keepdims=True)
        return np.asarray(np.where(self.admits(states, options), q, below_all))


@cached()
def grid_at(states: States, search: Search) -> States:
    box, (middle, half) = cast(Amounts, states.spaces.amounts), search.region(states)
    low, high, points = box.clip(middle - half)[:, None], box.clip(middle + half)[:, None], grid(box.k)[0]
    middle = np.clip(middle[:, None], low, high)
    amounts = middle + points * np.where(points > 0, high - middle, middle - low)
    return states.at(np.broadcast_to(amounts, (len(states), *points.shape)))
