"""An experiment's figure: a panel for each environment, and a line with a band for each agent."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import FuncFormatter, NullLocator

from offline_linrl._display.plotting import COLOURS, MARKERS, figure, literal, render
from offline_linrl._util.text import cell
from offline_linrl.experiments._spec import Spec, swept_keys

_COLUMNS = 3
_DASHES = ("-", "--", ":", "-.")


def _titled(results: Any, label_column: str, keys: list[str]) -> Any:
    """Each row's label, followed by its values of the swept keys."""
    names = results[label_column].astype(str)
    for key in keys:
        names = names + results[key].map(lambda value, key=key: "" if pd.isna(value) else f", {key} = {cell(value)}")
    return names


def _with_panels_and_lines(spec: Spec, results: Any) -> Any:
    """The results with the title of each row's panel and line. These tell apart all that is swept but not along x."""
    line_keys = [key for key in swept_keys(spec.agents) if key != spec.x]
    panel_keys = [key for key in swept_keys(spec.environments) if key != spec.x]
    if spec.x != "episodes" and len(spec.episodes) > 1:
        panel_keys.append("episodes")
    return results.assign(
        _panel=_titled(results, "environment", panel_keys), _line=_titled(results, "agent", line_keys)
    )


def _are_numbers(ticks: Any) -> bool:
    return all(isinstance(tick, int | float | np.number) and not isinstance(tick, bool) for tick in ticks)


def _positions(x_column: Any) -> dict[Any, Any]:
    """Where each value lies along x: a number at itself, and any others evenly in their order."""
    ticks = list(x_column.dropna().unique())
    if _are_numbers(ticks):
        return {tick: tick for tick in sorted(ticks)}
    return {tick: position for position, tick in enumerate(ticks)}


def plot(spec: Spec, results: Any) -> tuple[bytes, bytes]:
    """The figure as PNG and as SVG."""
    rows = _with_panels_and_lines(spec, results)
    panels = rows["_panel"].unique()
    lines = list(rows["_line"].unique())
    width = 2 if len(panels) == 4 else min(len(panels), _COLUMNS)
    height = math.ceil(len(panels) / width)
    with figure(max(4.4 * width, 6.4), 3.3 * height + 0.8) as drawing:
        handles = {}
        for place, panel in enumerate(panels, 1):
            axes = drawing.add_subplot(height, width, place)
            panel_rows = rows[rows["_panel"] == panel]
            positions = _positions(panel_rows[spec.x])
            for name, line in panel_rows.groupby("_line", sort=False):
                handles[name] = _draw(axes, line, spec, positions, lines.index(name))
            _label(axes, spec, positions, panel_rows)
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
    mean = np.array([group.mean() for group in groups], float)
    spread = np.array([group.agg(spec.band) for group in groups], float)
    x = list(positions.values())
    colour = COLOURS[number % len(COLOURS)]
    if spec.log_y:
        floor: Any = mean / 10
    else:
        floor = -np.inf if line["metric"].iloc[0] == "return" else 0  # The other metrics are losses.
    axes.fill_between(x, np.maximum(mean - spread, floor), mean + spread, color=colour, alpha=0.15, linewidth=0)
    style = {
        "marker": MARKERS[number % len(MARKERS)] if swept else None,
        "linestyle": _DASHES[number // len(COLOURS) % len(_DASHES)],
    }
    return axes.plot(x, mean, color=colour, markersize=4.5, **style)[0]


def _label(axes: Any, spec: Spec, positions: dict[Any, Any], rows: Any) -> None:
    """Give a panel its scales, ticks and the names of its axes."""
    numeric = _are_numbers(positions)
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
