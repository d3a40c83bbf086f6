import json

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import offline_linrl as ol
from offline_linrl.data._tables.sources import archives, files, limits
from offline_linrl.data._tables.sources.files import read_table


def vowpal(frame, path):
    path.write_text("".join(f"1:0:0.5 | x:{x} a b c\n" for x in frame.x))


def folder(suffix):
    def write(frame, path):
        path.mkdir()
        for i in range(4):
            WRITERS[f"a.{suffix}"](frame[100 * i : 100 * i + 100], path / f"{i}.{suffix}")

    return write


WRITERS = {
    **dict.fromkeys(("a.csv", "a.csv.gz", "a.csv.xz", "a.zip"), lambda frame, path: frame.to_csv(path, index=False)),
    "a.jsonl": lambda frame, path: frame.to_json(path, orient="records", lines=True),
    "a.json": lambda frame, path: frame.to_json(path),
    "a.vw": vowpal,
    "a.xlsx": lambda frame, path: frame.to_excel(path, index=False),
    "a.parquet": lambda frame, path: frame.to_parquet(path, index=False),
    "a.npz": lambda frame, path: np.savez(path, **frame),
    "csv parts": folder("csv"),
    "parquet parts": folder("parquet"),
}
OBJECTS = {
    "frame": lambda frame: frame,
    "arrow": pa.table,
    "dask": lambda frame: pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=2),
}


@pytest.mark.parametrize("name", [*WRITERS, *OBJECTS])
@pytest.mark.parametrize(
    ("limit", "size", "unit"), [("ROWS", 400, "rows"), ("COLUMNS", 4, "columns"), ("CELLS", 1600, "cells")]
)
def test_each_format_is_read_up_to_a_limit(plain, tmp_path, monkeypatch, name, limit, size, unit):
    source = tmp_path / name
    if name in WRITERS:
        WRITERS[name](plain, source)
    else:
        source = OBJECTS[name](plain)
    monkeypatch.setattr(limits, f"MAX_{limit}", size)
    assert len(read_table(source).frame) == 400
    monkeypatch.setattr(limits, f"MAX_{limit}", size - 1)
    with pytest.raises(ol.InputError, match=f"a table may have {size - 1:,} {unit}, but this one"):
        read_table(source)


@pytest.mark.parametrize("name", ["a.csv.gz", "a.csv.xz", "a.zip", "a.xlsx", "a.npz"])
@pytest.mark.parametrize("kept", [100, 10**6])
def test_archives_have_a_limit(plain, tmp_path, monkeypatch, name, kept):
    WRITERS[name](plain, tmp_path / name)
    monkeypatch.setattr(archives, "_KEPT", kept)
    assert len(read_table(tmp_path / name).frame) == 400
    monkeypatch.setattr(limits, "MAX_UNPACKED", 1000)
    with pytest.raises(ol.FileError, match="may unpack to at most"):
        read_table(tmp_path / name)


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
@pytest.mark.parametrize("limit", ["MAX_ROWS", "MAX_CELLS", "MAX_BYTES"])
def test_a_large_file_is_refused_before_it_is_loaded(plain, tmp_path, monkeypatch, name, limit):
    WRITERS[name](plain, tmp_path / name)
    monkeypatch.setattr(files, "_LARGE_FILE", 0)
    assert len(read_table(tmp_path / name).frame) == 400
    monkeypatch.setattr(limits, limit, 399)
    monkeypatch.setattr(type(tmp_path), "read_bytes", lambda path: pytest.fail("It was loaded."))
    with pytest.raises(ol.InputError, match="a table may"):
        read_table(tmp_path / name)


def test_an_endless_stream_is_refused(monkeypatch):
    batch = pa.record_batch({"x": range(100)})
    monkeypatch.setattr(limits, "MAX_ROWS", 1000)
    with pytest.raises(ol.InputError, match="at least 1,100"):
        read_table(pa.RecordBatchReader.from_batches(batch.schema, iter(lambda: batch, None)))


def test_parquet_is_measured_as_it_would_be_in_memory(tmp_path, monkeypatch):
    pq.write_table(pa.table({"x": ["word" * 250] * 1000}), tmp_path / "texts.parquet")
    pq.write_table(pa.table({"x": [[0] * 100] * 100}), tmp_path / "lists.parquet")
    monkeypatch.setattr(limits, "MAX_BYTES", 500_000)
    monkeypatch.setattr(limits, "MAX_CELLS", 5000)
    with pytest.raises(ol.InputError, match="a table may take"):
        read_table(tmp_path / "texts.parquet")
    with pytest.raises(ol.InputError, match="at least 10,000"):
        read_table(tmp_path / "lists.parquet")


@pytest.mark.parametrize("depth", [33, 900, 100_000])
@pytest.mark.parametrize(("opening", "closing"), [("[", "]"), ('{"a":', "}")])
def test_nesting_has_a_limit(read, depth, opening, closing):
    def log(depth):
        return f'{{"action": 1, "reward": 1, "x": {opening * depth}1{closing * depth}}}\n' * 2

    assert read(log(32), horizon=1).n_episodes == 2
    with pytest.raises(ol.InputError, match="may be nested 32 deep"):
        read(log(depth), horizon=1)


@pytest.mark.parametrize("cell", [lambda i: [i] * 6, lambda i: {f"k{i}": 1}, lambda i: json.dumps([i + 0.5] * 6)])
def test_lists_and_maps_count_together_as_they_are_spread(monkeypatch, cell):
    cells = list(map(cell, range(6)))
    frame = pd.DataFrame({"a": cells, "b": cells, "action": 1, "reward": 1})
    monkeypatch.setattr(limits, "MAX_COLUMNS", 13)
    with pytest.raises(ol.InputError, match=r"may have 13 columns.* at least 14"):
        ol.read_log(frame, horizon=1)


def test_actions_of_several_lines_have_a_limit(read):
    with pytest.raises(ol.InputError, match="may offer 1,000 different actions"):
        read("".join(f"shared | x\n0:1:0.5 | a{i}\n| b{i}\n\n" for i in range(501)))
