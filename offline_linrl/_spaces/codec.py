"""Observations of any supported space, to and from rows of numbers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._runtime.threads import slices
from offline_linrl._spaces.dates import Dates
from offline_linrl._spaces.encoders.picture import layout_of
from offline_linrl._spaces.labels import Labels, Texts
from offline_linrl._spaces.text import Utf8, holds_text
from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import finite, show

_CHECKED_VALUES = 2**22


class Branch(NamedTuple):
    """One step down into a Dict or a Tuple space."""

    key: Any
    position: int
    n_keys: int


class Leaf(NamedTuple):
    """A space that holds no others, with the way to it and the columns that it takes in a row."""

    path: tuple[Branch, ...]
    space: Any
    columns: slice

    @property
    def name(self) -> str:
        return ".".join(str(branch.key) for branch in self.path) or "observation"

    @property
    def size(self) -> int:
        return int(self.columns.stop - self.columns.start)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The smallest type that holds its values."""
        low, levels = _levels(self.space)
        if not np.any(levels):
            return np.result_type(self.space.dtype)
        return np.result_type(np.min_scalar_type(np.min(low)), np.min_scalar_type(np.max(np.add(low, levels)) - 1))

    @property
    def n_cells(self) -> int:
        """The number of cells that it takes in a table, where a text takes one."""
        return 1 if isinstance(self.space, Utf8) else self.size

    @property
    def cell_names(self) -> list[str]:
        single = not self.space.shape or isinstance(self.space, Utf8)
        return [self.name] if single else [f"{self.name}_{i}" for i in range(self.n_cells)]


def _children(space: Space[Any]) -> list[tuple[Any, Space[Any]]] | None:
    if isinstance(space, spaces.Dict):
        return list(space.spaces.items())
    return list(enumerate(space.spaces)) if isinstance(space, spaces.Tuple) else None


def _walk(space: Space[Any], path: tuple[Branch, ...] = ()) -> Iterator[tuple[tuple[Branch, ...], Any]]:
    children = _children(space)
    if children:
        for position, (key, child) in enumerate(children):
            yield from _walk(child, (*path, Branch(key, position, len(children))))
    elif isinstance(space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary | Labels | Dates):
        yield path, space
    elif holds_text(space):
        yield path, Utf8(space)
    else:
        raise InputError(
            "Observations must be Discrete, MultiDiscrete, MultiBinary, Box, Text, or a Tuple or Dict of these, "
            f"but the space holds {space}. Convert them with gymnasium.wrappers.TransformObservation."
        )


def _levels(space: Any) -> tuple[Any, Any]:
    """A leaf's first value and its number of values; 0 values for a Box, a text or a date."""
    if isinstance(space, spaces.Box | Utf8 | Dates):
        return 0, 0
    if isinstance(space, spaces.MultiDiscrete):
        return space.start, space.nvec
    if isinstance(space, spaces.MultiBinary):
        return 0, 2
    return getattr(space, "start", 0), space.n


def as_numbers(space: Any, values: Any) -> Array:
    """A leaf's values as an array of numbers."""
    if isinstance(space, Labels):
        return space.indices(values)
    if isinstance(space, Utf8 | Dates):
        return space.encode(values)
    numbers = np.asarray(values)
    return numbers if numbers.dtype.kind in "iubf" else numbers.astype(np.float64)


def _follow(value: Any, path: tuple[Branch, ...]) -> Any:
    """Follow a path by key; or by position, where the values come in a plain sequence."""
    for key, position, count in path:
        if hasattr(value, "keys") and isinstance(key, str):
            value = value[key]
        elif count == 1 and np.isscalar(value):
            continue
        elif isinstance(value, Mapping):
            value = value[key]
        elif len(value) == count:
            value = value[position]
        else:
            raise ValueError(f"{len(value)} values for {count} parts")
    return value


class Codec:
    """Lays the leaves of a space side by side in one row. Values stay as they are; labels become indices, a
    text its bytes, and a date its days.

    Attributes
    ----------
    low, levels : (width,) int arrays
        Each column's first value and its number of values. `levels` is 0 for the columns of a Box.
    texts, strict : int arrays
        The columns of a log's free texts, and the other discrete ones, whose values must be known.
    wide : bool
        Whether it has pictures or texts. Then its rows have the smallest type that holds all the leaves.
    """

    def __init__(self, space: Space[Any]) -> None:
        self.space = space
        self.leaves: list[Leaf] = []
        self.width = 0
        low: list[Array] = []
        levels: list[Array] = []
        for path, leaf in _walk(space):
            size = math.prod(leaf.shape)
            self.leaves.append(Leaf(path, leaf, slice(self.width, self.width + size)))
            self.width += size
            first_values, counts = _levels(leaf)
            low.append(np.broadcast_to(first_values, leaf.shape).ravel().astype(np.int64))
            levels.append(np.broadcast_to(counts, leaf.shape).ravel().astype(np.int64))
        self.low: Array = np.concatenate(low)
        self.levels: Array = np.concatenate(levels)
        self.wide = any(isinstance(leaf.space, Utf8) or layout_of(leaf.space) for leaf in self.leaves)
        if self.wide:
            self.dtype = np.result_type(*(leaf.dtype for leaf in self.leaves))
        else:
            self.dtype = np.result_type(*(leaf.space.dtype or np.int64 for leaf in self.leaves))
        self.labelled = any(isinstance(leaf.space, Labels) for leaf in self.leaves)
        self.texts = np.array([leaf.columns.start for leaf in self.leaves if isinstance(leaf.space, Texts)], np.intp)
        self.strict = np.setdiff1d(np.flatnonzero(self.levels), self.texts)
        self._plain_range = range(space.start, space.start + space.n) if isinstance(space, spaces.Discrete) else None

    @property
    def n_states(self) -> int | None:
        """The number of states, if every column is discrete."""
        return math.prod(self.levels.tolist()) if self.levels.all() else None

    @property
    def names(self) -> list[str]:
        """A name for each column."""
        names = []
        for leaf in self.leaves:
            stem = leaf.name
            names += [f"{stem}_{i}" for i in range(leaf.size)] if leaf.space.shape else [stem]
        return names

    @property
    def integers(self) -> Array:
        """Flags of the columns of a Box of whole numbers."""
        flags = np.zeros(self.width, bool)
        for leaf in self.leaves:
            flags[leaf.columns] = isinstance(leaf.space, spaces.Box) and leaf.space.dtype.kind in "iub"
        return flags

    @property
    def n_cells(self) -> int:
        return sum(leaf.n_cells for leaf in self.leaves)

    def by_name(self, rows: Array) -> dict[str, Array]:
        """Rows as a table's columns. A text is one, and dates stay in days."""
        columns: dict[str, Array] = {}
        for leaf, part in zip(self.leaves, self._split(rows, as_days=True), strict=True):
            columns.update(zip(leaf.cell_names, part.reshape(len(rows), leaf.n_cells).T, strict=True))
        return columns

    def index(self, rows: Array) -> Array:
        """The number of each discrete state, the last column counting fastest."""
        if self.width == 1:
            return rows[:, 0].astype(np.intp) - int(self.low[0])
        return np.asarray(np.ravel_multi_index(tuple((rows.astype(np.int64) - self.low).T), tuple(self.levels)))

    def listed(self) -> Array:
        """Every state of a discrete space, in the order of `index`."""
        rows: Array = np.indices(tuple(self.levels)).reshape(self.width, -1).T + self.low
        return rows

    def encode(self, observation: Any) -> Array:
        """One observation as a (1, width) array."""
        if (
            self._plain_range is not None
            and isinstance(observation, int | np.integer)
            and int(observation) in self._plain_range
        ):
            return np.array([[observation]], np.float64)
        row = np.empty((1, self.width))
        try:
            for path, space, columns in self.leaves:
                row[0, columns] = as_numbers(space, _follow(observation, path)).reshape(columns.stop - columns.start)
        except InputError:
            raise
        except (TypeError, ValueError, KeyError, IndexError) as error:
            raise self._misfit(observation) from error
        if np.count_nonzero(np.isfinite(row)) < self.width:
            raise self._misfit(observation)
        if (stray := self.strays(row)) is not None:
            _, column = stray
            raise self._stray_in(observation, column)
        return row

    def _stray_in(self, observation: Any, column: int) -> InputError:
        leaf = next(leaf for leaf in self.leaves if leaf.columns.stop > column)
        if not (leaf.path and isinstance(leaf.space, Labels)):
            return self._misfit(observation)
        return InputError(
            f"An observation's {leaf.name!r} must lie in {leaf.space}, but is {show(_follow(observation, leaf.path))}. "
            "Nothing is known of another category: correct it, or fit on a log that has it."
        )

    def encode_each(self, observations: Sequence[Any], name: str = "observations") -> Array:
        """A sequence of observations as an (n, width) array."""
        try:
            parts = [
                [_follow(observation, leaf.path) for observation in observations] if leaf.path else observations
                for leaf in self.leaves
            ]
        except (TypeError, ValueError, KeyError, IndexError) as error:
            raise self._misfit(observations[0], name) from error
        return self._join(parts, name)

    def encode_batch(self, batch: Any, name: str = "observations") -> Array:
        """Observations as an (n, width) array, from a sequence of them or from a dict or tuple of columns."""
        if not self._is_columnar(batch):
            return self.encode_each(batch, name)
        try:
            parts = [_follow(batch, leaf.path) for leaf in self.leaves]
        except (TypeError, ValueError, KeyError, IndexError) as error:
            raise self._misfit(batch, name) from error
        return self._join(parts, name)

    def _is_columnar(self, batch: Any) -> bool:
        """Whether a batch holds a column for each part of a Dict or Tuple space, and not one observation a row."""
        depth = len(self.leaves[0].path)
        if not depth:
            return False
        if hasattr(batch, "keys"):
            return True
        if not (isinstance(batch, tuple) and isinstance(self.space, spaces.Tuple) and len(batch) == len(self.space)):
            return False
        return depth > 1 or not isinstance(batch[0], tuple)

    def _join(self, parts: list[Any], name: str) -> Array:
        columns = []
        for part, (_, space, span) in zip(parts, self.leaves, strict=True):
            try:
                columns.append(as_numbers(space, part).reshape(len(part), span.stop - span.start))
            except InputError:
                raise
            except (TypeError, ValueError) as error:
                raise self._misfit(part, name) from error
        if len({len(column) for column in columns}) > 1:
            raise InputError(f"The parts of {name} must be equally long, but have {list(map(len, columns))} rows.")
        return self.side_by_side(columns, name)

    def side_by_side(self, columns: Sequence[Array], name: str) -> Array:
        """Checked rows, from each leaf's (n, size) numbers."""
        rows = np.empty((len(columns[0]), self.width), self.dtype)
        for span in slices(len(rows), _CHECKED_VALUES // self.width + 1):  # Side by side, bytes may grow to doubles.
            together = np.hstack([column[span] for column in columns])
            self.check(together, name, span.start)
            rows[span] = together
        return rows

    def check(self, rows: Array, name: str = "observations", first_row: int = 0) -> None:
        finite(name, rows, first_row)
        stray = self.strays(rows)
        if stray is not None:
            row, column = stray
            value = "" if self.labelled else f" (it is {rows[row, column]})"
            raise InputError(
                f"{name} must lie in {self.space}, but row {first_row + row}, column {self.names[column]!r} "
                f"does not{value}. Correct it or widen the space."
            )

    def strays(self, rows: Array) -> tuple[int, int] | None:
        """The row and column of the first discrete value outside its range."""
        if not len(self.strict):
            return None
        values = rows[:, self.strict] - self.low[self.strict]
        bad = (values < 0) | (values >= self.levels[self.strict])
        if values.dtype.kind == "f":
            bad |= values != np.floor(values)
        if not bad.any():
            return None
        row, column = np.argwhere(bad)[0]
        return int(row), int(self.strict[column])

    def recode(self, rows: Array, source: "Codec", name: str) -> Array:
        """Rows of another codec with as many cells, with its labels' indices and its texts turned into ours."""
        columns = iter(source.by_name(rows).values())
        parts = []
        for leaf in self.leaves:
            parts.append(next(columns) if leaf.n_cells == 1 else np.stack(list(islice(columns, leaf.n_cells)), axis=1))
        return self._join(parts, name)

    def decode(self, row: Array) -> Any:
        """The observation that a (width,) row stands for."""
        values = (part[0] for part in self._split(row[None]))
        return _assemble(self.space, (value.item() if isinstance(value, np.integer) else value for value in values))

    def decode_batch(self, rows: Array) -> Any:
        """Rows as an array, or as a dict or tuple of arrays, with a leading axis of rows."""
        return _assemble(self.space, self._split(rows))

    def _split(self, rows: Array, as_days: bool = False) -> Iterator[Array]:
        for _, space, columns in self.leaves:
            values = rows[:, columns].reshape(len(rows), *space.shape)
            if isinstance(space, Labels):
                yield space.array()[values.astype(np.intp)]
            elif isinstance(space, Utf8) or (isinstance(space, Dates) and not as_days):
                yield space.decode(values)
            else:
                yield values.astype(space.dtype)

    def _misfit(self, value: Any, name: str = "An observation") -> InputError:
        with_info = isinstance(value, tuple) and len(value) == 2 and isinstance(value[1], dict)
        hint = " reset() returns (observation, info): pass the first." if with_info else ""
        return InputError(f"{name} must be finite and lie in {self.space}, but found {show(value)}.{hint}")


def with_leaves(space: Space[Any], leaves: Iterator[Space[Any]]) -> Space[Any]:
    """A space that is nested in the same way, around other leaves."""
    children = _children(space)
    if children is None:
        return next(leaves)
    parts = [(key, with_leaves(child, leaves)) for key, child in children]
    return spaces.Dict(parts) if isinstance(space, spaces.Dict) else spaces.Tuple([part for _, part in parts])


def _assemble(space: Space[Any], values: Iterator[Any]) -> Any:
    children = _children(space)
    if children is None:
        return next(values)
    parts = {key: _assemble(child, values) for key, child in children}
    return parts if isinstance(space, spaces.Dict) else tuple(parts.values())
