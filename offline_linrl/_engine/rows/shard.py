"""The blocks of some episodes, held by one process within a budget of memory."""

import pickle
import tempfile
import threading
import weakref
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from io import BytesIO
from typing import IO, Any, TypeAlias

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
    total = None
    for term in terms:
        if term is not None:
            total = term if total is None else tuple(a + b for a, b in zip(total, term, strict=True))
    return total


@dataclass(eq=False)
class _Slot:
    """A block in memory, or its place in the spill file."""

    block: Block | None
    place: tuple[int, int] = (0, 0)
    heavy: bool = False
    cached: int = 0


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
        self.features, self.lock = layout.features, threading.Lock()
        with _needing_room():
            self.file: IO[bytes] = tempfile.TemporaryFile(prefix="offline-linrl-")  # noqa: SIM115
        weakref.finalize(self, _discard, self.file)

    def put(self, block: Block) -> tuple[int, int]:
        with _needing_room():
            start = self.file.seek(0, 2)
            _Pickler(self.file, 5).dump(block)
            self.file.flush()
        return start, self.file.tell() - start

    def get(self, place: tuple[int, int]) -> Block:
        with self.lock:
            self.file.seek(place[0])
            content = self.file.read(place[1])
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
        self._recipe = dataset, first, layout, budget, only_steps
        self.layout, self.budget = layout, budget
        self._slots: dict[int, list[_Slot]] | None = None
        self._spill: _Spill | None = None
        self._step = 0  # The last one asked for. Its blocks keep their features until another is.

    def __reduce__(self) -> tuple[Any, ...]:
        return Shard, self._recipe

    def _load(self) -> dict[int, list[_Slot]]:
        dataset, first, layout, budget, only_steps = self._recipe
        slots: dict[int, list[_Slot]] = defaultdict(list)
        done = held = 0
        for chunk in dataset._chunks(budget.chunk_bytes):
            own = None if only_steps is None else only_steps[done : done + chunk.n_episodes]
            for group, block in layout.blocks(chunk, first + done, own):
                slot = _Slot(block, heavy=block.n_states * layout.state_floats >= 2 * CACHE_FLOATS)
                size = block.nbytes
                if budget.rows.take(size):
                    held += size
                else:
                    self._spill = self._spill or _Spill(layout)
                    slot.block, slot.place = None, self._spill.put(block)
                slots[group].append(slot)
            done += chunk.n_episodes
        weakref.finalize(self, _give_back, budget, held, slots)
        return slots

    def total(self, step: int, function: Callable[[Block], Sums]) -> Sums | None:
        """The sum of a function over the blocks that serve a step; None if there are none."""
        if self._slots is None:
            self._slots = self._load()

        if not self.layout.pooled and step != self._step:
            for slot in self._slots.get(self._step, ()):
                if slot.block is not None and slot.block.here is not slot.block.there:
                    self._release(slot, slot.block)
            self._step = step

        def visit(slot: _Slot) -> Sums:
            if slot.block is None and self._spill is not None:
                return function(self._spill.get(slot.place))
            return self._visit(slot, function)

        total = None
        for group in self.layout.groups(step):  # Two groups may share their states, so they take turns.
            slots = self._slots.get(group, [])
            threaded = len(slots) > 1 and slots[0].heavy and self.layout.features._thread_safe
            for start in range(0, len(slots), _BLOCKS_AT_ONCE):
                some = slots[start : start + _BLOCKS_AT_ONCE]
                total = add_up([total, *threads.each(visit, some, threaded)])
        return total

    def _visit(self, slot: _Slot, function: Callable[[Block], Sums]) -> Sums:
        block: Any = slot.block
        sums = function(block)
        size = block.cached_bytes if self.layout.pooled or block.here is not block.there else block.nbytes
        if self.budget.features.take(size - slot.cached):
            slot.cached = size
        else:
            self._release(slot, block)
        return sums

    def _release(self, slot: _Slot, block: Block) -> None:
        block.forget()
        self.budget.features.take(-slot.cached)
        slot.cached = 0


def _give_back(budget: Budget, held: int, slots: dict[int, list[_Slot]]) -> None:
    budget.rows.take(-held)
    budget.features.take(-sum(slot.cached for own in slots.values() for slot in own))
