"""The dataset file, as docs/files.md describes it."""

import copy
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, FileError, PathLike, checks
from offline_linrl._util.signals import held_back
from offline_linrl.data._compact import needs_packing, packed, packed_width, unpacked
from offline_linrl.data._episodes import BLANKS, Episodes, concatenate, spans
from offline_linrl.data._header import Header, check_storable
from offline_linrl.data._storage import hdf5
from offline_linrl.features import _catalog

_FILL_ROWS = 2**16
_UNPACKED_BYTES = 2**23  # That are widened at once, to be checked.


class Writer:
    """Streams episodes into an open file."""

    def __init__(self, output: hdf5.Output, spaces: Spaces) -> None:
        self.output = output
        self.spaces = spaces
        self.n_steps = self.n_states = self.n_episodes = 0

    @held_back()
    def add(self, episodes: Episodes) -> None:
        file = self.output.file
        is_first = not self.n_steps
        columns = {
            "episode_offsets": episodes.offsets if is_first else episodes.offsets[1:] + self.n_steps,
            "observations": packed(self.spaces, episodes).states,
            "actions": episodes.actions.astype(np.int32 if episodes.actions.ndim == 1 else np.float64, copy=False),
            "rewards": episodes.rewards,
            "terminated": episodes.terminated,
            "truncated": ~episodes.terminated,
            "episode_ids": episodes.ids,
        }
        if episodes.masks is not None:
            if "action_masks" not in file:
                self._allow_all(self.n_states, episodes.masks.shape[1])
            columns["action_masks"] = episodes.masks
        elif "action_masks" in file:
            self._allow_all(len(episodes.states), file["action_masks"].shape[1])
        if episodes.groups is not None:
            columns["episode_groups"] = episodes.groups
            self.output.needs(2)
        needed = {
            "lost": episodes.lost.any(),
            "dates": np.isfinite(episodes.dates).any(),
            "weights": (episodes.weights != 1).any(),
        }
        if needed["lost"] or needed["weights"]:
            self.output.needs(3)
        for field, is_needed in needed.items():
            if is_needed and f"episode_{field}" not in file and not is_first:
                self.output.append(f"episode_{field}", np.full(self.n_episodes, BLANKS[field]))
            if is_needed or f"episode_{field}" in file:
                columns[f"episode_{field}"] = getattr(episodes, field)
        for name, rows in (("behavior_probabilities", episodes.probabilities), ("spends", episodes.spends)):
            if rows is None:
                self.output.drop(name)
            elif is_first or name in file:
                columns[name] = rows
        for name, rows in columns.items():
            self.output.append(name, rows)
        self.n_steps += episodes.n_steps
        self.n_states += len(episodes.states)
        self.n_episodes += episodes.n_episodes

    def check(self) -> None:
        """Between whole episodes: raise any error of the writes so far."""
        self.output.guard.check()

    def _allow_all(self, count: int, width: int) -> None:
        for start in range(0, count, _FILL_ROWS):
            self.output.append("action_masks", np.ones((min(_FILL_ROWS, count - start), width), bool))

    def finish(self, header: Header) -> None:
        record, arrays = (None, {}) if header.features is None else _catalog.pack(header.features, learned=False)
        self.output.group("features", arrays)
        self.output.needs(3 if needs_packing(self.spaces) else header.format_version)
        self.output.finish({**header.record(), "features": record})


@contextmanager
def writer(path: PathLike, spaces: Spaces) -> Iterator[Writer]:
    check_storable(spaces)
    with hdf5.writing(path, "dataset") as output:
        yield Writer(output, spaces)


def _signature(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_size, path.stat().st_mtime_ns) if path.exists() else None


class StoredEpisodes:
    """The episodes of a file, or some of them, read a chunk at a time."""

    def __init__(self, path: Path, load_bytes: int = 0) -> None:
        """A file of no more than `load_bytes` is also read at once, into `loaded`."""
        self.path = path.absolute()
        self._name = path  # As the user gave it, for messages.
        self._signature = _signature(path)
        self._kept: Array | None = None  # Counted from `_base`, the first episode in `_offsets`.
        self._base = 0
        with hdf5.reading(path, "dataset") as reader:
            stored = reader.header["features"]
            features = None if stored is None else _catalog.unpack(stored, reader.group("features"))
            self.header = Header.restore(reader.header, features, reader.size)
            if stored is not None and features is None:
                self.header.metadata["features_not_stored"] = True
            self._offsets = reader.array("episode_offsets").astype(np.int64, casting="same_kind")
            self.lengths: Array = np.diff(self._offsets)
            if self._offsets[0] or self.lengths.min() < 1 or self.lengths.max() > self.header.horizon:
                raise ValueError("the episode offsets do not fit the horizon")
            self._stored_steps = int(self._offsets[-1])  # These two count the whole file, whatever is taken of it.
            self._stored_episodes = len(self.lengths)
            columns = self._columns(reader)
            if "spends" not in columns:  # As in a copy that an earlier release wrote.
                self.header = replace(self.header, spend=None)
            self.grouped = "episode_groups" in columns
            self._names = set(columns)
            self.nbytes = sum(column.nbytes for column in columns.values())
            self.loaded = self._load(reader, columns) if self.nbytes <= load_bytes else None

    def _load(self, reader: hdf5.Reader, columns: dict[str, h5py.Dataset]) -> Episodes:
        spaces = self.header.spaces
        steps = _UNPACKED_BYTES // spaces.codec.width if needs_packing(spaces) else self.n_steps
        blocks = (self._episodes(reader, columns, *span) for span in spans(self._offsets, steps))
        return concatenate([packed(spaces, block) for block in blocks])

    @property
    def n_episodes(self) -> int:
        return len(self.lengths)

    @property
    def n_steps(self) -> int:
        return int(self.lengths.sum())

    def _columns(self, reader: hdf5.Reader) -> dict[str, h5py.Dataset]:
        n, episodes = self._stored_steps, self._stored_episodes
        spaces = self.header.spaces
        is_packed = needs_packing(spaces) and reader.column("observations").dtype == np.uint8
        shapes: dict[str, tuple[int, ...]] = {
            "observations": (n + episodes, packed_width(spaces) if is_packed else spaces.codec.width),
            "actions": (n, *spaces.action.shape),
            "rewards": (n,),
            **dict.fromkeys(("terminated", "truncated", "episode_ids"), (episodes,)),
        }
        optional = {
            "action_masks": (n + episodes, sum(spaces.shape)),
            **dict.fromkeys(("behavior_probabilities", "spends"), (n,)),
            **dict.fromkeys(("episode_groups", "episode_lost", "episode_dates", "episode_weights"), (episodes,)),
        }
        shapes |= {name: shape for name, shape in optional.items() if reader.node(name) is not None}
        columns = {name: reader.column(name) for name in shapes}
        for name, column in columns.items():
            if column.shape != shapes[name]:
                raise ValueError(f"{name} has shape {column.shape}, not {shapes[name]}")
        return columns

    def take(self, chosen: Array) -> "StoredEpisodes":
        """The episodes with these ascending indices, still on disk."""
        part = copy.copy(self)
        kept = chosen if self._kept is None else self._kept[chosen]
        part._offsets = self._offsets[kept[0] : kept[-1] + 2]
        part._base = self._base + int(kept[0])
        part._kept = None if len(kept) == len(part._offsets) - 1 else kept - kept[0]
        part.lengths = self.lengths[chosen]
        part.nbytes = max(1, self.nbytes * part.n_steps // self.n_steps)
        return part

    def chunks(self, max_steps: int) -> Iterator[Episodes]:
        for first, last in spans(self._offsets, max_steps):
            if self._kept is None:
                yield self._read(first, last)
                continue
            low, high = np.searchsorted(self._kept, [first, last])
            if high > low:
                yield self._read(first, last).take(self._kept[low:high] - first)

    @property
    def ids(self) -> Array:
        return self._by_episode("episode_ids").astype(np.uint64, copy=False)

    @property
    def own_groups(self) -> Array:
        return self._by_episode("episode_groups").astype(np.uint64, copy=False) if self.grouped else self.ids

    @property
    def terminated(self) -> Array:
        return self._by_episode("terminated").astype(bool, copy=False)

    @property
    def lost(self) -> Array:
        return self._optional("lost").astype(bool, copy=False)

    @property
    def dates(self) -> Array:
        return self._optional("dates").astype(np.float64, copy=False)

    @property
    def weights(self) -> Array:
        return self._optional("weights").astype(np.float64, copy=False)

    def _optional(self, field: str) -> Array:
        name = f"episode_{field}"
        return self._by_episode(name) if name in self._names else np.full(self.n_episodes, BLANKS[field])

    def _by_episode(self, name: str) -> Array:
        with self._reading() as reader:
            values = reader.rows(reader.column(name), slice(self._base, self._base + len(self._offsets) - 1))
        return values if self._kept is None else values[self._kept]

    def _reading(self) -> AbstractContextManager[hdf5.Reader]:
        if _signature(self.path) != self._signature:
            raise FileError(
                f"{self._name}: the file has changed since it was opened, or is not at this path on this machine. "
                "Load it again; on a cluster, put it where every worker sees it."
            )
        return hdf5.reading(self.path, "dataset")

    def _read(self, first: int, last: int) -> Episodes:
        with self._reading() as reader:
            return self._episodes(reader, self._columns(reader), first, last)

    def _episodes(self, reader: hdf5.Reader, columns: dict[str, h5py.Dataset], first: int, last: int) -> Episodes:
        offsets = self._offsets[first : last + 1]
        start, stop = int(offsets[0]), int(offsets[-1])
        first, last = first + self._base, last + self._base
        by_episode = slice(first, last)
        by_step = slice(start, stop)
        by_state = slice(start + first, stop + last)

        def read(name: str, span: slice, dtype: type) -> Any:
            """Some rows of a column, or None if the file lacks it."""
            return reader.rows(columns[name], span).astype(dtype, copy=False) if name in columns else None

        action_type = self.header.spaces.action.dtype
        episodes = Episodes(
            offsets=offsets - start,
            states=reader.rows(columns["observations"], by_state),
            actions=reader.rows(columns["actions"], by_step).astype(action_type, casting="same_kind"),
            rewards=read("rewards", by_step, np.float64),
            terminated=read("terminated", by_episode, bool),
            ids=read("episode_ids", by_episode, np.uint64),
            masks=read("action_masks", by_state, bool),
            probabilities=read("behavior_probabilities", by_step, np.float64),
            groups=read("episode_groups", by_episode, np.uint64),
            lost=read("episode_lost", by_episode, bool),
            dates=read("episode_dates", by_episode, np.float64),
            weights=read("episode_weights", by_episode, np.float64),
            spends=read("spends", by_step, np.float64),
        )
        if (episodes.terminated & episodes.lost).any():
            raise ValueError("an episode is both terminated and lost")
        if not (episodes.terminated | read("truncated", by_episode, bool)).all():
            raise ValueError("an episode has neither end flag")
        episodes = unpacked(self.header.spaces, episodes)
        episodes = replace(episodes, states=self._typed(episodes.states))
        self._check(episodes, first)
        return episodes

    def _typed(self, states: Array) -> Array:
        """Earlier releases stored pictures in a wider type than they need."""
        codec = self.header.spaces.codec
        typed = states.astype(codec.dtype, casting="unsafe" if codec.wide else "same_kind", copy=False)
        if typed is not states and typed.dtype.kind != "f" and not np.array_equal(typed, states):
            raise ValueError("an observation does not fit its type")
        return typed

    def _check(self, episodes: Episodes, first: int) -> None:
        spaces = self.header.spaces
        spaces.codec.check(episodes.states)
        checks.finite("rewards", episodes.rewards)
        if episodes.spends is not None:
            checks.finite("spends", episodes.spends)
        if not (0 < episodes.weights.min() <= episodes.weights.max() < np.inf):
            raise ValueError("a sample weight is not a number above 0")
        if not spaces.holds(episodes.actions):
            raise ValueError("an action lies outside the action space")
        propensities = episodes.probabilities
        if propensities is not None and not (
            propensities.min() > 0 and propensities.max() < spaces.action.highest_chance
        ):
            raise ValueError("a behavior probability lies outside (0, 1]")
        episodes.check_masks(spaces, first)
