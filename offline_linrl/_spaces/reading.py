"""How a log was read. It is saved with the dataset and the agent, and all that reads a case or a table applies it."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces.allowed import Allowed
from offline_linrl._spaces.cells import are_empty, entries, is_empty
from offline_linrl._spaces.encoders import Calendar, Words
from offline_linrl._spaces.encoders.calendar import cells_as_days, written
from offline_linrl._spaces.labels import Labels
from offline_linrl._spaces.layout import STEP_NAMES, Clock, Layout
from offline_linrl._spaces.notation import BLANKS, Notation
from offline_linrl._spaces.spellings import MISSING, NOT_YET
from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import show
from offline_linrl._util.text import plain, unused_name

_SCHEMA_KEYS = "fills", "categorical", "flags", "known_from", "stages", "allowed", "amounts"


def _restore_encoder(record: dict[str, Any]) -> Calendar | Words:
    return Words(tuple(record["words"])) if "words" in record else Calendar(record["form"], tuple(record["parts"]))


def _restore_allowed(record: list[Any] | None) -> Allowed | None:
    return Allowed(*map(tuple, record)) if record else None


@dataclass(frozen=True)
class Reading:
    """All that was settled in reading a log, so that a new case is read in the same way.

    Attributes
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
    notations
        How the columns were written, where the log showed anything of it.
    layout
        The part that each column played, a cost's too; the keywords; and the steps.
    labels
        Those of each column of categories. A file keeps them in its observation space.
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
    notations: dict[str, Notation] = field(default_factory=dict)
    layout: Layout = field(default_factory=lambda: Layout({}, {}))
    labels: dict[str, Labels] = field(default_factory=dict, compare=False)

    def record(self) -> dict[str, Any]:
        """Two keys of a file's header. Format versions before 3 allow no more in "schema" than they know."""
        schema = {key: getattr(self, key) for key in _SCHEMA_KEYS}
        if self.encoders:
            schema["encoders"] = {name: encoder._asdict() for name, encoder in self.encoders.items()}
            schema["made"] = self.made
        notations = {name: notation._asdict() for name, notation in self.notations.items()}
        return {"schema": schema, "reading": {**self.layout.record(), "notations": notations}}

    @classmethod
    def restore(cls, header: dict[str, Any]) -> "Reading":
        schema = header["schema"]
        reading = header.get("reading")  # Files of earlier releases have none.
        notations = reading["notations"] if reading else {}
        restored = {
            "categorical": tuple(schema.get("categorical", ())),
            "amounts": tuple(schema.get("amounts", ())),
            "allowed": tuple(map(_restore_allowed, schema["allowed"])),
            "encoders": {name: _restore_encoder(record) for name, record in schema.get("encoders", {}).items()},
            "notations": {name: Notation(**record) for name, record in notations.items()},
            "layout": Layout.restore(reading) if reading else Layout.of_earlier_file(header),
        }
        return cls(**(schema | restored))

    @property
    def format_version(self) -> int:
        """The lowest file format whose releases read new cases and later tables as this does."""
        points_group = any(notation.grouped and notation.decimal == "," for notation in self.notations.values())
        seems_a_clock = self.layout.steps.numbered and (
            plain(self.layout.roles["step"]) in STEP_NAMES or self.clock != Clock()
        )
        is_weighted_or_net = "weight" in self.layout.roles or self.layout.net_of is not None
        if self.encoders or points_group or seems_a_clock or len(self.layout.key) > 1 or is_weighted_or_net:
            return 3
        return 2 if self.stages else 1

    def with_labels(self, space: Any) -> "Reading":
        """This reading with the labels that the Dict space of the observations holds."""
        return replace(self, labels={name: space[name] for name in self.categorical if type(space[name]) is Labels})

    def with_encoders(self, encoders: dict[str, Calendar | Words]) -> "Reading":
        taken = {*self.fills, *self.flags.values()}
        made = {}
        for name, encoder in encoders.items():
            made[name] = [unused_name(f"{name}_{output}", taken) for output in encoder.outputs]
            taken.update(made[name])
        return replace(self, encoders=encoders, made=made)

    def notation(self, name: str) -> Notation:
        """How any column was written. A decimal mark that the user named holds for all."""
        named = self.layout.keywords.get("decimal", "")
        return self.notations.get(name) or Notation(named, grouped=bool(named))

    @property
    def clock(self) -> Clock:
        roles = self.layout.roles
        steps = self.layout.steps
        if steps.first is not None:
            return Clock(roles["step"], steps.first)
        if steps.numbered:
            taken = {*self.fills, *map(plain, self.fills), plain(roles["step"])}
            return Clock(unused_name("step_number", taken) if "step" in taken else "step")
        return Clock("step_number" if "step" in self.fills else "step")

    @property
    def dates(self) -> dict[str, Calendar]:
        return {name: encoder for name, encoder in self.encoders.items() if isinstance(encoder, Calendar)}

    @property
    def added_spaces(self) -> dict[str, Space[Any]]:
        """The spaces of the columns that follow the table's own in a state: the flags, and what the encoders make."""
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
        return {name: self.fills[name] for name in (*self.flags, *self.known_from) if not self.holds_words(name)}

    def holds_words(self, name: str) -> bool:
        """Whether an observation column has categories or text, and not numbers or dates."""
        return name in self._categorical

    @cached_property
    def _categorical(self) -> frozenset[str]:
        return frozenset(self.categorical)

    def value(self, name: str, cell: Any) -> Any:
        """What one cell of an observation column says: None if it is empty, and else a number, a label, a text or a
        date. A category that the log never had stays as it is."""
        if is_empty(cell):
            return None
        text = cell.strip() if isinstance(cell, str) else None
        if name in self.labels:
            spellings = self.labels[name].spellings
            if (label := spellings.find(cell)) is not None:
                return label
            return None if text in spellings.blanks else cell
        if text is None or self.holds_words(name):
            return cell
        if text in BLANKS:
            return None
        return cell if name in self.encoders else self._number(name, text)

    def _number(self, name: str, text: str) -> float:
        number = self.notation(name).number(text)
        if math.isnan(number):
            raise InputError(
                f"Column {name!r} must hold numbers that leave no doubt of their decimal mark, but has {show(text)}. "
                "Write it as 1234.5."
            )
        return number

    def values(self, name: str, column: Any) -> Array:
        """`value` for a whole column, whose numbers may have NaN for empty. Each distinct cell is read once."""
        cells = np.asarray(column, object if self.holds_words(name) else None)
        if cells.dtype.kind in "iubf":
            return cells
        listed = (cells.astype("datetime64[s]") if cells.dtype.kind == "M" else cells).tolist()
        meant = {cell: self.value(name, cell) for cell in set(listed)}
        if cells.dtype == object and all(value is cell for cell, value in meant.items()):
            return cells
        return np.fromiter(map(meant.__getitem__, listed), object, len(listed))

    def complete(self, row: Any, step: Any = None) -> Any:
        """One observation, from a mapping or from a sequence in column order. A misfit is left for the codec."""
        try:
            cells = self._filled(self._named(row), step)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError):
            return row
        encoded = self._encoded({name: np.array([cells[name]], object) for name in self.encoders})
        return cells | {name: column[0] for name, column in encoded.items()}

    def _filled(self, cells: Any, step: Any) -> dict[str, Any]:
        result = {}
        for name, fill in self.fills.items():
            later = step is not None and step < self.known_from.get(name, 0)
            value = self._hidden(name) if later else self.value(name, cells[name])
            result[name] = fill if value is None else value
            if name in self.flags:
                flagged = not later and bool(cells.get(self.flags[name], 0))
                result[self.flags[name]] = int(value is None or flagged)
        return result

    def complete_all(self, batch: Any, steps: Any = None) -> Any:
        """`complete` for a mapping of columns, an array of rows, or a sequence of observations."""
        if isinstance(batch, np.ndarray) and batch.dtype.kind in "iubf":
            batch = self._named(list(batch.reshape(len(batch), -1).T))
        if not hasattr(batch, "keys"):
            row_steps = np.broadcast_to(steps, len(batch)) if np.ndim(steps) == 0 else steps
            return [self.complete(row, step) for row, step in zip(batch, row_steps, strict=False)]
        try:
            columns = self._all_filled(batch, steps)
        except InputError:
            raise
        except (KeyError, TypeError, ValueError):
            return batch
        return columns | self._encoded(columns)

    def _all_filled(self, batch: Any, steps: Any) -> dict[str, Array]:
        n = len(batch[next(iter(batch.keys()))])
        result = {}
        for name, fill in self.fills.items():
            later = np.broadcast_to(steps is not None and np.less(steps, self.known_from.get(name, 0)), n)
            cells = self.values(name, np.full(n, fill) if later.all() else batch[name])
            empty = are_empty(cells) & ~later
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
        """Undo `complete_all`: the table's columns, with NaN or None where a cell was filled, and dates as text."""
        cells = {name: columns[name] for name in self.fills}
        cells |= {name: np.where(columns[flag], np.nan, cells[name]) for name, flag in self.flags.items()}
        for name in self.dates:
            cells[name] = np.where(np.isnan(cells[name]), np.array(None), written(columns[name]))
        for name in self.categorical:
            if cells[name].dtype == object:
                cells[name] = np.where(cells[name] == MISSING, np.array(None), cells[name])
        return cells

    def mask(self, row: Any, step: int, actions: Sequence[Sequence[Any]]) -> Array | None:
        """The (ΣA,) flags that the stage or the row's own cells give, if any."""
        if self.stages:
            stage_actions = list(self.stages.values())[min(step, len(self.stages) - 1)]
            return np.array([action in stage_actions for action in actions[0]])
        if not hasattr(row, "keys"):
            return None
        given = [allowed if allowed and allowed.is_among(row) else None for allowed in self.allowed]
        if not any(given):
            return None
        masks = []
        for allowed, labels in zip(given, actions, strict=True):
            if allowed:
                masks.append(allowed.mask([row[column] for column in allowed.columns], labels))
            else:
                masks.append(np.ones(len(labels), bool))
        return np.concatenate(masks)

    def _hidden(self, name: str) -> Any:
        """What stands in a column before the stage at which it is known."""
        return NOT_YET if self.holds_words(name) else self.fills[name]

    def _named(self, row: Any) -> Any:
        """A row's cells under the names of our columns."""
        if hasattr(row, "keys"):
            if all(name in row for name in self.fills):
                return row
            spread = dict(entry for key in row.keys() for entry in entries(str(key), row[key]))  # noqa: SIM118
            cells = {name.removesuffix("_0"): cell for name, cell in spread.items()} | spread
            # As a table's columns are found: a name may differ in its letter case and spacing.
            alike = {plain(name): cell for name, cell in cells.items() if name not in self.fills}
            return {name: alike[plain(name)] for name in self.fills if plain(name) in alike} | cells
        listed = [row] if row is None or np.isscalar(row) else list(row)
        names = [*self.fills, *dict.fromkeys(self.flags.values())][: max(len(listed), len(self.fills))]
        return dict(zip(names, listed, strict=True))
