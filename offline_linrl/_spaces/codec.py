"""Observations of any supported space, to and from rows of numbers."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces.labels import Labels
from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import finite, show


class _Leaf(NamedTuple):
    path: tuple[tuple[Any, int, int], ...]  # For each level: the key, its position, the number of keys.
    space: Any
    columns: slice


def _children(space: Space[Any]) -> list[tuple[Any, Space[Any]]] | None:
    if isinstance(space, spaces.Dict):
        return list(space.spaces.items())
    return list(enumerate(space.spaces)) if isinstance(space, spaces.Tuple) else None


def _walk(space: Space[Any], path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    children = _children(space)
    if children:
        for position, (key, child) in enumerate(children):
            yield from _walk(child, (*path, (key, position, len(children))))
    elif isinstance(space, spaces.Box | spaces.Discrete | spaces.MultiDiscrete | spaces.MultiBinary | Labels):
        yield path, space
    else:
        raise InputError(
            "Observations must be Discrete, MultiDiscrete, MultiBinary, Box, or a Tuple or Dict of these, "
            f"but the space holds {space}. Convert them with gymnasium.wrappers.TransformObservation."
        )


def _levels(space: Any) -> tuple[Any, Any]:
    """A leaf's first value and its number of values; 0 values for a Box."""
    if isinstance(space, spaces.Box):
        return 0, 0
    if isinstance(space, spaces.MultiDiscrete):
        return space.start, space.nvec
    if isinstance(space, spaces.MultiBinary):
        return 0, 2
    return getattr(space, "start", 0), space.n


def _part(value: Any, path: tuple[tuple[Any, int, int], ...]) -> Any:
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
    """Lays the leaves of a space side by side in one row. Values stay as they are; labels become indices.

    Attributes
    ----------
    low, levels : (width,) int arrays
        Each column's first value and its number of values. `levels` is 0 for the columns of a Box.
    """

    def __init__(self, space: Space[Any]) -> None:
        self.space = space
        self.leaves: list[_Leaf] = []
        self.width = 0
        low: list[Array] = []
        levels: list[Array] = []
        for path, leaf in _walk(space):
            size = math.prod(leaf.shape)
            self.leaves.append(_Leaf(path, leaf, slice(self.width, self.width + size)))
            self.width += size
            for target, values in zip((low, levels), _levels(leaf), strict=True):
                target.append(np.broadcast_to(values, leaf.shape).ravel().astype(np.int64))
        self.low: Array = np.concatenate(low)
        self.levels: Array = np.concatenate(levels)
        self.dtype = np.result_type(*(leaf.space.dtype or np.int64 for leaf in self.leaves))
        self.labelled = any(isinstance(leaf.space, Labels) for leaf in self.leaves)
        self.strict = np.flatnonzero(self.levels)  # The columns whose values must be known ones.
        self._plain_range = range(space.start, space.start + space.n) if isinstance(space, spaces.Discrete) else None

    @property
    def n_states(self) -> int | None:
        """The number of states, if every column is discrete."""
        return math.prod(self.levels.tolist()) if self.levels.all() else None

    @property
    def names(self) -> list[str]:
        """A name for each column."""
        names = []
        for path, space, columns in self.leaves:
            stem = ".".join(str(key) for key, _, _ in path) or "observation"
            size = columns.stop - columns.start
            names += [f"{stem}_{i}" for i in range(size)] if space.shape else [stem]
        return names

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
                value = _part(observation, path)
                values = space.indices(value) if isinstance(space, Labels) else np.asarray(value, float)
                row[0, columns] = values.reshape(columns.stop - columns.start)
        except (TypeError, ValueError, KeyError, IndexError) as error:
            raise self._misfit(observation) from error
        if np.count_nonzero(np.isfinite(row)) < self.width or self.strays(row) is not None:
            raise self._misfit(observation)
        return row

    def encode_each(self, observations: Sequence[Any], name: str = "observations") -> Array:
        """A sequence of observations as an (n, width) array."""
        try:
            parts = [
                [_part(item, leaf.path) for item in observations] if leaf.path else observations for leaf in self.leaves
            ]
        except (TypeError, ValueError, KeyError, IndexError) as error:
            raise self._misfit(observations[0], name) from error
        return self._join(parts, name)

    def encode_batch(self, batch: Any, name: str = "observations") -> Array:
        """Observations as an (n, width) array, from a sequence of them or from a dict or tuple of columns."""
        columnar = hasattr(batch, "keys") or (
            isinstance(batch, tuple)
            and isinstance(self.space, spaces.Tuple)
            and len(batch) == len(self.space)
            and not any(isinstance(part, tuple) for part in batch[:1] if not self.leaves[0].path[1:])
        )
        if not (columnar and self.leaves[0].path):
            return self.encode_each(batch, name)
        try:
            parts = [_part(batch, leaf.path) for leaf in self.leaves]
        except (TypeError, ValueError, KeyError, IndexError) as error:
            raise self._misfit(batch, name) from error
        return self._join(parts, name)

    def _join(self, parts: list[Any], name: str) -> Array:
        columns = []
        for part, (_, space, span) in zip(parts, self.leaves, strict=True):
            try:
                values = space.indices(part) if isinstance(space, Labels) else np.asarray(part)
                if values.dtype.kind not in "iubf":
                    values = values.astype(np.float64)
                columns.append(values.reshape(len(part), span.stop - span.start))
            except (TypeError, ValueError) as error:
                raise self._misfit(part, name) from error
        if len({len(column) for column in columns}) > 1:
            raise InputError(f"The parts of {name} must be equally long, but have {list(map(len, columns))} rows.")
        rows = columns[0] if len(columns) == 1 else np.hstack(columns)
        self.check(rows, name)
        return rows.astype(self.dtype)

    def check(self, rows: Array, name: str = "observations") -> None:
        finite(name, rows)
        stray = self.strays(rows)
        if stray is not None:
            row, column = stray
            raise InputError(
                f"{name} must lie in {self.space}, but row {row}, column {self.names[column]!r} does not"
                f"{'' if self.labelled else f' (it is {rows[row, column]})'}. Correct it or widen the space."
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
        """Rows of another codec of this width, with its labels' indices turned into ours."""
        columns: list[Array] = []
        for part in source._split(rows):
            columns.extend(part.reshape(len(rows), -1).T)
        parts = [np.stack(columns[leaf.columns], axis=1) for leaf in self.leaves]
        return self._join(parts, name)

    def decode(self, row: Array) -> Any:
        """The observation that a (width,) row stands for."""
        values = (part[0] for part in self._split(row[None]))
        return _assemble(self.space, (v.item() if isinstance(v, np.integer) else v for v in values))

    def cells(self, row: Array) -> list[Any]:
        """A (width,) row's values, one for each of `names`."""
        return [value for part in self._split(row[None]) for value in part.ravel().tolist()]

    def decode_batch(self, rows: Array) -> Any:
        """Rows as an array, or as a dict or tuple of arrays, with a leading axis of rows."""
        return _assemble(self.space, self._split(rows))

    def _split(self, rows: Array) -> Iterator[Array]:
        for _, space, columns in self.leaves:
            values = rows[:, columns].reshape(len(rows), *space.shape)
            yield (space.array()[values.astype(np.intp)] if isinstance(space, Labels) else values.astype(space.dtype))

    def _misfit(self, value: Any, name: str = "An observation") -> InputError:
        with_info = isinstance(value, tuple) and len(value) == 2 and isinstance(value[1], dict)
        hint = " reset() returns (observation, info): pass the first." if with_info else ""
        return InputError(f"{name} must be finite and lie in {self.space}, but found {show(value)}.{hint}")


def _assemble(space: Space[Any], values: Iterator[Any]) -> Any:
    children = _children(space)
    if children is None:
        return next(values)
    parts = {key: _assemble(child, values) for key, child in children}
    return parts if isinstance(space, spaces.Dict) else tuple(parts.values())
