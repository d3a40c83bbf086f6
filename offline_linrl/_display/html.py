"""Pieces of HTML, for reports and notebooks. Every value passes through `text`, so users' text stays text."""

import math
from collections.abc import Iterable, Mapping, Sequence
from html import escape
from itertools import pairwise
from typing import Any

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
    """Each item is a line, and either more items or a remark."""

    def item(line: str, more: Any) -> str:
        if isinstance(more, str):
            return f"<strong>{text(line)}</strong> <small>({text(more)})</small>"
        return f"{text(line)} {item(*more[0])}" if len(more) == 1 else text(line) + nested(more)

    return f'<ul class="tree">{"".join(f"<li>{item(*own)}</li>" for own in items)}</ul>'


def card(title: str, body: str) -> str:
    """For a notebook, whose own style it takes."""
    return f'<div style="max-width:46em;overflow-wrap:anywhere"><p><strong>{text(title)}</strong></p>{body}</div>'


def _chart(rows: Iterable[tuple[str, str, str]]) -> str:
    """Labelled drawings, whose lengths are in percent, so that they fit any width while their text keeps its size."""
    return "".join(
        f'<div class="row"><span>{text(label)}</span>'
        f'<svg height="18" role="img" aria-label="{text(figure)}">{marks}</svg>'
        f"<span>{text(figure)}</span></div>"
        for label, marks, figure in rows
    ).join(['<div class="chart">', "</div>"])


def bars(shares: Sequence[tuple[str, Sequence[float], str]]) -> str:
    """For each label, one bar, or a grey one above a blue one."""
    top = max(max(own) for _, own, _ in shares) or 1.0

    def marks(own: Sequence[float]) -> str:
        height = 16 / len(own)
        return "".join(
            f'<rect y="{1 + i * height:g}" height="{height - 1:g}" width="{100 * share / top:.1f}%" fill="{colour}"/>'
            for i, (share, colour) in enumerate(zip(own, (GREY, BLUE)[-len(own) :], strict=True))
        )

    return _chart((label, marks(own), figure) for label, own, figure in shares)


def intervals(rows: Sequence[tuple[str, float, float, float]], line: float) -> str:
    """For each label: the estimate, and from where to where. An end far beyond all else would hide it, and is cut."""
    means, widths = [line, *(row[1] for row in rows)], sorted(row[3] - row[2] for row in rows)
    reach = 2 * max(max(means) - min(means), widths[0]) or 1.0
    left = max(min(line, *(row[2] for row in rows)), min(means) - reach)
    width = min(max(line, *(row[3] for row in rows)), max(means) + reach) - left or 1.0

    def at(value: float) -> str:
        return f"{3 + 94 * min(max((value - left) / width, -0.03), 1.03):.1f}%"

    def marks(mean: float, low: float, high: float) -> str:
        return (
            f'<line x1="{at(line)}" x2="{at(line)}" y1="-2" y2="20" stroke="{GREY}" stroke-dasharray="3 2"/>'
            f'<line x1="{at(low)}" x2="{at(high)}" y1="9" y2="9" stroke="{BLUE}" stroke-width="3"/>'
            f'<circle cx="{at(mean)}" cy="9" r="5" fill="{BLUE}"/>'
        )

    return _chart(
        (label, marks(*own), "{} ({} to {})".format(*(cell(float(f"{x:.3g}" if abs(x) < 10 else x)) for x in own)))
        for label, *own in rows
    )


def _ticks(low: float, high: float) -> list[float]:
    """A few round numbers between the two."""
    power = 10 ** math.floor(math.log10((high - low) / 3))
    step = next(power * factor for factor in (1, 2, 5, 10) if (high - low) / (power * factor) <= 6)
    return [step * count for count in range(math.ceil(low / step), math.floor(high / step) + 1)]


def curve(points: Sequence[tuple[float, float, float, float]], line: float, across: str, up: str) -> str:
    """Estimates with their intervals along an axis, and a dashed upright `line`. An end far beyond all else is cut."""
    left, right = min(0.0, *(point[0] for point in points)), max(line, *(point[0] for point in points)) or 1.0
    means = [0.0, *(point[1] for point in points)]
    reach = max(max(means) - min(means), min(point[3] - point[2] for point in points)) or 1.0
    bottom = max(min(0.0, *(point[2] for point in points)), min(means) - reach) - reach / 20
    top = min(max(0.0, *(point[3] for point in points)), max(means) + reach) + reach / 20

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
    for first, second in pairwise(points):
        marks.append(stroke((x(first[0]), y(first[1])), (x(second[0]), y(second[1])), BLUE))
    for place, mean, low, high in points:
        marks.append(stroke((x(place), y(low)), (x(place), y(high)), BLUE, 'stroke-width="3"'))
        marks.append(f'<circle cx="{x(place)}" cy="{y(mean)}" r="5" fill="{BLUE}"/>')
    marks.append(f'<text x="50%" y="100%" dy="36" text-anchor="middle">{text(across)}</text>')
    marks.append(f'<text x="-6" y="-8" text-anchor="end">{text(up)}</text>')
    label = text(f"{up} against {across.lower()}")
    return f'<svg class="curve" height="240" role="img" aria-label="{label}">{"".join(marks)}</svg>'
