"""What is observed in a task, to and from rows of numbers."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
from gymnasium import Space, spaces

from offline_linrl._spaces.codec import Codec, Leaf
from offline_linrl._spaces.encoders.calendar import Calendar, cells_as_days, written
from offline_linrl._spaces.history import History
from offline_linrl._spaces.labels import Labels
from offline_linrl._spaces.layout import Clock
from offline_linrl._spaces.players import OBSERVATION, Players
from offline_linrl._spaces.reading import Reading
from offline_linrl._spaces.reduction import Reduction
from offline_linrl._spaces.text import Utf8
from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import show
from offline_linrl._util.text import plain


def clocked(state_space: Space[Any], horizon: int) -> spaces.Dict:
    """The space of observations {"state": ..., "step": ...}."""
    return spaces.Dict({"state": state_space, "step": spaces.Discrete(horizon + 1)})


def _has_clock(space: Space[Any]) -> bool:
    if not isinstance(space, spaces.Dict) or set(space.spaces) != {"state", "step"}:
        return False
    step = space["step"]
    return isinstance(step, spaces.Discrete) and bool(step.start == 0)


def paired_space(first: Space[Any], second: Space[Any]) -> Space[Any]:
    """The space of two players' observations. If both carry the step, it is kept once."""
    if isinstance(first, spaces.Dict) and isinstance(second, spaces.Dict) and _has_clock(first) and _has_clock(second):
        return spaces.Dict({"state": spaces.Tuple([first["state"], second["state"]]), "step": first["step"]})
    return spaces.Tuple([first, second])


def _dates_as_labels(dates: Array, labels: Labels, form: str) -> Array:
    """For an agent whose log had its dates as categories: each date as the label that spells it, if one does."""
    days = cells_as_days(np.array(list(map(str, labels.labels))), form)
    known = ~np.isnan(days)
    spellings = dict(zip(written(days[known]), labels.array()[known].tolist(), strict=True))
    return np.array([spellings.get(date, date) for date in dates], object)


class Observations:
    """The half of `Spaces` that knows nothing of actions.

    Two kinds of spaces are made from others, their `_source`. With a `history`, the state is the source's followed by
    summaries of earlier rows. With a `reduction`, observations are the source's, but its pictures and texts become a
    few columns of the state.
    """

    history: History | None = None
    reduction: Reduction | None = None
    _source: Any = None

    def __init__(
        self, observation_space: Space[Any], game: bool, players: Players | None, reading: Reading | None
    ) -> None:
        self.players = players or Players()
        self.game = game
        self.observation_space = observation_space
        self.clocked = _has_clock(observation_space)
        self.codec = Codec(observation_space["state"] if self.clocked else observation_space)  # type: ignore[index]
        self.reading = reading.with_labels(self.codec.space) if reading else None
        self.turns = self.game and self.players.turns is not None
        for leaf in self.codec.leaves:
            if game and isinstance(leaf.space, Utf8):
                raise InputError(
                    f"A game's observations must be numbers, but {leaf.name!r} is text. Convert it with a wrapper."
                )

    @property
    def unreduced(self) -> Self:
        return cast(Self, self._source) if self.reduction else self

    @property
    def present(self) -> Self:
        """The spaces of the observations as they come: unreduced, and with no history."""
        return self if self._source is None else cast(Self, self._source.present)

    def from_unreduced(self, states: Array) -> Array:
        return self.reduction(states) if self.reduction else states

    def beside(self, states: Array, summaries: Array) -> Array:
        """States of these spaces, from the present states and the summaries of their history."""
        return np.hstack([states, summaries], dtype=self.codec.dtype, casting="unsafe")

    def read(self, observation: Any, step: Any = None) -> tuple[Array, int | None]:
        """The (1, width) state in an observation, and its step if it has one."""
        if self.reduction:
            row, clock = self.unreduced.read(observation, step)
            return self.reduction(row), clock
        if self.game:
            observation = self._joint(observation)
        clock = None
        if self._carries_step(observation):
            observation, clock = observation["state"], observation["step"]
        if self.reading:
            observation = self.reading.complete(observation, clock if step is None else step)
        return self.codec.encode(observation), clock

    def read_batch(self, batch: Any, name: str = "observations", steps: Any = None) -> tuple[Array, Array | None]:
        """The (n, width) states in a batch of observations, and their steps if they have them."""
        if self.reduction:
            rows, clocks = self.unreduced.read_batch(batch, name, steps)
            return self.reduction(rows), clocks
        if self.game and isinstance(batch, list):
            batch = [self._joint(observation) for observation in batch]
        clock = None
        if self._carries_step(batch):
            clock = np.asarray(batch["step"])
            batch = batch["state"]
        elif not hasattr(batch, "keys") and len(batch) and self._carries_step(batch[0]):
            clock = np.array([observation["step"] for observation in batch])
            batch = [observation["state"] for observation in batch]
        if self.reading:
            batch = self.reading.complete_all(batch, clock if steps is None else steps)
        return self.codec.encode_batch(batch, name), clock

    def columns(self, states: Array, made: bool = False) -> dict[str, Array]:
        """States as a table's columns, with the cells that were filled empty again. With `made`, also the columns
        that were made from its dates and texts."""
        columns = self.codec.by_name(states)
        if self.reading is None:
            return columns
        return self.reading.emptied(columns) | {name: columns[name] for name in self.made_names if made}

    @cached_property
    def column_names(self) -> list[str]:
        if self.reading:
            return list(self.reading.fills)
        return [name for leaf in self.codec.leaves for name in leaf.cell_names]

    @property
    def clock(self) -> Clock:
        if self.reading:
            return self.reading.clock
        return Clock("step_number" if "step" in self.column_names else "step")

    @cached_property
    def labels_of(self) -> dict[str, Labels]:
        """Each column of categories."""
        return {leaf.name: leaf.space for leaf in self.codec.leaves if type(leaf.space) is Labels}

    @property
    def dates(self) -> dict[str, Calendar]:
        """A table's columns of dates, with their encoders."""
        return self.reading.dates if self.reading else {}

    @property
    def made_names(self) -> list[str]:
        return [name for names in self.reading.made.values() for name in names] if self.reading else []

    @property
    def meanings(self) -> dict[str, str]:
        """How each column that is not the log's own is made."""
        return (self.reading.meanings if self.reading else {}) | self.history_meanings

    @property
    def history_meanings(self) -> dict[str, str]:
        """How each column of the history is made, also from a column that has empty cells."""
        if self.history is None:
            return {}
        meanings = self.history.meanings
        gapped = self.present.reading.flags if self.present.reading else {}
        for summary in self.history.summaries:
            if summary.signal.name in gapped:
                meanings[summary.name] += f"; an empty {summary.signal.name!r} counts as {summary.signal.usual!r}"
        return meanings

    def shares_columns(self, source: "Observations") -> bool:
        """Whether each of our columns is one of the source's, by name."""
        space = self.codec.space
        flat = isinstance(space, spaces.Dict) and len(space.spaces) == self.codec.width
        return (
            flat
            and all(not leaf.space.shape for leaf in self.codec.leaves)
            and set(map(plain, self.column_names)) <= set(map(plain, source.column_names))
        )

    def can_read(self, source: "Observations") -> bool:
        """Whether `translate` can turn the source's states into ours."""
        if self.reduction or source.reduction:
            return not source.reduction and self.unreduced.can_read(source)
        if self.shares_columns(source):
            return True
        if bool(self.history) != bool(source.history):
            return not self.history and self.can_read(source.present)
        made = len(self.made_names) + len(source.made_names)
        return self.codec.n_cells == source.codec.n_cells and not made and not (self.reading and source.reading)

    def translate(self, states: Array, source: "Observations", steps: Any, name: str) -> Array:
        """States of other spaces as ours. Columns are matched by name, or failing that by position."""
        if self.reduction:
            return self.reduction(self.unreduced.translate(states, source, steps, name))
        if source.history and not self.history and not self.shares_columns(source):
            return self.translate(states[:, : source.present.codec.width], source.present, steps, name)
        if self.shares_columns(source):
            return self._translate_by_name(states, source, steps, name)
        if self.codec.labelled or source.codec.labelled or self.codec.width != source.codec.width:
            return self.codec.recode(states, source.codec, name)
        self.codec.check(states, name)
        return states

    def _translate_by_name(self, states: Array, source: "Observations", steps: Any, name: str) -> Array:
        given = source.columns(states)
        by_plain_name = {plain(column): cells for column, cells in given.items()}
        columns = {column: given.get(column, by_plain_name[plain(column)]) for column in self.column_names}
        strict = set(self.codec.strict.tolist())
        for column, leaf in zip(self.codec.names, self.codec.leaves, strict=True):
            if not (isinstance(leaf.space, Labels) and leaf.columns.start in strict):
                continue
            if column in source.dates:
                columns[column] = _dates_as_labels(columns[column], leaf.space, source.dates[column].form)
            if self.reading:
                columns[column] = self.reading.values(column, columns[column])
            unknown = set(columns[column].tolist()) - {None, *leaf.space.labels}
            if unknown:
                raise InputError(
                    f"{name} must have known categories, but column {column!r} has {show(min(unknown, key=str))}, "
                    "which its own log did not. Join the two logs, and split them at random."
                )
        return self.codec.encode_batch(self.reading.complete_all(columns, steps) if self.reading else columns, name)

    def _joint(self, observation: Any) -> Any:
        """PettingZoo's dict of observations as one; anything else as it is."""
        if self.turns and isinstance(observation, Mapping) and observation.keys() <= set(self.players.names):
            if len(observation) != 1:
                raise InputError(
                    f"The players take turns, so pass the observation of the one to move, as {{name: observation}}, "
                    f"but found the keys {show(list(observation))}."
                )
            return self.turn_of(*next(iter(observation.items())))
        if not self.players.key(observation):
            return observation
        first, second = (observation[name] for name in self.players.names)
        if not self.players.paired:
            return first
        return {"state": (first["state"], second["state"]), "step": first["step"]} if self.clocked else (first, second)

    def turn_of(self, name: Any, observation: Any) -> Any:
        """The state in which a player is to move and sees this."""
        key = str(self.players.turns)
        if self.reading is None:
            return {key: name, OBSERVATION: observation}
        if not hasattr(observation, "keys"):
            others = [column for column in self.column_names if column != key]
            observation = dict(zip(others, np.ravel(observation), strict=False))
        return {**observation, key: name}

    @property
    def mover_leaf(self) -> Leaf:
        """In a game with turns, the part of the state that names the player to move."""
        return next(leaf for leaf in self.codec.leaves if leaf.path[0].key == self.players.turns)

    def movers(self, states: Array) -> Array:
        """The side that is to move in each of (n, width) states."""
        leaf = self.mover_leaf
        return np.asarray(states[:, leaf.columns.start] == leaf.space.position[self.players.names[1]], np.intp)

    def _carries_step(self, observation: Any) -> bool:
        if not isinstance(observation, Mapping) or observation.keys() != {"state", "step"}:
            return False
        space = self.codec.space
        return self.clocked or not (isinstance(space, spaces.Dict) and "step" in space.spaces)

    def observation(self, state: Array, step: int) -> Any:
        """The observation of a (width,) state at a step; for a game, PettingZoo's dict of them."""
        decoded = self.codec.decode(state)
        if not self.game or self.turns:
            return {"state": decoded, "step": step} if self.clocked else decoded
        views = decoded if self.players.paired else (decoded, self.codec.decode(state))
        if self.clocked:
            views = [{"state": view, "step": step} for view in views]
        return dict(zip(self.players.names, views, strict=True))

    def observations(self, states: Array, steps: Array) -> Any:
        decoded = self.codec.decode_batch(states)
        return {"state": decoded, "step": steps} if self.clocked else decoded
