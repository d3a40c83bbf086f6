"""One look for all plots. Import this only to draw."""

import io
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text

from offline_linrl._util.text import printable

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#D55E00", "#CC79A7", "#56B4E9", "#000000", "#999999")
MARKERS = "os^DvPX*h"

_OTHER_SCRIPTS = "Noto Sans CJK SC", "Noto Sans CJK JP", "WenQuanYi Zen Hei", "Microsoft YaHei", "Arial Unicode MS"

_STYLE: Any = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "axes.titlesize": 11,
    "grid.color": "#e6e6e6",
    "font.size": 10,
    "legend.frameon": False,
    "svg.fonttype": "none",  # The viewer draws the text, with fonts for scripts that ours lack.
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


def _spelled_out(label: str, fonts: list[str]) -> str:
    """The label, with an escape in place of each letter that none of the fonts has."""
    charmaps = [font_manager.get_font(font_manager.findfont(name)).get_charmap() for name in fonts]

    def can_draw(letter: str) -> bool:
        return letter == "\n" or any(ord(letter) in charmap for charmap in charmaps)

    return "".join(letter if can_draw(letter) else ascii(letter)[1:-1] for letter in label)


def render(drawing: Figure, kind: str) -> bytes:
    """The figure as "png" or "svg". In a PNG, letters that no installed font has are spelled out."""
    fonts = ["DejaVu Sans", *(name for name in _OTHER_SCRIPTS if name in font_manager.get_font_names())]
    texts = {text: text.get_text() for text in drawing.findobj(Text) if not text.get_text().isascii()}
    for text, label in texts.items():
        text.set_fontfamily([*fonts, "sans-serif"])
        if kind == "png":
            text.set_text(_spelled_out(label, fonts))
    buffer = io.BytesIO()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        drawing.savefig(buffer, format=kind, dpi=130, metadata={"Date": None} if kind == "svg" else None)
    for text, label in texts.items():
        text.set_text(label)
    return buffer.getvalue()
