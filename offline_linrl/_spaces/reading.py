"""How a row of a log's table becomes an observation, so that new cases are read as the log was."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces.allowed import Allowed
from offline_linrl._spaces.cells import NO_NUMBER, entries, is_empty
from offline_linrl._spaces.encoders import Calendar, Words
from offline_linrl._spaces.encoders.calendar import cells_as_days, written
from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import show
from offline_linrl._util.text import unused_name

MISSING, NOT_YET = "(missing)", "(not yet)"  # The categories of an empty cell, and of one from a later stage.


@dataclass(frozen=True)
class Reading:
    """Attributes
    ----------
    fills
        For each of the table's observation columns, in order, what stands in for an empty cell.
    categorical
        Those of them that hold categories.
    flags
        For the columns of numbers that had empty cells: the observation that says so.
    known_from
        For the columns of a later stage: the first step at which they are known.
    stages
        Each stage's action column, with its actions.
    allowed
        For each player, where a row says which actions are allowed.
    amounts
        The action columns, if they hold amounts.
    encoders
        For the columns of dates and of text: what makes more columns from them. A date itself is held in days.
    made
        The names of those columns.
    """

    fills: dict[str, Any]
    categorical: tuple[str, ...] = ()
    flags: dict[str, str] = field(default_factory=dict)
    known_from: dict[str, int] = field(default_factory=dict)
    stages: dict[str, list[Any]] = field(default_factory=dict)
    allowed: tuple[Allowed | None, ...] = ()
    amounts: tuple[str, ...] = ()
    encoders: dict[str, Calendar | Words] = field(default_factory=dict)
    made: dict[str, list[str]] = field(default_factory=dict)

    def record(self) -> dict[str, Any]:
        """Format versions before 3 know nothing of encoders."""
        record = asdict(self) | {"encoders": {name: own._asdict() for name, own in self.encoders.items()}}
        return {key: value for key, value in record.items() if self.encoders or key not in ("encoders", "made")}

    @classmethod
    def restore(cls, record: dict[str, Any]) -> "Reading":
        allowed = tuple(own and Allowed(*map(tuple, own)) for own in record["allowed"])
        names = {key: tuple(record.get(key, ())) for key in ("categorical", "amounts")}
        encoders = {
            name: Words(tuple(own["words"])) if "words" in own else Calendar(own["form"], tuple(own["parts"]))
            for name, own in record.get("encoders", {}).items()
        }
        return cls(**{**record, **names, "allowed": allowed, "encoders": encoders})

    def with_encoders(self, encoders: dict[str, Calendar | Words]) -> "Reading":
        taken, made = {*self.fills, *self.flags.values()}, {}
        for name, encoder in encoders.items():
            made[name] = [unused_name(f"{name}_{output}", taken) for output in encoder.outputs]
            taken.update(made[name])
        return replace(self, encoders=encoders, made=made)

    @property
    def dates(self) -> dict[str, Calendar]:
        return {name: own for name, own in self.encoders.items() if isinstance(own, Calendar)}

    @property
    def added_spaces(self) -> dict[str, Space[Any]]:
        """Of the columns that follow the table's own in a state: the flags, and what the encoders make."""
        added: dict[str, Space[Any]] = {flag: spaces.Discrete(2) for flag in self.flags.values()}
        for name, encoder in self.encoders.items():
            added.update(zip(self.made[name], encoder.outputs.values(), strict=True))
        return added

    @property
    def meanings(self) -> dict[str, str]:
        """How each of the encoders' columns is made."""
        return {
            made: meaning
            for name, encoder in self.encoders.items()
            for made, meaning in zip(self.made[name], encoder.meanings(name), strict=True)
        }

    @property
    def made_fills(self) -> dict[str, Any]:
        """What the encoders make of an empty cell."""
        encoded = self._encoded({name: np.array([self.fills[name]], object) for name in self.encoders})
        return {made: encoded[made][0] for names in self.made.values() for made in names}

    @property
    def encoding(self) -> dict[str, Any]:
        """The fills that stand in the stored states."""
        return {name: self.fills[name] for name in (*self.flags, *self.known_from) if name not in self.categorical}

    def complete(self, row: Any, step: Any = None) -> Any:
        """One observation, from a mapping or from a sequence in column order. A misfit is left for the codec."""
        try:
            cells = self._filled(self._named(row), step)
        except (KeyError, TypeError, ValueError):
            return row
        encoded = self._encoded({name: np.array([cells[name]], object) for name in self.encoders})
        return cells | {name: column[0] for name, column in encoded.items()}

    def _filled(self, cells: Any, step: Any) -> dict[str, Any]:
        result = {}
        for name, fill in self.fills.items():
            later = step is not None and step < self.known_from.get(name, 0)
            empty = not later and self._is_empty(name, cell := cells[name])
            result[name] = self._hidden(name) if later else fill if empty else cell
            if name in self.flags:
                result[self.flags[name]] = int(empty or (not later and bool(cells.get(self.flags[name], 0))))
        return result

    def complete_all(self, batch: Any, steps: Any = None) -> Any:
        """The same for a mapping of columns, an array of rows, or a sequence of observations."""
        if isinstance(batch, np.ndarray) and batch.dtype.kind in "iubf":
            batch = self._named(list(batch.reshape(len(batch), -1).T))
        if not hasattr(batch, "keys"):
            each = np.broadcast_to(steps, len(batch)) if np.ndim(steps) == 0 else steps
            return [self.complete(row, step) for row, step in zip(batch, each, strict=False)]
        try:
            columns = self._all_filled(batch, steps)
        except (KeyError, TypeError, ValueError):
            return batch
        return columns | self._encoded(columns)

    def _all_filled(self, batch: Any, steps: Any) -> dict[str, Array]:
        n, result = len(batch[next(iter(batch.keys()))]), {}
        for name, fill in self.fills.items():
            later = np.broadcast_to(steps is not None and np.less(steps, self.known_from.get(name, 0)), n)
            cells = self._cells(name, np.full(n, fill) if later.all() else batch[name])
            empty = self.empties(name, cells) & ~later
            result[name] = np.where(empty, fill, cells) if empty.any() else cells
            if later.any():
                result[name] = np.where(later, self._hidden(name), result[name])
            if name in self.flags:
                flagged = np.asarray(batch[self.flags[name]], bool) if self.flags[name] in batch else False
                result[self.flags[name]] = (empty | flagged & ~later).astype(np.int64)
        return result

    def _encoded(self, columns: Mapping[str, Array]) -> dict[str, Array]:
        """From filled columns: dates as days, and all that the encoders make."""
        encoded = {}
        for name, encoder in self.encoders.items():
            if isinstance(encoder, Calendar):
                values = encoded[name] = cells_as_days(columns[name], encoder.form)
                if np.isnan(values).any():
                    raise InputError(
                        f"Column {name!r} must hold dates, but has {show(columns[name][np.isnan(values)][0])}. Write "
                        "it as the log did, or as 2024-01-31."
                    )
            else:
                values = np.where((columns[name] == MISSING) | (columns[name] == NOT_YET), "", columns[name])
            encoded.update(zip(self.made[name], encoder(values).T, strict=True))
        return encoded

    def emptied(self, columns: Mapping[str, Array]) -> dict[str, Array]:
        """The reverse: the table's own columns, with NaN or None where a cell was filled, and dates as text."""
        cells = {name: columns[name] for name in self.fills}
        cells |= {name: np.where(columns[flag], np.nan, cells[name]) for name, flag in self.flags.items()}
        for name in self.dates:
            cells[name] = np.where(np.isnan(cells[name]), np.array(None), written(columns[name]))
        for name in self.categorical:
            cells[name] = (
                np.where(cells[name] == MISSING, np.array(None), cells[name])
                if cells[name].dtype == object
                else cells[name]
            )
        return cells

    def empties(self, name: str, cells: Array) -> Array:
        if cells.dtype.kind in "iubf":
            return np.asarray(cells != cells)
        own = cells.tolist()
        empty = [cell for cell in set(own) if self._is_empty(name, cell)]
        return np.fromiter(map(set(empty).__contains__, own), bool, len(own)) if empty else np.zeros(len(own), bool)

    def mask(self, row: Any, step: int, actions: Sequence[Sequence[Any]]) -> Array | None:
        """The (ΣA,) flags that the stage or the row's own cells give, if any."""
        if self.stages:
            own = list(self.stages.values())[min(step, len(self.stages) - 1)]
            return np.array([action in own for action in actions[0]])
        given = [
            own if own and hasattr(row, "keys") and all(c in row for c in own.columns) else None for own in self.allowed
        ]
        if not any(given):
            return None
        return np.concatenate(
            [
                own.mask([row[column] for column in own.columns], labels) if own else np.ones(len(labels), bool)
                for own, labels in zip(given, actions, strict=True)
            ]
        )

    def _cells(self, name: str, column: Any) -> Array:
        cells = np.asarray(column, object if name in self.categorical else None)
        if name not in self.encoders or cells.dtype.kind in "iuf":
            return cells
        return (cells.astype("datetime64[s]") if cells.dtype.kind == "M" else cells).astype(object)

    def _hidden(self, name: str) -> Any:
        return NOT_YET if name in self.categorical else self.fills[name]

    def _is_empty(self, name: str, cell: Any) -> bool:
        return is_empty(cell) or (isinstance(cell, str) and cell in NO_NUMBER and name not in self.categorical)

    def _named(self, row: Any) -> Any:
        if hasattr(row, "keys"):
            if all(name in row for name in self.fills):
                return row
            spread = dict(entry for key in row.keys() for entry in entries(key, row[key]))  # noqa: SIM118
            return {name.removesuffix("_0"): cell for name, cell in spread.items()} | spread
        cells = [row] if row is None or np.isscalar(row) else list(row)
        names = [*self.fills, *dict.fromkeys(self.flags.values())][: max(len(cells), len(self.fills))]
        return dict(zip(names, cells, strict=True))
