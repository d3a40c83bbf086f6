"""How long `read_log` takes and how much memory it needs, on large tables and on files past a limit.

python -m scripts.benchmarks.reading [limits] [rows] [columns] [large] [--stage]

By default, all but "large", which is 20 million rows of 10 columns and needs 16 GB. With --stage, only the reading of
the file into cells is timed. It needs Linux and the `dev` extra.
"""

import argparse
import gzip
import io
import json
import subprocess
import sys
import tempfile
import zipfile
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

CHILD = """
import json, sys, time, warnings
import pandas, offline_linrl as ol
from offline_linrl.data._tables.sources.files import read_table
warnings.simplefilter("ignore")
read = read_table if sys.argv[2] == "stage" else lambda path: ol.read_log(path, horizon=1)
start = time.perf_counter()
try:
    read(sys.argv[1])
    outcome = "Read"
except ol.OfflineLinRLError as error:
    outcome = "Refused: " + str(error).removeprefix(sys.argv[1] + ": ").split(", but")[0]
seconds = time.perf_counter() - start
peak = next(line for line in open("/proc/self/status") if line.startswith("VmHWM"))
print(json.dumps([seconds, int(peak.split()[1]) * 1.024 / 1000, outcome]))
"""


class Result(NamedTuple):
    seconds: float
    megabytes: float
    outcome: str


def measure(path: Path, stage: bool) -> Result:
    """In a new process, after its imports. The peak of memory includes them."""
    command = [sys.executable, "-c", CHILD, str(path), "stage" if stage else "whole"]
    return Result(*json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout))


def log_of(rows: int, columns: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(rows, columns - 2)).round(2)).add_prefix("x")
    return frame.assign(action=rng.integers(1, 4, rows), reward=rng.normal(size=rows).round(2))


def write_vowpal(frame: pd.DataFrame, path: Path) -> None:
    with path.open("w") as file:
        for *values, action, reward in frame.to_numpy().tolist():
            features = " ".join(f"x{i}:{value}" for i, value in enumerate(values))
            file.write(f"{action:.0f}:{-reward}:0.33 | {features}\n")


WRITERS = {
    "csv": lambda frame, path: frame.to_csv(path, index=False),
    "csv.gz": lambda frame, path: frame.to_csv(path, index=False, compression={"method": "gzip", "compresslevel": 1}),
    "jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "vw": write_vowpal,
    "xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "parquet": lambda frame, path: frame.to_parquet(path),
    "npz": lambda frame, path: np.savez(path, **frame),
}


def with_far_cell(cell: str, path: Path) -> None:
    book = openpyxl.Workbook()
    for row in [["x", "action", "reward"], [0, 0, 0], [1, 1, 1]]:
        book.active.append(row)
    book.active[cell] = "note"
    book.save(path)


def zeros_in_parquet(path: Path) -> None:
    part = pa.table(dict.fromkeys(("x", "action", "reward"), np.zeros(4_000_000, np.int64)))
    with pq.ParquetWriter(path, part.schema, compression="zstd") as writer:
        for _ in range(75):
            writer.write_table(part, row_group_size=len(part))


def zeros_in_text(path: Path) -> None:
    with gzip.open(path, "wb", 1) if path.suffix == ".gz" else path.open("wb") as file:
        file.write(b"x,action,reward\n")
        for _ in range(200):
            file.write(b"0,0,0\n" * 1_000_000)


def new_key_each_line(path: Path) -> None:
    path.write_text("".join(json.dumps({"action": 1, "reward": 1, f"x{i}": 1}) + "\n" for i in range(40_000)))


def nested(depth: int, path: Path) -> None:
    path.write_text(f'{{"action": 1, "reward": 1, "x": {"[" * depth}1{"]" * depth}}}\n')


def false_shape(path: Path) -> None:
    header = io.BytesIO()
    np.lib.format.write_array_header_1_0(header, {"descr": "<f8", "fortran_order": False, "shape": (10**11,)})
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("action.npy", header.getvalue() + bytes(80))


PAST_A_LIMIT = {
    "A cell at XFD1048576.xlsx": partial(with_far_cell, "XFD1048576"),
    "A cell at Z1048576.xlsx": partial(with_far_cell, "Z1048576"),
    "A cell at XFD2000.xlsx": partial(with_far_cell, "XFD2000"),
    "300 million rows.parquet": zeros_in_parquet,
    "200 million rows.csv": zeros_in_text,
    "200 million rows.csv.gz": zeros_in_text,
    "50,000 columns.csv": lambda path: WRITERS["csv"](log_of(4, 50_000), path),
    "40,000 keys.jsonl": new_key_each_line,
    "Lists 900 deep.jsonl": partial(nested, 900),
    "Lists 100,000 deep.jsonl": partial(nested, 100_000),
    "A false shape.npz": false_shape,
}


def print_limits(folder: Path, stage: bool) -> None:
    print("\n| File | Seconds | Peak MB | Result |\n|---|---|---|---|")
    for name, write in PAST_A_LIMIT.items():
        write(folder / name)
        result = measure(folder / name, stage)
        (folder / name).unlink()
        print(f"| {name} | {result.seconds:.2f} | {result.megabytes:,.0f} | {result.outcome} |", flush=True)


def measure_log(folder: Path, suffix: str, shape: tuple[int, int], stage: bool) -> Result:
    path = folder / f"log.{suffix}"
    WRITERS[suffix](log_of(*shape), path)
    result = measure(path, stage)
    path.unlink()
    if result.outcome != "Read":
        sys.exit(f"{suffix}, {shape}: {result.outcome}")
    return result


def print_growth(folder: Path, stage: bool, axis: str) -> None:
    print(f"\n| Format | Rows × columns | Seconds | With ten times the {axis} | Ratio | Peak MB |\n{'|---' * 6}|")
    for suffix in WRITERS:
        if axis == "rows":
            rows = 10_000 if suffix == "xlsx" else 100_000
            shapes = [(rows, 10), (10 * rows, 10)]
        else:
            shapes = [(200, 500), (200, 5000)]
        small, large = (measure_log(folder, suffix, shape, stage) for shape in shapes)
        print(
            f"| {suffix} | {shapes[0][0]:,} × {shapes[0][1]:,} | {small.seconds:.2f} | {large.seconds:.2f} | "
            f"{large.seconds / small.seconds:.1f} | {large.megabytes:,.0f} |",
            flush=True,
        )


def print_large(folder: Path, stage: bool) -> None:
    print("\n| 20 million rows of 10 columns | Seconds | Peak MB |\n|---|---|---|")
    for suffix in ("parquet", "csv"):
        result = measure_log(folder, suffix, (20_000_000, 10), stage)
        print(f"| {suffix} | {result.seconds:.1f} | {result.megabytes:,.0f} |", flush=True)


PARTS = {
    "limits": print_limits,
    "rows": partial(print_growth, axis="rows"),
    "columns": partial(print_growth, axis="columns"),
    "large": print_large,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", default=["limits", "rows", "columns"])
    parser.add_argument("--stage", action="store_true")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"the parts are {', '.join(PARTS)}, not {', '.join(unknown)}")
    with tempfile.TemporaryDirectory(prefix="offline-linrl-reading-") as folder:
        for part in arguments.parts:
            PARTS[part](Path(folder), arguments.stage)


if __name__ == "__main__":
    main()
