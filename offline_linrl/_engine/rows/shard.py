"""The blocks of some episodes, held by one process within a budget of memory."""

import os
import pickle
import tempfile
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from typing import IO, Any, NamedTuple, TypeAlias, cast

from offline_linrl._engine.rows.blocks import Block, Layout
from offline_linrl._runtime import threads
from offline_linrl._runtime.memory import Budget
from offline_linrl._util import Array, FileError
from offline_linrl.data._dataset import Dataset
from offline_linrl.features import FeatureMap
from offline_linrl.features._designs import CACHE_FLOATS

Sums: TypeAlias = tuple[Any, ...]  # Arrays, numbers, or anything else that adds.

_BLOCKS_AT_ONCE = 16


def add_up(terms: Iterable[Sums | None]) -> Sums | None:
    """The sum of the terms that are not None, part by part; None if there are none."""
    total = None
    for term in terms:
        if term is not None:
            total = term if total is None else tuple(a + b for a, b in zip(total, term, strict=True))
    return total


class _Place(NamedTuple):
    """Bytes of the spill file."""

    start: int
    size: int


@dataclass(eq=False)
class _Slot:
    """A block in memory, or its place in the spill file."""

    block: Block | None
    is_worth_a_thread: bool
    place: _Place | None = None
    cached_bytes: int = 0  # What it has taken of the budget for features.


class _Pickler(pickle.Pickler):
    """Leaves out the feature map, which may be large or a user's function."""

    def persistent_id(self, thing: object) -> str | None:
        return "features" if isinstance(thing, FeatureMap) else None


class _Unpickler(pickle.Unpickler):
    def __init__(self, content: bytes, features: FeatureMap) -> None:
        super().__init__(BytesIO(content))
        self.features = features

    def persistent_load(self, name: str) -> FeatureMap:
        return self.features


@contextmanager
def _needing_room() -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise FileError(
            f"Rows beyond memory_limit wait in a temporary file, but writing it failed ({error.strerror}). Set TMPDIR "
            "to a folder with more room, or raise the limit."
        ) from error


def _discard(file: IO[bytes]) -> None:
    with suppress(OSError):  # Closing tries again to write what did not fit.
        file.close()


class _Spill:
    """Blocks in a nameless temporary file, which no other process can open."""

    def __init__(self, layout: Layout) -> None:
        self.features = layout.features
        self.lock = threading.Lock()
        with _needing_room():
            self.file: IO[bytes] = tempfile.TemporaryFile(prefix="offline-linrl-")  # noqa: SIM115
        weakref.finalize(self, _discard, self.file)

    def put(self, block: Block) -> _Place:
        with _needing_room():
            start = self.file.seek(0, os.SEEK_END)
            _Pickler(self.file, protocol=5).dump(block)
            self.file.flush()
        return _Place(start, size=self.file.tell() - start)

    def get(self, place: _Place) -> Block:
        with self.lock:
            self.file.seek(place.start)
            content = self.file.read(place.size)
        block: Block = _Unpickler(content, self.features).load()
        return block


class Shard:
    """Reads its episodes when first asked for a sum. Pickled, it is only the recipe for doing so.

    Parameters
    ----------
    first
        The number of its first episode in the whole dataset.
    only_steps
        For each episode, the one step to take from it.
    """

    def __init__(self, dataset: Dataset, first: int, layout: Layout, budget: Budget, only_steps: Array | None) -> None:
        self.dataset = dataset
        self.first = first
        self.layout = layout
        self.budget = budget
        self.only_steps = only_steps
        self._slots: dict[int, list[_Slot]] | None = None  # By group.
        self._spill: _Spill | None = None
        self._step = 0  # The last one asked for. Its blocks keep their features until another is.

    def __reduce__(self) -> tuple[Any, ...]:
        return Shard, (self.dataset, self.first, self.layout, self.budget, self.only_steps)

    def total(self, step: int, function: Callable[[Block], Sums]) -> Sums | None:
        """The sum of a function over the blocks that serve a step; None if there are none."""
        if self._slots is None:
            self._slots = self._load()
        if not self.layout.pooled and step != self._step:
            self._release_unshared(self._slots.get(self._step, []))
            self._step = step

        visit = partial(self._visit, function)
        total = None
        for group in self.layout.groups(step):  # Two groups may share their states, so they take turns.
            slots = self._slots.get(group, [])
            threaded = len(slots) > 1 and slots[0].is_worth_a_thread and self.layout.features._thread_safe
            for start in range(0, len(slots), _BLOCKS_AT_ONCE):
                batch = slots[start : start + _BLOCKS_AT_ONCE]
                total = add_up([total, *threads.each(visit, batch, threaded)])
        return total

    def _load(self) -> dict[int, list[_Slot]]:
        """Cut the episodes into blocks. Those that the budget allows stay in memory, and the rest are spilled."""
        slots: dict[int, list[_Slot]] = defaultdict(list)
        held_bytes = 0
        for group, block in self._blocks():
            slot = _Slot(block, is_worth_a_thread=block.n_states * self.layout.state_floats >= 2 * CACHE_FLOATS)
            size = block.nbytes
            if self.budget.rows.take(size):
                held_bytes += size
            else:
                self._spill = self._spill or _Spill(self.layout)
                slot.place = self._spill.put(block)
                slot.block = None
            slots[group].append(slot)
        weakref.finalize(self, _give_back, self.budget, held_bytes, slots)
        return slots

    def _blocks(self) -> Iterator[tuple[int, Block]]:
        start = 0
        for chunk in self.dataset._chunks(self.budget.chunk_bytes):
            only_steps = None if self.only_steps is None else self.only_steps[start : start + chunk.n_episodes]
            yield from self.layout.blocks(chunk, self.first + start, only_steps)
            start += chunk.n_episodes

    def _visit(self, function: Callable[[Block], Sums], slot: _Slot) -> Sums:
        """The function of a slot's block. A block in memory keeps what it has cached, if the budget allows."""
        block = slot.block
        if block is None:
            return function(cast(_Spill, self._spill).get(cast(_Place, slot.place)))
        sums = function(block)
        steps_share_states = not self.layout.pooled and block.here is block.there
        size = block.nbytes if steps_share_states else block.cached_bytes
        if self.budget.features.take(size - slot.cached_bytes):
            slot.cached_bytes = size
        else:
            self._release(slot, block)
        return sums

    def _release_unshared(self, slots: list[_Slot]) -> None:
        """Drop what a step's blocks have cached, unless other steps share their table of states."""
        for slot in slots:
            if slot.block is not None and slot.block.here is not slot.block.there:
                self._release(slot, slot.block)

    def _release(self, slot: _Slot, block: Block) -> None:
        block.forget()
        self.budget.features.take(-slot.cached_bytes)
        slot.cached_bytes = 0


def _give_back(budget: Budget, held_bytes: int, slots: dict[int, list[_Slot]]) -> None:
    budget.rows.take(-held_bytes)
    budget.features.take(-sum(slot.cached_bytes for group in slots.values() for slot in group))
