"""One look for all plots. Import this only to draw."""

import io
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib.figure import Figure

from offline_linrl._util.text import printable

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#999999")
MARKERS = "os^DvPX*h"

_STYLE: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 11,
    "grid.color": "#e6e6e6",
    "font.size": 10,
    "legend.frameon": False,
    "svg.hashsalt": "offline-linrl",
}


@contextmanager
def figure(width: float, height: float) -> Iterator[Figure]:
    """A figure of its own, which needs no screen and leaves pyplot alone. Render it inside the block."""
    with matplotlib.rc_context(_STYLE):
        yield Figure((width, height), layout="constrained")


def literal(text: Any, most: int = 60) -> str:
    """A user's text as a label: not read as mathematics, and not too long."""
    label = printable(str(text))
    return (label if len(label) <= most else label[: most - 1] + "…").replace("$", r"\$")


def render(drawing: Figure, kind: str) -> bytes:
    """The figure as "png" or "svg"."""
    buffer = io.BytesIO()
    drawing.savefig(buffer, format=kind, dpi=130, metadata={"Date": None} if kind == "svg" else None)
    return buffer.getvalue()
