"""A model's inputs, and how they become the states and masks that the agent knows."""

import re
from typing import Any

import numpy as np

from offline_linrl._spaces import Labels, Spaces
from offline_linrl._spaces.allowed import Allowed, spelled
from offline_linrl._spaces.encoders import Calendar, Words
from offline_linrl._spaces.reading import MISSING, NOT_YET
from offline_linrl._util.text import plain
from offline_linrl.agents._serving._onnx import encoders
from offline_linrl.agents._serving._onnx.graph import BOOL, DOUBLE, INT, STRING, Graph, Value

_OWN = "step", "mask", "action"


class Inputs:
    """Attributes: the (n,) `steps`, (n, width) `states`, (n, A) `allowed`, and (n,) flags of `unknown` categories."""

    def __init__(self, learned: Spaces) -> None:
        spaces = learned.unreduced
        listing = spaces.reading.allowed[0] if spaces.reading and spaces.reading.allowed else None
        self.spaces, self.graph = spaces, Graph([*spaces.column_names, *(listing.columns if listing else ())])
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
        return "\n".join(f"{name}: {meaning}" for name, meaning in made.items())

    def _input(self, name: str, words: bool) -> Value:
        return self.graph.input(f"observed_{name}" if name in _OWN else name, STRING if words else DOUBLE, ["n"])

    def _column(self, name: str) -> dict[str, Value]:
        """The column as the codec holds it, and those that are made from it."""
        spaces, reading, place = self.spaces, self.spaces.reading, self.spaces.codec.names.index(name)
        space, encoder = spaces.codec.leaves[place].space, reading.encoders.get(name) if reading else None
        later = self.steps < (reading.known_from.get(name, 0) if reading else 0)
        if reading and isinstance(encoder, Words):
            flags = (later.choose(0.0, flag) for flag in encoders.words(encoder, self._input(name, True)))
            return {name: self.steps.to(DOUBLE) * 0.0, **dict(zip(reading.made[name], flags, strict=True))}
        cells = self._input(name, name in spaces.worded)
        empty = cells.op("RegexFullMatch", pattern=r"\s*") if name in spaces.worded else cells.op("IsNaN")
        fill = hidden = reading.fills[name] if reading else np.nan
        if isinstance(space, Labels):
            words = name in spaces.worded
            known = {
                str(x) if words else float(x): i
                for x, i in space.position.items()
                if words or x not in (MISSING, NOT_YET)
            }
            cells = cells.look_up(np.array(list(known), object if words else float), list(known.values()), -1).to(
                DOUBLE
            )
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
        cells, names = (
            [self._input(name, len(listing.columns) == 1) for name in listing.columns],
            list(map(spelled, labels)),
        )
        if len(cells) > 1:
            empty = ~self.graph.side_by_side([~own.op("IsNaN").shaped(-1, 1) for own in cells]).any().shaped(-1)
            flags = {spelled(label): own > 0.0 for label, own in zip(listing.labels, cells, strict=True)}
        else:
            empty, marks = (
                cells[0].op("RegexFullMatch", pattern=r"\s*"),
                "|;," + r"\s" * all(" " not in name for name in names),
            )
            yes, any_ = "(1(\\.0+)?|true|yes)", "([01](\\.0+)?|true|false|yes|no)"
            patterns = {spelled(label): rf"(?is)\W*({any_}\W*){{{i}}}{yes}.*" for i, label in enumerate(listing.labels)}
            patterns = patterns or {
                name: rf"""(?s)(.*[{marks}\[(])?\s*["']?{encoders.literally(name)}["']?\s*([{marks}\])].*)?"""
                for name in names
            }
            flags = {name: cells[0].op("RegexFullMatch", pattern=pattern) for name, pattern in patterns.items()}
        return [flags[name] | empty if name in flags else empty for name in names]
