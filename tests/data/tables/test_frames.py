"""Tables that are objects, and typed columns."""

import datetime as dt
import uuid
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import offline_linrl as ol
from offline_linrl._util import checks
from offline_linrl.data._tables.sources.files import is_frame, read_table
from tests.helpers import assert_same_data


class OnlyAStream:
    def __init__(self, frame):
        self.table = pa.table(frame)

    def __arrow_c_stream__(self, requested_schema=None):
        return self.table.__arrow_c_stream__(requested_schema)


OBJECTS = {
    "arrow": pa.table,
    "reader": lambda frame: pa.table(frame).to_reader(max_chunksize=64),
    "batch": pa.RecordBatch.from_pandas,
    "stream": OnlyAStream,
    "arrow in pandas": lambda frame: frame.convert_dtypes(dtype_backend="pyarrow"),
    "polars": lambda frame: pytest.importorskip("polars").from_pandas(frame),
    "lazy polars": lambda frame: pytest.importorskip("polars").from_pandas(frame).lazy(),
    "duckdb": lambda frame: pytest.importorskip("duckdb").from_df(frame),
    "dask": lambda frame: pytest.importorskip("dask.dataframe").from_pandas(frame, npartitions=3),
}


def cells_of(source, name="x"):
    return [None if pd.isna(cell) else cell for cell in read_table(source).frame[name].tolist()]


@pytest.mark.parametrize("kind", OBJECTS)
def test_each_object_is_read_fitted_and_advised_on(plain, kind):
    frame = plain.assign(ward=pd.Categorical(["east", "west", None, "east"] * 100))
    assert_same_data(ol.read_log(OBJECTS[kind](frame)), ol.read_log(frame))
    advice = ol.LSVI().fit(OBJECTS[kind](frame)).recommend(OBJECTS[kind](frame[["x", "ward"]]))
    expected = ol.LSVI().fit(frame).recommend(frame[["x", "ward"]])
    assert advice["recommended_action"].tolist() == expected["recommended_action"].tolist()


def test_a_stream_that_can_be_read_once_gets_a_verdict(plain):
    reader = OBJECTS["reader"](plain)
    assert ol.improve(reader).gain == ol.improve(plain).gain
    with pytest.raises(ol.InputError, match="has been read before, open it again"):
        ol.read_log(reader)


def test_one_column_is_no_table():
    assert not any(map(is_frame, (pd.Series([1]), pa.chunked_array([[1]]), np.ones((2, 2)), [[1]], "a.csv")))


def test_a_stream_needs_pyarrow(plain, monkeypatch):
    monkeypatch.setattr(checks, "find_spec", lambda module: None)
    with pytest.raises(ol.InputError, match=r'needs pyarrow. Run: pip install "offline-linrl\[parquet\]"'):
        ol.read_log(OnlyAStream(plain))


def test_a_query_that_fails_is_reported():
    relation = pytest.importorskip("duckdb").sql("SELECT ('n' || i)::INT AS x FROM range(3) t(i)")
    with pytest.raises(ol.InputError, match=r"failed to give its rows.*n0"):
        ol.read_log(relation)


TYPED = {
    "decimal": (pa.array([Decimal("1.234"), None, Decimal("0.007")]), [1.234, None, 0.007]),
    "whole decimal": (pa.array([Decimal(2**53 + 1), None, Decimal(3)]), [2**53 + 1, None, 3]),
    "whole with gaps": (pa.array([2**53 + 1, None, -1]), [2**53 + 1, None, -1]),
    "unsigned with gaps": (pa.array([2**64 - 1, None, 0], pa.uint64()), [2**64 - 1, None, 0]),
    "duration": (pa.array([dt.timedelta(hours=36), None, dt.timedelta(days=-2)]), [1.5, None, -2]),
    "date": (pa.array([dt.date(2024, 1, 31), None]), [dt.date(2024, 1, 31), None]),
    "time": (pa.array([dt.time(14, 30), None]), [dt.time(14, 30), None]),
    "flags": (pa.array([True, None, False]), [True, None, False]),
    "dictionary": (pa.array(["b", None, "a", "b"]).dictionary_encode(), ["b", None, "a", "b"]),
    "bytes": (pa.array(["Zürich".encode(), None]), ["Zürich", None]),
}


@pytest.mark.parametrize("kind", TYPED)
@pytest.mark.parametrize("holder", ["arrow", "parquet", "pandas objects", "arrow in pandas"])
def test_typed_columns_keep_their_values(tmp_path, kind, holder):
    array, expected = TYPED[kind]
    table = pa.table({"x": array})
    pq.write_table(table, tmp_path / "a.parquet")
    source = {
        "arrow": table,
        "parquet": tmp_path / "a.parquet",
        "pandas objects": pd.DataFrame({"x": array.to_pylist()}, dtype=object),
        "arrow in pandas": table.to_pandas(types_mapper=pd.ArrowDtype),
    }[holder]
    assert cells_of(source) == expected


@pytest.mark.parametrize("saved", [False, True])
def test_the_types_of_duckdb(tmp_path, saved):
    code = uuid.UUID(int=12345)
    source = pytest.importorskip("duckdb").sql(f"""
        SELECT * FROM (VALUES
            (INTERVAL '1 month 2 days 12 hours', '{code}'::UUID, 1.234::DECIMAL(9, 3), 'b'::ENUM('a', 'b')),
            (NULL, NULL, NULL, NULL)
        ) t(waited, code, price, ward)""")
    if saved:
        source.write_parquet(str(tmp_path / "a.parquet"))
        source = tmp_path / "a.parquet"
    expected = {"waited": 32.5, "code": str(code), "price": 1.234, "ward": "b"}
    assert {name: cells_of(source, name) for name in expected} == {
        name: [cell, None] for name, cell in expected.items()
    }
    assert read_table(source).notes == ("Durations are read as numbers of days: 'waited'. A month counts as 30.",)


def test_lists_of_text_from_polars_are_allowed_actions():
    rows = {"x": [1, 2], "action": ["a", "b"], "reward": [0, 1], "allowed_actions": [["a", "b"], ["b"]]}
    data = ol.read_log(pytest.importorskip("polars").DataFrame(rows), horizon=1)
    assert data.action_masks.tolist() == [[True, True], [False, True]]


def test_a_typed_decimal_has_no_doubtful_mark(plain):
    prices = [Decimal("1.234"), Decimal("2.500")] * 200
    data = ol.read_log(plain.assign(price=prices, both=[[price, price] for price in prices], tags="1,2"))
    assert data.observations["price"][:2].tolist() == data.observations["both_1"][:2].tolist() == [1.234, 2.5]


@pytest.mark.parametrize("unit", ["ns", "min", "D"])
def test_durations_order_the_rows(unit):
    steps = pd.to_timedelta([14, 0, 3], unit)
    frame = pd.DataFrame({"episode": 1, "step": steps, "x": 0, "action": "a", "reward": [3, 1, 2]})
    assert ol.read_log(frame, last_row="terminated").rewards.tolist() == [1, 2, 3]
    assert frame["step"].dtype.kind == "m"


def test_the_types_of_pandas_come_back_from_parquet(tmp_path):
    frame = pd.DataFrame(
        {"quarter": pd.period_range("2024Q1", periods=2, freq="Q"), "band": pd.cut([1, 9], [0, 5, 10])}
    )
    frame.astype({"band": "interval"}).rename_axis("case").to_parquet(tmp_path / "a.parquet")
    expected = {"case": ["0", "1"], "quarter": ["2024Q1", "2024Q2"], "band": ["(0, 5]", "(5, 10]"]}
    assert read_table(tmp_path / "a.parquet").frame.map(str).to_dict("list") == expected


@pytest.mark.parametrize(
    ("make", "dtype"),
    [
        (lambda: pd.DataFrame({"x": [1j]}), "complex128"),
        (lambda: pa.table({"x": pa.array([2**31 - 1], pa.date32())}), "date32"),
        (lambda: pa.table({"x": [[pa.MonthDayNano([0, 1, 0])]]}), "list<item: month_day_nano_interval>"),
        (lambda: pytest.importorskip("polars").DataFrame({"x": [object()]}), "Object"),
    ],
)
def test_a_type_that_cannot_be_read_is_named(make, dtype):
    with pytest.raises(ol.InputError, match=f"'x' has the type {dtype}"):
        read_table(make())


def test_other_bytes_are_refused_only_if_they_are_used(plain):
    frame = plain.assign(blob=b"\x80\x04")
    assert_same_data(ol.read_log(frame, observations=["x"]), ol.read_log(plain))
    with pytest.raises(ol.InputError, match="column 'blob' holds bytes that are not UTF-8"):
        ol.read_log(frame)


@pytest.mark.parametrize("names", [[None, None], [None, "done"]])
@pytest.mark.parametrize("holder", ["frame", "arrow", "a.parquet"])
def test_unnamed_indexes_are_no_observations(plain, tmp_path, names, holder):
    frame = plain.drop(columns=[name for name in names if name])
    frame.index = pd.MultiIndex.from_arrays([np.arange(400) // 7, plain.done], names=names)
    frame.to_parquet(tmp_path / "a.parquet")
    source = {"frame": frame, "arrow": pa.table(frame)}.get(holder, tmp_path / holder)
    assert_same_data(ol.read_log(source), ol.read_log(plain))


def test_the_index_that_dask_writes_is_no_observation(plain, tmp_path):
    OBJECTS["dask"](plain).to_parquet(tmp_path / "parts")
    for source in (tmp_path / "parts", pd.read_parquet(tmp_path / "parts")):
        assert_same_data(ol.read_log(source), ol.read_log(plain))
