"""How long `read_log` takes and how much memory it needs, on large tables and on files past a limit.

python -m scripts.benchmarks.reading [limits] [rows] [columns] [large] [--stage]

By default, all but "large", which is 20 million rows of 10 columns and needs 16 GB. With --stage, only the reading of
the file into cells is timed. It needs Linux and the `dev` extra. Prints the tables under "Reading tables"
in docs/benchmarks.md.
"""

import sys
import tempfile
from functools import partial
from pathlib import Path

from scripts.common.console import parser_for, print_header, print_row
from scripts.common.timing import Usage, in_new_process
from scripts.tasks.tables.files import PAST_A_LIMIT, WRITERS, random_table

SETUP = """
import pandas
from offline_linrl.data._tables.sources.files import read_table
"""
READING = """
path = {path!r}
try:
    {call}
    outcome = "Read"
except ol.OfflineLinRLError as error:
    outcome = "Refused: " + str(error).removeprefix(path + ": ").split(", but")[0]
"""


def read_and_delete(path: Path, stage: bool) -> Usage:
    """What reading the file takes in a new process. With `stage`, it is only read into cells."""
    call = "read_table(path)" if stage else "ol.read_log(path, horizon=1)"
    usage = in_new_process(READING.format(path=str(path), call=call), SETUP)
    path.unlink()
    return usage


def measure_table(folder: Path, suffix: str, rows: int, columns: int, stage: bool) -> Usage:
    path = folder / f"log.{suffix}"
    WRITERS[suffix](random_table(rows, columns), path)
    usage = read_and_delete(path, stage)
    if usage.outcome != "Read":
        sys.exit(f"{suffix}, {rows:,} × {columns:,}: {usage.outcome}")
    return usage


def print_limits(folder: Path, stage: bool) -> None:
    print_header("File", "Seconds", "Peak MB", "Result")
    for name, write in PAST_A_LIMIT.items():
        write(folder / name)
        usage = read_and_delete(folder / name, stage)
        print_row(name, f"{usage.seconds:.2f}", f"{usage.megabytes:,.0f}", usage.outcome)


def print_growth(folder: Path, stage: bool, axis: str) -> None:
    """How the time grows with ten times the "rows" or the "columns"."""
    print_header("Format", "Rows × columns", "Seconds", f"With ten times the {axis}", "Ratio", "Peak MB")
    for suffix in WRITERS:
        if axis == "rows":
            rows = 10_000 if suffix == "xlsx" else 100_000
            columns = 10
            larger_shape = 10 * rows, columns
        else:
            rows, columns = 200, 500
            larger_shape = rows, 10 * columns
        small = measure_table(folder, suffix, rows, columns, stage)
        large = measure_table(folder, suffix, *larger_shape, stage)
        times = f"{small.seconds:.2f}", f"{large.seconds:.2f}", f"{large.seconds / small.seconds:.1f}"
        print_row(suffix, f"{rows:,} × {columns:,}", *times, f"{large.megabytes:,.0f}")


def print_large(folder: Path, stage: bool) -> None:
    print_header("20 million rows of 10 columns", "Seconds", "Peak MB")
    for suffix in ("parquet", "csv"):
        usage = measure_table(folder, suffix, 20_000_000, 10, stage)
        print_row(suffix, f"{usage.seconds:.1f}", f"{usage.megabytes:,.0f}")


SECTIONS = {
    "limits": print_limits,
    "rows": partial(print_growth, axis="rows"),
    "columns": partial(print_growth, axis="columns"),
    "large": print_large,
}


def main() -> None:
    parser = parser_for(__doc__)
    parser.add_argument("sections", nargs="*", default=["limits", "rows", "columns"])
    parser.add_argument("--stage", action="store_true")
    arguments = parser.parse_args()
    for name in arguments.sections:
        if name not in SECTIONS:
            parser.error(f"the sections are {', '.join(SECTIONS)}, not {name}")
    with tempfile.TemporaryDirectory(prefix="offline-linrl-reading-") as folder:
        for name in arguments.sections:
            SECTIONS[name](Path(folder), arguments.stage)


if __name__ == "__main__":
    main()
