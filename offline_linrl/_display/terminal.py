"""Printing results, for people or as JSON. Nothing here reads markup, so users' text stays text."""

import json
import math
import re
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from offline_linrl._util.text import cell, printable

_UNLIMITED = 2**20


def _console(piped_width: int = 120) -> Console:
    return Console(markup=False, emoji=False, highlight=False, width=None if sys.stdout.isatty() else piped_width)


def complain(kind: str, message: str) -> None:
    plain = re.sub(r"\x1b\[[0-9;]*m", "", message) if kind == "warning" else message  # Gymnasium colours its own.
    print(f"{kind}: {printable(plain)}", file=sys.stderr)


def say(text: str = "") -> None:
    _console().print(Text(printable(text)), soft_wrap=not sys.stdout.isatty())


def say_lines(text: str) -> None:
    for line in text.split("\n"):
        say(line)


def _jsonable(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {str(key): _jsonable(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_jsonable(entry) for entry in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def print_json(result: Any) -> None:
    print(json.dumps(_jsonable(result), indent=2, default=str))


def report(result: dict[str, Any], as_json: bool) -> None:
    """Print a result, one fact a line."""
    if as_json:
        print_json(result)
        return
    grid = Table.grid(padding=(0, 2))
    grid.add_column(style="bold", no_wrap=True)
    grid.add_column(overflow="fold")
    for key, value in result.items():
        grid.add_row(Text(printable(key.replace("_", " "))), Text(str(value) if key == "seed" else cell(value)))
    _print(grid, _console())


def records(frame: Any) -> list[dict[str, Any]]:
    """A data frame's rows for `table` or `print_json`, with None in the empty cells."""
    return list(frame.astype(object).where(frame.notna(), None).to_dict("records"))


def table(rows: Sequence[dict[str, Any]]) -> None:
    grid = Table(box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for key in rows[0]:
        numeric = any(isinstance(row[key], int | float) for row in rows)
        grid.add_column(Text(printable(key.replace("_", " "))), justify="right" if numeric else "left", overflow="fold")
    for row in rows:
        grid.add_row(*(Text(cell(value)) for value in row.values()))
    _print(grid, _console(_UNLIMITED))  # In a pipe, a folded cell would read as another row.


def _print(grid: Table, console: Console) -> None:
    with console.capture() as captured:
        console.print(grid)
    print("\n".join(line.rstrip() for line in captured.get().splitlines()))
