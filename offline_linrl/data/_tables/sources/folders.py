"""A folder that holds the parts of one table."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path
from urllib.parse import unquote

import numpy as np

from offline_linrl._util import FileError
from offline_linrl._util.text import natural_order
from offline_linrl.data._tables.sources import archives, limits, parquet
from offline_linrl.data._tables.table import Table, listed


def read_folder(folder: Path, read_file: Callable[[Path], Table]) -> Table:
    """The parts in the natural order of their names. A subfolder named `column=value` gives its parts that column."""
    import pandas as pd

    parts = _parts_in(folder)
    _check_before_reading([folder / part for part in parts], str(folder))
    tables: list[Table] = []
    frames = []
    rows = 0
    for part in parts:
        table = read_file(folder / part)
        tables.append(table)
        if set(table.names) != set(tables[0].names):
            raise table.error(
                f"the parts of a table need the same columns, but this has {listed(table.names)} and "
                f"{parts[0]} has {listed(tables[0].names)}. Move one of them out of the folder."
            )
        rows += len(table.frame)
        limits.check_size(str(folder), rows, len(table.names))
        if len(table.frame):
            frames.append(table.checked().frame.assign(**_partition_of(part)))
    joined = f"The table was joined from {len(parts):,} parts. Its rows are counted from 0, through all of them."
    return replace(
        tables[0],
        frame=pd.concat(frames, ignore_index=True) if frames else tables[0].frame,
        origin=str(folder),
        rows=np.arange(rows),
        encoding=next((table.encoding for table in tables if table.encoding), None),
        notes=(joined, *tables[0].notes),
        warnings=tuple(dict.fromkeys(warning for table in tables for warning in table.warnings)),
    )


def _parts_in(folder: Path) -> list[Path]:
    """Relative to the folder, and without the files that hold only bookkeeping."""
    inside = (path.relative_to(folder) for path in folder.rglob("*") if path.is_file())
    parts = sorted(
        (path for path in inside if not any(step.startswith((".", "_")) for step in path.parts)),
        key=lambda path: natural_order(str(path)),
    )
    parts = [path for path in parts if path.suffix.lower() in parquet.SUFFIXES] or parts
    if len({path.suffix for path in parts}) != 1:
        raise FileError(
            f"{folder}: a folder must hold the parts of one table, all in one format, but holds "
            f"{listed(map(str, parts)) or 'no files'}. Give the name of a file."
        )
    return parts


def _check_before_reading(paths: list[Path], origin: str) -> None:
    """The limits hold for all parts together. Parquet's footers tell their sizes beforehand."""
    limits.check_bytes(origin, sum(path.stat().st_size for path in paths))
    if paths[0].suffix.lower() not in parquet.SUFFIXES:
        return
    sizes = []
    for path in paths:
        with archives.reporting_damage(str(path)), path.open("rb") as file:
            sizes.append(parquet.measure(file, str(path)))
    limits.check_size(origin, sum(size.rows for size in sizes), 1)
    limits.check_cells(origin, sum(size.cells for size in sizes))
    limits.check_bytes(origin, sum(size.unpacked_bytes for size in sizes))


def _partition_of(part: Path) -> dict[str, str]:
    keys = dict(unquote(step).split("=", 1) for step in part.parent.parts if "=" in step)
    return {key: "" if value == "__HIVE_DEFAULT_PARTITION__" else value for key, value in keys.items()}
