"""Pieces of HTML, for reports and notebooks. Every value passes through `text`, so users' text stays text."""

from collections.abc import Iterable, Mapping, Sequence
from html import escape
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
