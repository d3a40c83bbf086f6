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


class _Edges(NamedTuple):
    """The distinct transitions that do not terminate, in the order of their pairs, with sums over their rows."""

    pairs: Array
    next_states: Array
    counts: Array
    rewards: Array

    def sums(self, times_reward: bool) -> Array:
        return self.rewards if times_reward else self.counts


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

    def __init__(self, here: States, there: States, rows: Transitions, repeats: bool) -> None:
        """`repeats` says whether any state occurs twice. If none does, there is nothing to merge."""
        self.here = here
        self.there = there
        self.amounts = rows.amounts
        weighted_rewards = rows.sample_weights * rows.rewards if len(rows.sample_weights) else rows.rewards
        if repeats and not len(rows.amounts):
            pair_of_row = self._merge_rows(rows, weighted_rewards)
        else:
            pair_of_row = self._keep_rows_apart(rows, weighted_rewards)
        self._lowest_rewards = _least_by_next_state(rows.rewards, rows.there, len(there))
        self._negated_highest_rewards = _least_by_next_state(-rows.rewards, rows.there, len(there))
        self._rows = rows._replace(here=pair_of_row) if len(rows.episodes) else None
        self.memo = Memo()
        self._pairs: Pairs | None = None

    def _merge_rows(self, rows: Transitions, weighted_rewards: Array) -> Array:
        """Sum the rows by pair and by transition. Returns each row's pair."""
        n_actions = self.here.spaces.n_actions
        counts = rows.counts
        pair_keys, pair_of_row = compact(rows.here * n_actions + rows.actions, len(self.here) * n_actions)
        self.states, self.actions = np.divmod(pair_keys, n_actions)
        self.counts: Array = np.bincount(pair_of_row, counts)
        self.rewards: Array = np.bincount(pair_of_row, weighted_rewards)
        self.squared_rewards: Array = np.bincount(pair_of_row, weighted_rewards * rows.rewards)

        n_next = len(self.there)
        goes_on = rows.there >= 0
        edge_keys, edge_of_row = compact((pair_of_row * n_next + rows.there)[goes_on], len(pair_keys) * n_next)
        pairs, next_states = np.divmod(edge_keys, n_next)
        self._edges = _Edges(
            pairs,
            next_states,
            counts=np.bincount(edge_of_row, counts[goes_on]).astype(np.float64),
            rewards=np.bincount(edge_of_row, weighted_rewards[goes_on]),
        )
        return pair_of_row

    def _keep_rows_apart(self, rows: Transitions, weighted_rewards: Array) -> Array:
        """Make each row a pair and a transition. Returns each row's pair."""
        self.states = rows.here
        self.actions = rows.actions
        self.counts = rows.counts
        self.rewards = weighted_rewards
        self.squared_rewards = weighted_rewards * rows.rewards
        goes_on = rows.there >= 0
        self._edges = _Edges(
            pairs=np.flatnonzero(goes_on),
            next_states=rows.there[goes_on],
            counts=self.counts[goes_on],
            rewards=weighted_rewards[goes_on],
        )
        return np.arange(len(goes_on))

    def forget(self) -> None:
        """Drop all that can be computed again."""
        self._pairs = None
        self.here.forget()
        self.there.forget()
        self.memo.clear()

    @property
    def nbytes(self) -> int:
        tables = (self.here,) if self.there is self.here else (self.here, self.there)
        of_states = [(table.rows, table.masks) for table in tables]
        of_pairs = self.states, self.actions, self.amounts, self.counts, self.rewards, self.squared_rewards
        extremes = self._lowest_rewards, self._negated_highest_rewards
        return 1000 + size_of((of_states, of_pairs, extremes, self._edges, self._rows))

    @property
    def cached_bytes(self) -> int:
        """The size of what `forget` drops."""
        size = self.memo.nbytes + self.here.cached_bytes + size_of(self._pairs)
        return size if self.there is self.here else size + self.there.cached_bytes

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
        other._edges = self._edges._replace(rewards=np.zeros(len(self._edges.counts)))
        other._lowest_rewards = np.where(np.isfinite(self._lowest_rewards), 0.0, np.inf)
        other._negated_highest_rewards = other._lowest_rewards
        if self._rows is not None:
            other._rows = self._rows._replace(rewards=np.zeros(len(self._rows.rewards)))
        other.memo = Memo()
        other._pairs = self.pairs
        return other

    def transitions(self) -> Transitions:
        """The rows themselves, with `here` as the index of the pair."""
        if self._rows is None:
            raise RuntimeError("This block has not kept its rows.")
        return self._rows

    def sum_next(self, values: Array, times_reward: bool = False) -> Array:
        """For each pair, the sum over its rows of V(x′), or of r·V(x′), with V = 0 after termination."""
        if self.here.keep:
            matrix = self._transition_matrix(times_reward)
            return np.array([matrix @ value_function for value_function in values])
        edges = self._edges
        edge_sums = edges.sums(times_reward)
        by_function = [
            np.bincount(edges.pairs, edge_sums * value_function[edges.next_states], len(self.counts))
            for value_function in values
        ]
        return np.array(by_function, float)

    def squared_targets(self, values: Array) -> Array:
        """For each pair, the sum over its rows of (r + V(x′))²."""
        squares: Array = self.squared_rewards + 2 * self.sum_next(values, times_reward=True) + self.sum_next(values**2)
        return squares

    def total_squared_target(self, values: Array) -> Array:
        """The (C,) sums of (r + V(x′))² over all the rows."""
        arrivals, rewards_on_arrival = self._sums_by_next_state()
        return np.asarray(self.squared_rewards.sum() + np.vecdot(values, values * arrivals + 2 * rewards_on_arrival))

    @cached()
    def _sums_by_next_state(self) -> list[Array]:
        edges = self._edges
        return [np.bincount(edges.next_states, sums, len(self.there)) for sums in (edges.counts, edges.rewards)]

    def least_target(self, values: Array, sign: int) -> Array:
        """The (C,) least of sign·(r + V(x′)) over the rows."""
        signed_rewards = self._negated_highest_rewards if sign < 0 else self._lowest_rewards
        if_going_on = (signed_rewards[:-1] + sign * values).min(axis=1)
        if_terminated = signed_rewards[-1]
        return np.asarray(np.minimum(if_going_on, if_terminated))

    @cached(keep=2)
    def _transition_matrix(self, times_reward: bool) -> Any:
        """The edges' sums, as a sparse (p, len(there)) matrix."""
        from scipy.sparse import csr_array

        edges = self._edges
        row_starts = np.searchsorted(edges.pairs, np.arange(len(self.counts) + 1))
        return csr_array((edges.sums(times_reward), edges.next_states, row_starts), (len(self.counts), len(self.there)))


def _least_by_next_state(rewards: Array, next_states: Array, n_next: int) -> Array:
    """The least reward on the way to each next state, with termination last. It is infinite where no row leads."""
    least = np.full(n_next + 1, np.inf)
    np.minimum.at(least, next_states, rewards)
    return least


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
    scoring_columns
        For those: gives a chunk's `chances` and `stays`, by name.
    starts
        The states in which episodes start, if those are not the first states of the dataset's episodes.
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
    scoring_columns: Callable[[Episodes], dict[str, Array]] | None = None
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
        table, position = States.distinct(chunk.states, chunk.open_masks(self.features._require_fitted()))
        table.features = self.features
        table.keep = self.pooled
        repeats = len(table) < len(position)
        rows = self._transitions(chunk, first, position)
        groups = self._pooled_groups(chunk) if self.pooled else _groups_by_step(chunk, only_steps, self.steps)
        for group, members in groups:
            for block in self._cut(table, rows.take(members), repeats):
                yield group, block
        if self.units:
            for block in self._start_blocks(table, rows.take(chunk.offsets[:-1]), first, repeats):
                yield START, block

    def sample_weights(self, chunk: Episodes) -> Array:
        """How many rows each of the chunk's counts as."""
        return np.repeat(chunk.weights / (self.row_worth or 1.0), chunk.lengths)

    def _transitions(self, chunk: Episodes, first: int, position: Array) -> Transitions:
        """All of a chunk's rows. `position` is where each of its states lies in the table of the distinct ones."""
        origins = chunk.origins()
        actions, amounts = self.features._require_fitted().action.numbers_and_amounts(chunk.actions)
        rows = Transitions(
            here=position[origins],
            actions=actions,
            rewards=chunk.rewards,
            there=np.where(chunk.at_ends(chunk.terminated), -1, position[origins + 1]),
            amounts=amounts,
        )
        if self.row_worth is not None:
            rows = rows._replace(sample_weights=self.sample_weights(chunk))
        if self.units:
            columns = self.scoring_columns(chunk) if self.scoring_columns else {}
            rows = rows._replace(episodes=first + chunk.episode(), steps=chunk.steps(), **columns)
        return rows

    def _pooled_groups(self, chunk: Episodes) -> Iterator[tuple[int, Array | slice]]:
        """Each pooled group, with the indices of its rows."""
        if self.clock is None:
            yield _Pooled.BODY, slice(None)
            return
        is_last = chunk.steps() == self.clock
        yield _Pooled.BODY, np.flatnonzero(~is_last)
        yield _Pooled.LAST_STEP, np.flatnonzero(is_last)

    def _start_blocks(self, table: States, first_rows: Transitions, first: int, repeats: bool) -> Iterator[Block]:
        """A row for each episode, which leads to its first state and pays nothing."""
        if self.starts is not None:
            masks = self.features._require_fitted().legal(self.starts, None)
            table = States(self.starts, masks, self.features, self.pooled)
            repeats = True
            episodes = first + np.arange(len(first_rows.here))
            first_rows = first_rows._replace(here=episodes % len(self.starts))
        arrivals = first_rows._replace(there=first_rows.here, rewards=0 * first_rows.rewards)
        return self._cut(table, arrivals, repeats, narrow=True)

    def _cut(self, table: States, rows: Transitions, repeats: bool, narrow: bool = False) -> Iterator[Block]:
        """The rows in blocks of a bounded size. With `narrow`, even pooled ones keep only their part of a big table."""
        n_rows = len(rows.here)
        most_states = max(2, self.block_floats // self.state_floats)
        table_fits = len(table) <= most_states
        # With few state-action pairs, all steps share one table of states.
        has_few_pairs = len(table) * table.spaces.n_actions <= BATCH_ROWS
        shares_table = table_fits and (has_few_pairs or (self.pooled and not narrow))
        if repeats and not table_fits:  # A state's rows then lie in one block, which makes its features only once.
            rows = rows.take(np.argsort(rows.here, kind="stable"))
        for part in slices(n_rows, n_rows if table_fits else most_states, even=True):
            block_rows = rows.take(part)
            if shares_table:
                yield Block(table, table, block_rows, repeats)
            elif self.pooled:
                yield _block_with_one_table(table, block_rows, repeats)
            else:
                yield _block_with_two_tables(table, block_rows, repeats)


def _groups_by_step(
    chunk: Episodes, only_steps: Array | None, steps: tuple[int, ...] | None
) -> Iterator[tuple[int, Array | slice]]:
    """Each step, with the indices of its rows."""
    running = np.arange(chunk.n_episodes)
    shortest = chunk.lengths.min()
    for step in range(chunk.lengths.max()) if steps is None else steps:
        if step >= shortest:
            running = running[chunk.lengths[running] > step]
        episodes = running if only_steps is None else running[only_steps[running] == step]
        yield step, chunk.offsets[episodes] + step


def _block_with_one_table(table: States, rows: Transitions, repeats: bool) -> Block:
    """The states that the rows act in and those that they reach are kept together."""
    n_rows = len(rows.here)
    states, indices = _used_part(table, np.concatenate([rows.here, rows.there]))
    return Block(states, states, rows._replace(here=indices[:n_rows], there=indices[n_rows:]), repeats)


def _block_with_two_tables(table: States, rows: Transitions, repeats: bool) -> Block:
    here, here_indices = _used_part(table, rows.here)
    there, there_indices = _used_part(table, rows.there)
    return Block(here, there, rows._replace(here=here_indices, there=there_indices), repeats)


def _used_part(table: States, indices: Array) -> tuple[States, Array]:
    """The part of a table that the indices use, and the indices into it. An index of -1 stays."""
    is_state = indices >= 0
    wanted = indices[is_state] if is_state.any() else np.zeros(1, np.intp)  # A table is never empty.
    used, position = compact(wanted, len(table))
    new_indices = np.full(len(indices), -1)
    new_indices[is_state] = position
    masks = None if table.masks is None else table.masks[used]
    return States(table.rows[used], masks, table.features, table.keep), new_indices
