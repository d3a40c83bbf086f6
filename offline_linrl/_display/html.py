"""Pieces of HTML, for reports and notebooks. Every value passes through `text`, so users' text stays text."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from itertools import pairwise
from typing import Any, NamedTuple

from offline_linrl._util.text import cell

BLUE, GREY = "#0072B2", "#777777"
_LISTED = 20


def text(value: Any) -> str:
    if isinstance(value, list | tuple) and len(value) > _LISTED:
        return f"{text(value[:_LISTED])} and {len(value) - _LISTED:,} more"
    return escape(cell(value))


def paragraph(value: Any) -> str:
    return f"<p>{text(value)}</p>"


def bullets(items: Iterable[Any]) -> str:
    body = "".join(f"<li>{text(item)}</li>" for item in items)
    return f"<ul>{body}</ul>" if body else ""


def facts(pairs: Mapping[str, Any]) -> str:
    left = ' style="text-align:left"'
    rows = "".join(f"<tr><th{left}>{text(name)}</th><td{left}>{text(value)}</td></tr>" for name, value in pairs.items())
    return f"<table>{rows}</table>"


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    if not rows:
        return ""
    head = "".join(f"<th>{text(key.replace('_', ' '))}</th>" for key in rows[0])
    body = "".join(f"<tr>{''.join(f'<td>{text(value)}</td>' for value in row.values())}</tr>" for row in rows)
    return f'<div class="wide"><table><thead><tr>{head}</tr></thead>{body}</table></div>'


def nested(items: Sequence[tuple[str, Any]]) -> str:
    """A tree as nested lists. Each item is a line, with either the items below it or a remark."""

    def item(line: str, below: Any) -> str:
        if isinstance(below, str):
            return f"<strong>{text(line)}</strong> <small>({text(below)})</small>"
        return f"{text(line)} {item(*below[0])}" if len(below) == 1 else text(line) + nested(below)

    body = "".join(f"<li>{item(line, below)}</li>" for line, below in items)
    return f'<ul class="tree">{body}</ul>'


def card(title: str, body: str) -> str:
    """A titled block for a notebook, whose style it takes."""
    return f'<div style="max-width:46em;overflow-wrap:anywhere"><p><strong>{text(title)}</strong></p>{body}</div>'


def _chart(rows: Iterable[tuple[str, str, str]]) -> str:
    """Labelled drawings, whose lengths are in percent, so that they fit any width while their text keeps its size."""
    body = "".join(
        f'<div class="row"><span>{text(label)}</span>'
        f'<svg height="18" role="img" aria-label="{text(figure)}">{marks}</svg>'
        f"<span>{text(figure)}</span></div>"
        for label, marks, figure in rows
    )
    return f'<div class="chart">{body}</div>'


def bars(rows: Sequence[tuple[str, Sequence[float], str]]) -> str:
    """A bar chart. Each row has a label, one share or two (a grey bar above a blue one), and the figure to print."""
    top = max(max(shares) for _, shares, _ in rows) or 1.0

    def marks(shares: Sequence[float]) -> str:
        height = 16 / len(shares)
        colours = (BLUE,) if len(shares) == 1 else (GREY, BLUE)
        return "".join(
            f'<rect y="{1 + i * height:g}" height="{height - 1:g}" width="{100 * share / top:.1f}%" fill="{colour}"/>'
            for i, (share, colour) in enumerate(zip(shares, colours, strict=True))
        )

    return _chart((label, marks(shares), figure) for label, shares, figure in rows)


class _Interval(NamedTuple):
    mean: float
    low: float
    high: float

    @property
    def width(self) -> float:
        return self.high - self.low

    def __str__(self) -> str:
        mean, low, high = (cell(float(f"{number:.3g}" if abs(number) < 10 else number)) for number in self)
        return f"{mean} ({low} to {high})"


def _visible_range(estimates: Sequence[_Interval], reference: float, stretch: float) -> tuple[float, float, float]:
    """The lowest and highest value to draw, and how far they may reach beyond the means and the `reference`.

    An end far beyond all else would hide the rest, and is cut.
    """
    means = [reference, *(estimate.mean for estimate in estimates)]
    narrowest = min(estimate.width for estimate in estimates)
    reach = stretch * max(max(means) - min(means), narrowest) or 1.0
    lowest = min(reference, *(estimate.low for estimate in estimates))
    highest = max(reference, *(estimate.high for estimate in estimates))
    return max(lowest, min(means) - reach), min(highest, max(means) + reach), reach


def intervals(rows: Sequence[tuple[str, float, float, float]], line: float) -> str:
    """A chart of rows of (label, mean, low, high), with a dashed upright `line`."""
    labels = [label for label, *_ in rows]
    estimates = [_Interval(mean, low, high) for _, mean, low, high in rows]
    left, right, _ = _visible_range(estimates, line, stretch=2)
    width = right - left or 1.0

    def at(value: float) -> str:
        return f"{3 + 94 * min(max((value - left) / width, -0.03), 1.03):.1f}%"

    def marks(mean: float, low: float, high: float) -> str:
        return (
            f'<line x1="{at(line)}" x2="{at(line)}" y1="-2" y2="20" stroke="{GREY}" stroke-dasharray="3 2"/>'
            f'<line x1="{at(low)}" x2="{at(high)}" y1="9" y2="9" stroke="{BLUE}" stroke-width="3"/>'
            f'<circle cx="{at(mean)}" cy="9" r="5" fill="{BLUE}"/>'
        )

    return _chart((label, marks(*estimate), str(estimate)) for label, estimate in zip(labels, estimates, strict=True))


def _ticks(low: float, high: float) -> list[float]:
    """A few round numbers between the two."""
    power = 10 ** math.floor(math.log10((high - low) / 3))
    step = next(power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) <= 6)
    return [step * count for count in range(math.ceil(low / step), math.floor(high / step) + 1)]


def curve(points: Sequence[tuple[float, float, float, float]], line: float, across: str, up: str) -> str:
    """A plot of points of (x, mean, low, high), with a dashed upright `line`. `across` and `up` name the axes."""
    places = [place for place, *_ in points]
    estimates = [_Interval(mean, low, high) for _, mean, low, high in points]
    left = min(0.0, *places)
    right = max(line, *places) or 1.0
    bottom, top, reach = _visible_range(estimates, 0.0, stretch=1)
    bottom -= reach / 20
    top += reach / 20

    def x(value: float) -> str:
        return f"{3 + 94 * (value - left) / (right - left):.1f}%"

    def y(value: float) -> str:
        return f"{100 * min(max((top - value) / (top - bottom), 0), 1):.1f}%"

    def stroke(start: tuple[str, str], end: tuple[str, str], colour: str, style: str = "") -> str:
        return f'<line x1="{start[0]}" y1="{start[1]}" x2="{end[0]}" y2="{end[1]}" stroke="{colour}" {style}/>'

    marks = [stroke((x(line), "0"), (x(line), "100%"), GREY, 'stroke-dasharray="3 2"')]
    for tick in _ticks(bottom, top):
        marks.append(stroke(("0", y(tick)), ("100%", y(tick)), "#dddddd" if tick else GREY))
        marks.append(f'<text x="-6" y="{y(tick)}" dy="4" text-anchor="end">{text(float(tick))}</text>')
    for tick in _ticks(left, right):
        marks.append(f'<text x="{x(tick)}" y="100%" dy="16" text-anchor="middle">{text(float(tick))}</text>')
    centres = [(x(place), y(mean)) for place, mean, _, _ in points]
    marks += [stroke(start, end, BLUE) for start, end in pairwise(centres)]
    for place, mean, low, high in points:
        marks.append(stroke((x(place), y(low)), (x(place), y(high)), BLUE, 'stroke-width="3"'))
        marks.append(f'<circle cx="{x(place)}" cy="{y(mean)}" r="5" fill="{BLUE}"/>')
    marks.append(f'<text x="50%" y="100%" dy="36" text-anchor="middle">{text(across)}</text>')
    marks.append(f'<text x="-6" y="-8" text-anchor="end">{text(up)}</text>')
    label = text(f"{up} against {across.lower()}")
    return f'<svg class="curve" height="240" role="img" aria-label="{label}">{"".join(marks)}</svg>'
