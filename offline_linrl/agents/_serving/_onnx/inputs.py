"""A model's inputs, and how they become the states and masks that the agent knows."""

import re
from typing import Any

import numpy as np

from offline_linrl._spaces import Labels, Spaces
from offline_linrl._spaces.allowed import Allowed, spelled
from offline_linrl._spaces.encoders import Calendar, Words
from offline_linrl._spaces.spellings import NOT_YET
from offline_linrl._util.text import plain, unused_name
from offline_linrl.agents._serving._onnx import encoders, patterns
from offline_linrl.agents._serving._onnx.graph import BOOL, DOUBLE, INT, STRING, Graph, Value

_RESERVED = "step", "mask", "action", ""  # No input can have these names.


class Inputs:
    """A graph with the inputs of a model for these spaces.

    Attributes
    ----------
    steps : (n,)
    states : (n, width)
    allowed : (n, A) flags
    unknown : (n,) flags
        Of the rows with a category that the log never had.
    """

    def __init__(self, learned: Spaces) -> None:
        spaces = learned.unreduced
        listing = spaces.reading.allowed[0] if spaces.reading and spaces.reading.allowed else None
        self._names = [*spaces.column_names, *(listing.columns if listing else ())]
        self.spaces = spaces
        self.graph = Graph(self._names)
        self.steps = self.graph.input("step", INT, ["n"])
        self.unknown = self.steps < 0
        self.states = self._states()
        self.graph.inputs.append(self.graph.inputs.pop(0))  # The step is listed after the observation.
        self.allowed = self.steps.equals(self.steps).shaped(-1, 1) & np.ones((1, spaces.n_actions), bool)
        if spaces.action.labels:
            self._add_masks(listing)
        if learned.reduction:
            self.spaces = learned
            self.states = encoders.reduced(learned.reduction, self.states)

    @property
    def description(self) -> str:
        """What a caller must know of the inputs that are not the log's own cells."""
        spaces = self.spaces
        dates = {name: calendar.number for name, calendar in spaces.dates.items()}
        made = dates | spaces.history_meanings
        if spaces.reading and spaces.reading.layout.steps.numbered:
            column = spaces.reading.layout.roles["step"]
            made["step"] = f"the number of the episode's earlier rows, whatever its {column!r}"
        return "\n".join(f"{name}: {meaning}" for name, meaning in made.items())

    def lottery_numbers(self) -> Value:
        """An optional input for an agent whose cases can tie under its budget: (n,) numbers in [0, 1), or NaN."""
        given = self.graph.input(unused_name("lottery", self._names), DOUBLE, ["rows_drawn"], np.array([np.nan]))
        return self.steps.to(DOUBLE) * 0.0 + given

    def _states(self) -> Value:
        """The states, from an input for each of a log's columns, or from one for an environment's observation."""
        spaces = self.spaces
        codec = spaces.codec
        if spaces.shares_columns(spaces) or (codec.labelled and codec.width == len(codec.leaves)):
            columns: dict[str, Value] = {}
            for name in spaces.column_names:
                columns |= self._column(name)
            return self.graph.side_by_side([columns[name].shaped(-1, 1) for name in codec.names])
        shape = (codec.width,) if codec.leaves[0].path else codec.space.shape
        return self.graph.input("observation", DOUBLE, ["n", *(shape or ())]).shaped(-1, codec.width)

    def _input(self, name: str, words: bool) -> Value:
        input_name = unused_name(f"observed_{name}", self._names) if name in _RESERVED else name
        return self.graph.input(input_name, STRING if words else DOUBLE, ["n"])

    def _column(self, name: str) -> dict[str, Value]:
        """The column as the codec holds it, and those that are made from it."""
        codec = self.spaces.codec
        reading = self.spaces.reading
        place = codec.names.index(name)
        space = codec.leaves[place].space
        encoder = reading.encoders.get(name) if reading else None
        not_yet_known = self.steps < (reading.known_from.get(name, 0) if reading else 0)
        if reading and isinstance(encoder, Words):
            flags = (not_yet_known.choose(0.0, flag) for flag in encoders.words(encoder, self._input(name, True)))
            return {name: self.steps.to(DOUBLE) * 0.0, **dict(zip(reading.made[name], flags, strict=True))}

        is_worded = isinstance(space, Labels) and not space.spellings.numbers
        cells = self._input(name, is_worded)
        empty = patterns.are_blank(cells, space.spellings.blanks) if is_worded else cells.op("IsNaN")
        fill = hidden = reading.fills[name] if reading else np.nan
        if isinstance(space, Labels):
            cells = patterns.label_indices(cells, space, any_spelling=place in codec.strict).to(DOUBLE)
            fill, hidden = space.position.get(fill, -1), space.position.get(NOT_YET, -1)
        filled = not_yet_known.choose(float(hidden), empty.choose(float(fill), cells))
        if isinstance(space, Labels) and place in codec.strict:
            self.unknown |= filled < 0.0

        columns = {name: filled}
        if reading and name in reading.flags:
            columns[reading.flags[name]] = (empty & ~not_yet_known).to(DOUBLE)
        if reading and isinstance(encoder, Calendar):
            columns.update(zip(reading.made[name], encoders.calendar(encoder, filled), strict=True))
        return columns

    def _add_masks(self, listing: Allowed | None) -> None:
        """Narrow `allowed` by the optional mask, one within the observation, the stage, and the log's own listing."""
        graph = self.graph
        reading = self.spaces.reading
        labels = self.spaces.actions[0].labels
        self.allowed &= graph.input("mask", BOOL, ["rows", len(labels)], np.ones((1, len(labels)), bool))
        names = self.spaces.codec.names
        mask_columns = [place for place, name in enumerate(names) if re.fullmatch(r"action_mask_\d+", plain(name))]
        if len(mask_columns) == len(labels) and not reading:
            self.allowed &= self.states.take(mask_columns, 1) > 0.0
        if reading and reading.stages:
            by_stage = np.array([[label in offered for label in labels] for offered in reading.stages.values()])
            self.allowed &= graph.constant(by_stage).take(self.steps.op("Min", len(by_stage) - 1))
        if listing:
            self.allowed &= graph.side_by_side([flags.shaped(-1, 1) for flags in self._listed(listing, labels)])

    def _listed(self, listing: Allowed, labels: list[Any]) -> list[Value]:
        """Each action's flags, from the log's own columns. A row with only empty cells allows everything."""
        if len(listing.columns) > 1:
            columns = [self._input(name, words=False) for name in listing.columns]
            is_filled = self.graph.side_by_side([~column.op("IsNaN").shaped(-1, 1) for column in columns])
            empty = ~is_filled.any().shaped(-1)
            flags = [column > 0.0 for column in columns]
        else:
            cells = self._input(listing.columns[0], words=True)
            empty = patterns.are_blank(cells)
            flags = patterns.flagged(cells, len(listing.labels)) if listing.labels else patterns.listed(cells, labels)
        by_name = dict(zip(map(spelled, listing.labels or labels), flags, strict=True))
        return [by_name[name] | empty if name in by_name else empty for name in map(spelled, labels)]
