"""Files for `read_log`: a plain table in each format, and files that go past a limit."""

import gzip
import io
import json
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq


def random_table(rows: int, columns: int) -> pd.DataFrame:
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
    row_group = pa.table(dict.fromkeys(("x", "action", "reward"), np.zeros(4_000_000, np.int64)))
    with pq.ParquetWriter(path, row_group.schema, compression="zstd") as writer:
        for _ in range(75):
            writer.write_table(row_group, row_group_size=len(row_group))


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
    "50,000 columns.csv": lambda path: WRITERS["csv"](random_table(4, 50_000), path),
    "40,000 keys.jsonl": new_key_each_line,
    "Lists 900 deep.jsonl": partial(nested, 900),
    "Lists 100,000 deep.jsonl": partial(nested, 100_000),
    "A false shape.npz": false_shape,
}
