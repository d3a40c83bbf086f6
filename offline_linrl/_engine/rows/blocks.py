"""Rows of a dataset, summed up so that a regression visits each distinct state and transition once."""

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from enum import IntEnum, auto
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._runtime.cache import Memo, cached
from offline_linrl._runtime.memory import BATCH_ROWS
from offline_linrl._runtime.threads import slices
from offline_linrl._util import Array
from offline_linrl._util.arrays import compact, size_of
from offline_linrl.data._episodes import Episodes
from offline_linrl.features import FeatureMap
from offline_linrl.features._designs import Pairs
from offline_linrl.features._states import States

START = -1  # The "step" whose blocks lead from nowhere to the first states.

_NONE = np.zeros(0)


class _Pooled(IntEnum):
    """The groups of pooled rows: those that serve every step, and those that serve only the last."""

    BODY = auto()
    LAST_STEP = auto()


class Transitions(NamedTuple):
    """Rows: indices into two tables of states. `there` is -1 where the episode terminated."""

    here: Array
    actions: Array
    rewards: Array
    there: Array
    amounts: Array  # Empty unless the actions are amounts; then `actions` is 0.
    sample_weights: Array = _NONE  # Empty if all are alike.
    # The rest are empty unless the rows are to be scored.
    episodes: Array = _NONE
    steps: Array = _NONE
    chances: Array = _NONE  # The probability of the row's action, if it was logged.
    stays: Array = _NONE  # If episodes were lost: 0 on the last row of those, and else 1 over the chance of staying.

    @property
    def counts(self) -> Array:
        """How many rows each counts as."""
        return self.sample_weights if len(self.sample_weights) else np.ones(len(self.rewards))

    def take(self, chosen: Array | slice) -> "Transitions":
        return Transitions(*(column[chosen] if len(column) else column for column in self))


class Block:
    """The p distinct state-action pairs among some rows, and where they led.

    Values come C at a time: (C, len(there)) at next states, and (C, p) at pairs.

    Attributes
    ----------
    here, there : States
        The states acted in and the states reached. They may be one table.
    states, actions, counts, rewards, squared_rewards : (p,) arrays
        Each pair's index in `here`, its action, and sums over its rows, each times its sample weight.
    """

    rewards: Array
    squared_rewards: Array
    _edges: tuple[Array, Array]  # For each distinct transition, the sums of 1 and of the reward.

    def __init__(self, here: States, there: States, rows: Transitions, repeats: bool) -> None:
        self.here, self.there = here, there
        live = rows.there >= 0
        self.amounts = rows.amounts
        counts = rows.counts
        rewards = counts * rows.rewards if len(rows.sample_weights) else rows.rewards
        if repeats and not len(rows.amounts):
            n_actions = here.spaces.n_actions
            keys, pair = compact(rows.here * n_actions + rows.actions, len(here) * n_actions)
            self.states, self.actions = np.divmod(keys, n_actions)
            self.counts = np.bincount(pair, counts)
            self.rewards, self.squared_rewards = np.bincount(pair, rewards), np.bincount(pair, rewards * rows.rewards)
            keys, edge = compact((pair * len(there) + rows.there)[live], len(keys) * len(there))
            self._from, self._to = np.divmod(keys, len(there))
            self._edges = np.bincount(edge, counts[live]).astype(np.float64), np.bincount(edge, rewards[live])
        else:
            pair = np.arange(len(live))
            self.states, self.actions, self.counts = rows.here, rows.actions, counts
            self.rewards, self.squared_rewards = rewards, rewards * rows.rewards
            self._from, self._to = np.flatnonzero(live), rows.there[live]
            self._edges = counts[live], rewards[live]
        # By next state, with termination last: the lowest reward on the way there, and minus the highest.
        self._extremes = np.full((2, len(there) + 1), np.inf)
        np.minimum.at(self._extremes[0], rows.there, rows.rewards)
        np.minimum.at(self._extremes[1], rows.there, -rows.rewards)
        self._rows = rows._replace(here=pair) if len(rows.episodes) else None
        self.memo = Memo()
        self._pairs: Pairs | None = None

    def forget(self) -> None:
        """Drop all that can be computed again."""
        self._pairs = None
        self.here.forget()
        self.there.forget()
        self.memo.clear()

    @property
    def nbytes(self) -> int:
        tables = (self.here,) if self.there is self.here else (self.here, self.there)
        own = self.states, self.actions, self.counts, self.rewards, self.squared_rewards, self._from, self._to
        return 1000 + size_of(
            (own, self.amounts, self._edges, self._extremes, self._rows, [(t.rows, t.masks) for t in tables])
        )

    @property
    def cached_bytes(self) -> int:
        own = self.memo.nbytes + self.here.cached_bytes + size_of(self._pairs)
        return own if self.there is self.here else own + self.there.cached_bytes

    @property
    def n_states(self) -> int:
        return len(self.there)

    @property
    def pairs(self) -> Pairs:
        """The features of the pairs."""
        if self._pairs is None:
            self._pairs = self.here.design.pairs(self.states, self.amounts if len(self.amounts) else self.actions)
        return self._pairs

    @cached()
    def unrewarded(self) -> "Block":
        """The same rows, states and features, with every reward 0."""
        other = copy.copy(self)
        other.rewards = other.squared_rewards = np.zeros(len(self.counts))
        other._edges = self._edges[0], np.zeros(len(self._edges[0]))
        other._extremes = np.where(np.isfinite(self._extremes), 0.0, np.inf)
        other._rows = self._rows and self._rows._replace(rewards=np.zeros(len(self._rows.rewards)))
        other.memo, other._pairs = Memo(), self.pairs
        return other

    def transitions(self) -> Transitions:
        """The rows themselves, with `here` as the index of the pair."""
        if self._rows is None:
            raise RuntimeError("This block has not kept its rows.")
        return self._rows

    def sum_next(self, values: Array, times_reward: bool = False) -> Array:
        """For each pair, the sum over its rows of V(x′), or of r·V(x′), with V = 0 after termination."""
        if self.here.keep:
            return np.array([self._matrix(times_reward) @ of_function for of_function in values])
        edges = self._edges[times_reward]
        return np.array([np.bincount(self._from, edges * row[self._to], len(self.counts)) for row in values], float)

    def squared_targets(self, values: Array) -> Array:
        """For each pair, the sum over its rows of (r + V(x′))²."""
        squares: Array = self.squared_rewards + 2 * self.sum_next(values, True) + self.sum_next(values**2)
        return squares

    def total_squared_target(self, values: Array) -> Array:
        """The (C,) sums of (r + V(x′))² over all the rows."""
        arrivals, rewards_on_arrival = self._sums_by_next_state()
        return np.asarray(self.squared_rewards.sum() + np.vecdot(values, values * arrivals + 2 * rewards_on_arrival))

    @cached()
    def _sums_by_next_state(self) -> list[Array]:
        return [np.bincount(self._to, sums, len(self.there)) for sums in self._edges]

    def least_target(self, values: Array, sign: int) -> Array:
        """The (C,) least of sign·(r + V(x′)) over the rows."""
        rewards = self._extremes[int(sign < 0)]
        least: Array = np.minimum((rewards[:-1] + sign * values).min(axis=1), rewards[-1])
        return least

    @cached(keep=2)
    def _matrix(self, times_reward: bool) -> Any:
        from scipy.sparse import csr_array

        starts = np.searchsorted(self._from, np.arange(len(self.counts) + 1))
        return csr_array((self._edges[times_reward], self._to, starts), (len(self.counts), len(self.there)))


@dataclass(frozen=True)
class Layout:
    """How to cut episodes into blocks.

    Attributes
    ----------
    state_floats, block_floats
        How many numbers a state takes while its block is worked on, and how many a block may take.
    pooled
        Every step is served by the rows of all steps.
    clock
        The last step, if episodes there are marked as terminated only because time is up. Its rows would teach
        a pooled regression that any step may end so; they serve the last step alone.
    units
        Keep each row, with its episode and step, and the first states: the rows are to be scored.
    behavior
        For those: gives a chunk's `chances` and `stays`, by name.
    starts
        The states in which episodes start, if those are not the first of the dataset's own.
    steps
        The only steps that will be asked for, in order.
    low_rank
        A regression with a fixed ridge is to gather its pairs, and not to sum their Gram matrix.
    row_worth
        If the episodes have sample weights: the weight that counts as one row.
    """

    features: FeatureMap
    state_floats: int
    block_floats: int
    pooled: bool = False
    clock: int | None = None
    units: bool = False
    behavior: Callable[[Episodes], dict[str, Array]] | None = None
    starts: Array | None = None
    steps: tuple[int, ...] | None = None
    low_rank: bool = False
    row_worth: float | None = None

    def first_served(self, step: int) -> int:
        """The first step that has the same rows as this one."""
        return 0 if self.pooled and step not in (START, self.clock) else step

    def groups(self, step: int) -> tuple[int, ...]:
        """The groups of blocks that serve a step."""
        if not self.pooled or step == START:
            return (step,)
        return (_Pooled.BODY, _Pooled.LAST_STEP) if step == self.clock else (_Pooled.BODY,)

    def blocks(self, chunk: Episodes, first: int, only_steps: Array | None) -> Iterator[tuple[int, Block]]:
        """The blocks of episodes `first` onward, each with its group. `only_steps` keeps one step of each."""
        spaces = self.features._require_fitted()
        table, position = States.distinct(chunk.states, chunk.open_masks(spaces))
        table.features, table.keep = self.features, self.pooled
        repeats, origins = len(table) < len(position), chunk.origins()
        following = np.where(chunk.at_ends(chunk.terminated), -1, position[origins + 1])
        actions, amounts = spaces.action.numbers_and_amounts(chunk.actions)
        everything = Transitions(position[origins], actions, chunk.rewards, following, amounts)
        if self.row_worth is not None:
            everything = everything._replace(sample_weights=self.sample_weights(chunk))
        if self.units:
            modelled = self.behavior(chunk) if self.behavior else {}
            everything = everything._replace(episodes=first + chunk.episode(), steps=chunk.steps(), **modelled)
        groups = self._pooled(chunk) if self.pooled else _by_step(chunk, only_steps, self.steps)
        for group, rows in groups:
            for block in self._cut(table, everything.take(rows), repeats):
                yield group, block
        if self.units:
            starts = everything.take(chunk.offsets[:-1])
            if self.starts is not None:
                table, repeats = States(self.starts, spaces.legal(self.starts, None), self.features, self.pooled), True
                starts = starts._replace(here=(first + np.arange(chunk.n_episodes)) % len(self.starts))
            for block in self._cut(
                table, starts._replace(there=starts.here, rewards=0 * starts.rewards), repeats, True
            ):
                yield START, block

    def sample_weights(self, chunk: Episodes) -> Array:
        """How many rows each of the chunk's counts as."""
        return np.repeat(chunk.weights / (self.row_worth or 1.0), chunk.lengths)

    def _pooled(self, chunk: Episodes) -> Iterator[tuple[int, Array | slice]]:
        if self.clock is None:
            yield _Pooled.BODY, slice(None)
            return
        last = chunk.steps() == self.clock
        yield from ((_Pooled.BODY, np.flatnonzero(~last)), (_Pooled.LAST_STEP, np.flatnonzero(last)))

    def _cut(self, table: States, rows: Transitions, repeats: bool, narrow: bool = False) -> Iterator[Block]:
        n = len(rows.here)
        most = max(2, self.block_floats // self.state_floats)
        whole = len(table) <= most
        # With few state-action pairs, all steps share one table of states.
        shared = whole and (len(table) * table.spaces.n_actions <= BATCH_ROWS or (self.pooled and not narrow))
        if repeats and not whole:  # A state's rows then lie in one block, which makes its features only once.
            rows = rows.take(np.argsort(rows.here, kind="stable"))
        for part in slices(n, n if whole else most, even=True):
            own = rows.take(part)
            if shared:
                yield Block(table, table, own, repeats)
            elif self.pooled:
                both, places = _narrow(table, np.concatenate([own.here, own.there]))
                yield Block(
                    both, both, own._replace(here=places[: len(own.here)], there=places[len(own.here) :]), repeats
                )
            else:
                (here, before), (there, after) = _narrow(table, own.here), _narrow(table, own.there)
                yield Block(here, there, own._replace(here=before, there=after), repeats)


def _by_step(chunk: Episodes, only_steps: Array | None, steps: Any) -> Iterator[tuple[int, Array | slice]]:
    running, shortest = np.arange(chunk.n_episodes), chunk.lengths.min()
    for step in range(chunk.lengths.max()) if steps is None else steps:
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
