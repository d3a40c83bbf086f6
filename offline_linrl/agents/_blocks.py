"""Rows of a dataset, summed up so that a regression visits each distinct state and transition once."""

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._arrays import Array, compact
from offline_linrl.data._episodes import Episodes
from offline_linrl.features import FeatureMap
from offline_linrl.features._designs import Pairs
from offline_linrl.features._states import States

_SHARED_PAIRS = 4096  # With no more state-action pairs than this, all steps share one table of states.


class Transitions(NamedTuple):
    """Rows: indices into two tables of states. `there` is -1 where the episode terminated."""

    here: Array
    actions: Array
    rewards: Array
    there: Array


class Block:
    """The p distinct state-action pairs among some rows, and where they led.

    Values come C at a time: (C, len(there)) at next states, and (C, p) at pairs.

    Attributes
    ----------
    here, there : States
        The states acted in and the states reached. They may be one table.
    states, actions, counts, rewards, squared_rewards : (p,) arrays
        Each pair's index in `here`, its action, and sums over its rows.
    """

    def __init__(self, here: States, there: States, rows: Transitions, repeats: bool) -> None:
        self.here, self.there = here, there
        live = rows.there >= 0
        if repeats:
            n_actions = here.spaces.n_actions
            keys, pair = compact(rows.here * n_actions + rows.actions, len(here) * n_actions)
            self.states, self.actions = np.divmod(keys, n_actions)
            self.counts = np.bincount(pair).astype(np.float64)
            self.rewards, self.squared_rewards = (
                np.bincount(pair, rows.rewards),
                np.bincount(pair, rows.rewards**2),
            )
            keys, edge = compact((pair * len(there) + rows.there)[live], len(keys) * len(there))
            self._from, self._to = np.divmod(keys, max(len(there), 1))
            self._flows = np.bincount(edge).astype(np.float64), np.bincount(edge, rows.rewards[live])
        else:
            self.states, self.actions, self.counts = rows.here, rows.actions, np.ones(len(live))
            self.rewards, self.squared_rewards = rows.rewards, rows.rewards**2
            self._from, self._to = np.flatnonzero(live), rows.there[live]
            self._flows = self.counts[: len(self._from)], rows.rewards[live]
        self.forget()

    def forget(self) -> None:
        """Drop all that can be computed again."""
        self._pairs: Pairs | None = None
        self._matrices: dict[int, Any] = {}
        self._memo: tuple[Hashable, Array] | None = None

    @property
    def pairs(self) -> Pairs:
        """The features of the pairs."""
        if self._pairs is None:
            self._pairs = self.here.design.pairs(self.states, self.actions)
        return self._pairs

    def remembered(self, key: Hashable, compute: Callable[[], Array]) -> Array:
        """The result of `compute`, kept for as long as the same key is asked for."""
        if self._memo is None or self._memo[0] != key:
            self._memo = key, compute()
        return self._memo[1]

    def sum_next(self, values: Array, times_reward: bool = False) -> Array:
        """For each pair, the sum over its rows of V(x′), or of r·V(x′), with V = 0 after termination."""
        if len(values) > 1 or self.here.keep:
            return np.asarray(self._matrix(times_reward) @ values.T).T
        return np.bincount(self._from, self._flows[times_reward] * values[0, self._to], len(self.counts))[
            None
        ]

    def _matrix(self, times_reward: bool) -> Any:
        if times_reward not in self._matrices:
            from scipy.sparse import csr_array

            starts = np.searchsorted(self._from, np.arange(len(self.counts) + 1))
            shape = len(self.counts), len(self.there)
            self._matrices[times_reward] = csr_array((self._flows[times_reward], self._to, starts), shape)
        return self._matrices[times_reward]


@dataclass(frozen=True)
class Layout:
    """How to cut episodes into blocks.

    Attributes
    ----------
    max_states
        The most states in a block.
    """

    features: FeatureMap
    max_states: int

    def blocks(self, chunk: Episodes, only_steps: Array | None) -> Iterator[tuple[int, Block]]:
        """The blocks of some episodes, each with its step. `only_steps` keeps one step of each episode."""
        spaces, masks = self.features._require_fitted(), chunk.masks
        if masks is not None:  # A last state may allow nothing. Its value is never used, but must be finite.
            masks = masks | ~spaces.allowed(masks).any(axis=1, keepdims=True)
        table, position = States.distinct(chunk.states, masks)
        table.features = self.features
        repeats = len(table) < len(position)
        origins = chunk.origins()
        following = np.where(chunk.at_ends(chunk.terminated), -1, position[origins + 1])
        everything = Transitions(position[origins], chunk.actions, chunk.rewards, following)
        for step, rows in _by_step(chunk, only_steps):
            size = chunk.n_steps if len(table) <= self.max_states else self.max_states
            for start in range(0, len(rows), size):
                own = Transitions(*(column[rows[start : start + size]] for column in everything))
                if len(table) * spaces.n_actions <= _SHARED_PAIRS:
                    yield step, Block(table, table, own, repeats)
                else:
                    (here, first), (there, second) = _narrow(table, own.here), _narrow(table, own.there)
                    yield step, Block(here, there, own._replace(here=first, there=second), repeats)


def _by_step(chunk: Episodes, only_steps: Array | None) -> Iterator[tuple[int, Array]]:
    running, shortest = np.arange(chunk.n_episodes), chunk.lengths.min()
    for step in range(chunk.lengths.max()):
        if step >= shortest:
            running = running[chunk.lengths[running] > step]
        chosen = running if only_steps is None else running[only_steps[running] == step]
        yield step, chunk.offsets[chosen] + step


def _narrow(table: States, indices: Array) -> tuple[States, Array]:
    """The part of a table that the indices use, and the indices into it. An index of -1 stays."""
    used = indices >= 0
    chosen, inner = compact(indices[used] if used.any() else np.zeros(1, np.intp), len(table))
    position = np.full(len(indices), -1)
    position[used] = inner
    masks = None if table.masks is None else table.masks[chosen]
    return States(table.rows[chosen], masks, table.features, table.keep), position
