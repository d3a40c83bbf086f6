"""An experiment's figure: a panel for each environment, and a line with a band for each agent."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, NullLocator

from offline_linrl._display.plotting import COLOURS, MARKERS, figure, literal, render
from offline_linrl._util.text import cell
from offline_linrl.experiments._spec import Spec

_COLUMNS = 3
_DASHES = ("-", "--", ":", "-.")


def _titled(results: Any, first: str, keys: list[str]) -> Any:
    """Each row's label, with its values of the keys."""
    names = results[first].astype(str)
    for key in keys:
        names = names + results[key].map(lambda value, key=key: "" if pd.isna(value) else f", {key} = {cell(value)}")
    return names


def plot(spec: Spec, results: Any) -> tuple[bytes, bytes]:
    """The figure as PNG and as SVG."""
    of_agents = [key for key in spec.swept if key != spec.x and any(key in own.point for own in spec.agents)]
    of_panels = [key for key in spec.swept if key != spec.x and key not in of_agents]
    of_panels += ["episodes"] if spec.x != "episodes" and len(spec.episodes) > 1 else []
    rows = results.assign(_panel=_titled(results, "environment", of_panels), _line=_titled(results, "agent", of_agents))
    panels, lines = rows["_panel"].unique(), list(rows["_line"].unique())
    width = 2 if len(panels) == 4 else min(len(panels), _COLUMNS)
    height = -(-len(panels) // width)
    with figure(max(4.4 * width, 6.4), 3.3 * height + 0.8) as drawing:
        handles = {}
        for place, panel in enumerate(panels, 1):
            axes, own = drawing.add_subplot(height, width, place), rows[rows["_panel"] == panel]
            ticks = list(own[spec.x].dropna().unique())
            numeric = all(isinstance(tick, int | float | np.number) and not isinstance(tick, bool) for tick in ticks)
            positions = dict(
                sorted(zip(ticks, ticks, strict=True)) if numeric else zip(ticks, range(len(ticks)), strict=True)
            )
            for name, line in own.groupby("_line", sort=False):
                handles[name] = _draw(axes, line, spec, positions, lines.index(name))
            _label(axes, spec, positions, numeric, own)
            axes.set_title(literal(panel))
        ordered = [name for name in lines if name in handles]
        drawing.legend(
            [handles[name] for name in ordered],
            map(literal, ordered),
            loc="outside lower center",
            ncols=min(len(lines), 2 * width + 1),
        )
        band = "standard deviation" if spec.band == "std" else "standard error"
        drawing.suptitle(f"{literal(spec.title, 90)}\nMean and {band} of {spec.trials} trials".strip(), fontsize=11)
        return render(drawing, "png"), render(drawing, "svg")


def _draw(axes: Any, line: Any, spec: Spec, positions: dict[Any, Any], number: int) -> Any:
    """One agent's line. An agent that does not vary along x is a level line."""
    swept = line[spec.x].notna().all()
    groups = [line["value"][line[spec.x] == tick] if swept else line["value"] for tick in positions]
    mean, spread = (
        np.array([getattr(group, statistic)() for group in groups], float) for statistic in ("mean", spec.band)
    )
    x, colour = list(positions.values()) or [0], COLOURS[number % len(COLOURS)]
    floor = mean / 10 if spec.log_y else -np.inf if line["metric"].iloc[0] == "return" else 0
    axes.fill_between(
        x[: len(mean)], np.maximum(mean - spread, floor), mean + spread, color=colour, alpha=0.15, linewidth=0
    )
    style = {
        "marker": MARKERS[number % len(MARKERS)] if swept else None,
        "linestyle": _DASHES[number // len(COLOURS) % len(_DASHES)],
    }
    return axes.plot(x[: len(mean)], mean, color=colour, markersize=4.5, **style)[0]


def _label(axes: Any, spec: Spec, positions: dict[Any, Any], numeric: bool, rows: Any) -> None:
    places = list(positions.values())
    if numeric and places and min(places) > 0 and max(places) >= 8 * min(places):
        axes.set_xscale("log")
        axes.xaxis.set_minor_locator(NullLocator())
    if len(places) <= 9 or not numeric:
        axes.set_xticks(places, [literal(cell(tick), 16) for tick in positions], fontsize=9 if len(places) < 7 else 8)
    if spec.log_y and rows["value"].max() > 0:
        axes.set_yscale("log")
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.set_xlabel("Episodes, K" if spec.x == "episodes" else literal(spec.x))
    axes.set_ylabel(rows["metric"].iloc[0].capitalize())
