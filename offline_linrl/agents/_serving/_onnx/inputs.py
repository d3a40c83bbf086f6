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

_OWN = "step", "mask", "action", ""  # No input can have these names.


class Inputs:
    """Attributes: the (n,) `steps`, (n, width) `states`, (n, A) `allowed`, and (n,) flags of `unknown` categories."""

    def __init__(self, learned: Spaces) -> None:
        spaces = learned.unreduced
        listing = spaces.reading.allowed[0] if spaces.reading and spaces.reading.allowed else None
        self._names = [*spaces.column_names, *(listing.columns if listing else ())]
        self.spaces, self.graph = spaces, Graph(self._names)
        self.steps = self.graph.input("step", INT, ["n"])
        self.unknown, codec = self.steps < 0, spaces.codec
        if spaces.shares_columns(spaces) or (codec.labelled and codec.width == len(codec.leaves)):
            columns = {name: value for own in spaces.column_names for name, value in self._column(own).items()}
            self.states = self.graph.side_by_side([columns[name].shaped(-1, 1) for name in codec.names])
        else:
            shape = (codec.width,) if codec.leaves[0].path else codec.space.shape
            self.states = self.graph.input("observation", DOUBLE, ["n", *(shape or ())]).shaped(-1, codec.width)
        self.graph.inputs.append(self.graph.inputs.pop(0))
        self.allowed = self.steps.equals(self.steps).shaped(-1, 1) & np.ones((1, spaces.n_actions), bool)
        if spaces.action.labels:
            self._add_masks(listing)
        if learned.reduction:
            self.spaces, self.states = learned, encoders.reduced(learned.reduction, self.states)

    @property
    def description(self) -> str:
        """What a caller must know of the inputs that are not the log's own cells."""
        spaces = self.spaces
        dates = {name: calendar.number for name, calendar in spaces.dates.items()}
        made = dates | spaces.history_meanings
        if spaces.reading and spaces.reading.layout.steps.numbered:
            made["step"] = (
                f"the number of the episode's earlier rows, whatever its {spaces.reading.layout.roles['step']!r}"
            )
        return "\n".join(f"{name}: {meaning}" for name, meaning in made.items())

    def lottery_numbers(self) -> Value:
        """An optional input for an agent whose cases can tie under its budget: (n,) numbers in [0, 1), or NaN."""
        given = self.graph.input(unused_name("lottery", self._names), DOUBLE, ["rows_drawn"], np.array([np.nan]))
        return self.steps.to(DOUBLE) * 0.0 + given

    def _input(self, name: str, words: bool) -> Value:
        own = unused_name(f"observed_{name}", self._names) if name in _OWN else name
        return self.graph.input(own, STRING if words else DOUBLE, ["n"])

    def _column(self, name: str) -> dict[str, Value]:
        """The column as the codec holds it, and those that are made from it."""
        spaces, reading, place = self.spaces, self.spaces.reading, self.spaces.codec.names.index(name)
        space, encoder = spaces.codec.leaves[place].space, reading.encoders.get(name) if reading else None
        later = self.steps < (reading.known_from.get(name, 0) if reading else 0)
        if reading and isinstance(encoder, Words):
            flags = (later.choose(0.0, flag) for flag in encoders.words(encoder, self._input(name, True)))
            return {name: self.steps.to(DOUBLE) * 0.0, **dict(zip(reading.made[name], flags, strict=True))}
        is_worded = isinstance(space, Labels) and not space.spellings.numbers
        cells = self._input(name, is_worded)
        empty = patterns.are_blank(cells, space.spellings.blanks) if is_worded else cells.op("IsNaN")
        fill = hidden = reading.fills[name] if reading else np.nan
        if isinstance(space, Labels):
            cells = patterns.label_indices(cells, space, any_spelling=place in spaces.codec.strict).to(DOUBLE)
            fill, hidden = (float(space.position.get(own, -1)) for own in (fill, NOT_YET))
        found = {name: later.choose(float(hidden), empty.choose(float(fill), cells))}
        if isinstance(space, Labels) and place in spaces.codec.strict:
            self.unknown |= found[name] < 0.0
        if reading and name in reading.flags:
            found[reading.flags[name]] = (empty & ~later).to(DOUBLE)
        if reading and isinstance(encoder, Calendar):
            found.update(zip(reading.made[name], encoders.calendar(encoder, found[name]), strict=True))
        return found

    def _add_masks(self, listing: Allowed | None) -> None:
        spaces, graph, labels = self.spaces, self.graph, self.spaces.actions[0].labels
        self.allowed &= graph.input("mask", BOOL, ["rows", len(labels)], np.ones((1, len(labels)), bool))
        seen = [i for i, name in enumerate(spaces.codec.names) if re.fullmatch(r"action_mask_\d+", plain(name))]
        if len(seen) == len(labels) and not spaces.reading:
            self.allowed &= self.states.take(seen, 1) > 0.0
        if spaces.reading and spaces.reading.stages:
            table = np.array([[label in own for label in labels] for own in spaces.reading.stages.values()])
            self.allowed &= graph.constant(table).take(self.steps.op("Min", len(table) - 1))
        if listing:
            self.allowed &= graph.side_by_side([own.shaped(-1, 1) for own in self._listed(listing, labels)])

    def _listed(self, listing: Allowed, labels: list[Any]) -> list[Value]:
        """Each action's flags, from the log's own columns. A row with only empty cells allows everything."""
        cells = [self._input(name, len(listing.columns) == 1) for name in listing.columns]
        if len(cells) > 1:
            empty = ~self.graph.side_by_side([~own.op("IsNaN").shaped(-1, 1) for own in cells]).any().shaped(-1)
            flags = [own > 0.0 for own in cells]
        else:
            empty, count = patterns.are_blank(cells[0]), len(listing.labels)
            flags = patterns.flagged(cells[0], count) if count else patterns.listed(cells[0], labels)
        by_name = dict(zip(map(spelled, listing.labels or labels), flags, strict=True))
        return [by_name[name] | empty if name in by_name else empty for name in map(spelled, labels)]
