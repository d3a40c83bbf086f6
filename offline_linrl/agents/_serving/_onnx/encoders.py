"""The encoders of dates, words and pictures as graphs. Each follows its namesake in `_spaces.encoders`."""

import numpy as np

from offline_linrl._spaces.encoders import Calendar, Picture, Words
from offline_linrl._spaces.encoders.calendar import PARTS, SECONDS, THURSDAY
from offline_linrl._spaces.encoders.picture import Layout, pooling
from offline_linrl._spaces.encoders.words import IS_UNSPACED, UNSPACED
from offline_linrl._spaces.reduction import Reduction
from offline_linrl._util import InputError
from offline_linrl.agents._serving._onnx.graph import DOUBLE, FLOAT, INT, Value
from offline_linrl.agents._serving._onnx.patterns import literally

_CYCLE = 146_097  # The days in 400 years, after which the calendar repeats.


def calendar(encoder: Calendar, days: Value) -> list[Value]:
    seconds = (days * float(SECONDS)).op("Round")
    whole = (seconds / float(SECONDS)).op("Floor").to(INT)

    def part(name: str) -> Value:
        if name == "hour":
            return (seconds / 3600.0).op("Floor").to(INT).op("Mod", 24).to(DOUBLE)
        if name == "weekday":
            return ((whole + THURSDAY).op("Mod", 7) + 1).to(DOUBLE)
        table = days.graph.constant(PARTS[name].of(np.arange(float(_CYCLE))), np.uint8)
        return table.take(whole.op("Mod", _CYCLE)).to(DOUBLE)

    return [part(name) for name in encoder.parts]


def words(encoder: Words, texts: Value) -> list[Value]:
    return [texts.op("RegexFullMatch", pattern=_holding(word)).to(DOUBLE) for word in encoder.words]


def _holding(word: str) -> str:
    """The pattern of the texts that have a word."""
    edge = "" if IS_UNSPACED.match(word) else rf"([^\pL\pM\pN]|[{UNSPACED}])"
    return rf"(?is)(.*{edge})?{literally(word).replace('i', '[iİ]')}({edge}.*)?"


def _picture(encoder: Picture, pixels: Value) -> Value:
    layout = Layout(*encoder.layout.tolist())
    layers = pixels.shaped(-1, *layout).op("Transpose", perm=[0, 1, 4, 2, 3])
    cells = pixels.graph.constant(pooling(layout.height).T) @ layers @ pooling(layout.width)
    foreground = cells.shaped(-1, *encoder.background.shape) - encoder.background
    parts = [foreground.shaped(0, -1) @ encoder.components] if encoder.components.size else []
    if encoder.located:
        masses = (foreground * foreground).shaped(0, encoder.located, -1)
        totals = masses.reduce("Sum")
        parts.append(pixels.graph.side_by_side([totals, masses @ encoder.coordinates / (totals + 1e-9)]).shaped(0, -1))
    return pixels.graph.side_by_side(parts or [pixels.take([0], 1) * 0.0]).to(FLOAT).to(DOUBLE)


def reduced(reduction: Reduction, states: Value) -> Value:
    parts = []
    for number, leaf in enumerate(reduction.source.leaves):
        part = states.op("Slice", [leaf.columns.start], [leaf.columns.stop], [1])
        encoder = reduction.encoders.get(number)
        if isinstance(encoder, Words) and encoder.words:
            raise InputError(
                f"ONNX takes an environment's observation as numbers, but {leaf.name!r} is text. Log it as a table, "
                "whose text columns can be exported."
            )
        if isinstance(encoder, Words):
            part = part.take([0], 1) * 0.0
        parts.append(_picture(encoder, part) if isinstance(encoder, Picture) else part)
    return states.graph.side_by_side(parts)
