"""From Arrow's typed columns to those of a data frame, with no digit lost."""

import uuid
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from offline_linrl._util import Array, InputError
from offline_linrl.data._tables.sources import limits
from offline_linrl.data._tables.sources.typed import PlainFrame, duration_notes, unreadable_type

_DAYS_A_MONTH = 30  # As DuckDB and PostgreSQL count when they compare intervals.
_ARROW_INTERVAL = np.dtype([("months", "=i4"), ("days", "=i4"), ("ticks", "=i8")])
_PARQUET_INTERVAL = np.dtype([("months", "<u4"), ("days", "<u4"), ("ticks", "<u4")])
_TICKS_A_DAY = {_ARROW_INTERVAL: 86_400 * 10**9, _PARQUET_INTERVAL: 86_400 * 10**3}


def frame_of(table: Any, origin: str, parquet_types: Mapping[str, str] | None = None) -> PlainFrame:
    """`parquet_types` names the columns of "UUID" and "INTERVAL", which Arrow may give as mere bytes."""
    import pandas as pd
    import pyarrow as pa

    limits.check_bytes(origin, sum(map(_decoded_bytes, table.columns)))
    saved = table.schema.pandas_metadata or {}
    pandas_types = {entry.get("field_name"): str(entry["numpy_type"]) for entry in saved.get("columns", ())}
    columns = []
    intervals = []
    for name, column in zip(table.column_names, table.columns, strict=True):
        declared = (parquet_types or {}).get(name) or pandas_types.get(name, "")
        try:
            if declared == "INTERVAL" or column.type == pa.month_day_nano_interval():
                columns.append(pd.Series(_interval_days(column), name=name))
                intervals.append(name)
            else:
                columns.append(_as_series(column, declared, origin).rename(name))
        except (MemoryError, InputError):
            raise
        except (pa.ArrowException, ValueError, TypeError, OverflowError) as error:
            raise unreadable_type(origin, name, column.type) from error
    frame = pd.concat(_index_first(columns, saved, table.num_rows), axis=1) if columns else pd.DataFrame()
    notes = tuple(f"{note} A month counts as {_DAYS_A_MONTH}." for note in duration_notes(intervals))
    return PlainFrame(frame, notes)


def _index_first(columns: list[Any], saved: dict[str, Any], rows: int) -> list[Any]:
    """pandas stores its index after the columns; or, if that is a range of numbers, only its bounds."""
    import pandas as pd

    levels = saved.get("index_columns", [])
    ranges = [
        pd.Series(pd.RangeIndex(level["start"], level["stop"], level["step"]), name=str(level["name"]))
        for level in levels
        if isinstance(level, dict)
        and level["name"] is not None
        and len(range(level["start"], level["stop"], level["step"])) == rows
        and all(column.name != str(level["name"]) for column in columns)
    ]
    return ranges + sorted(columns, key=lambda column: column.name not in levels)


def _as_series(column: Any, declared: str, origin: str) -> Any:
    import pandas as pd
    import pyarrow as pa

    if declared.startswith(("period[", "interval[")):  # pandas' own types.
        return pd.Series(pd.api.types.pandas_dtype(declared).__from_arrow__(column))
    extension = getattr(column.type, "extension_name", "")
    column = _decoded(column)
    if declared == "UUID" or extension == "arrow.uuid":
        return pd.Series([cell and str(uuid.UUID(bytes=cell)) for cell in column.to_pylist()])
    if extension == "arrow.opaque" or any(map(pa.types.is_interval, _types_within(column.type, origin))):
        raise TypeError("It would be read as something else.")
    if pa.types.is_decimal(column.type):
        column = _decimals_as_numbers(column)
    if column.type == pa.time64("ns"):  # Python's times end at microseconds.
        column = column.cast(pa.time64("us"), safe=False)
    if pa.types.is_integer(column.type) and column.null_count:  # As floats, they would lose digits.
        nullable = pd.UInt64Dtype() if column.type == pa.uint64() else pd.Int64Dtype()
        return column.to_pandas(types_mapper=lambda _: nullable)
    try:
        return column.to_pandas(integer_object_nulls=True)
    except pa.ArrowNotImplementedError:  # Such as polars' lists of text. This is slower.
        return pd.Series(column.to_pylist(), dtype=object)


def _types_within(dtype: Any, origin: str, depth: int = 0) -> Iterator[Any]:
    limits.check_depth(origin, depth)
    yield dtype
    for position in range(dtype.num_fields):
        yield from _types_within(dtype.field(position).type, origin, depth + 1)


def _decoded(column: Any) -> Any:
    """The same values, stored one after the other."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if isinstance(column.type, pa.BaseExtensionType):
        return _decoded(pa.chunked_array([chunk.storage for chunk in column.chunks], column.type.storage_type))
    if pa.types.is_run_end_encoded(column.type):
        return _decoded(pc.run_end_decode(column))
    if pa.types.is_dictionary(column.type) and column.num_chunks:
        parts = [_widened(chunk.dictionary).take(chunk.indices) for chunk in column.chunks]
        return _decoded(pa.chunked_array(parts))
    return column


def _widened(values: Any) -> Any:
    """Text and bytes in the layout that `take` knows, and that may pass 2 GB."""
    import pyarrow as pa

    if values.type in (pa.string(), pa.string_view()):
        return values.cast(pa.large_string())
    if values.type in (pa.binary(), pa.binary_view()):
        return values.cast(pa.large_binary())
    return values


def _decoded_bytes(column: Any) -> int:
    """A dictionary holds each text once, however many rows have it."""
    import pyarrow as pa
    import pyarrow.compute as pc

    size = int(column.get_total_buffer_size())
    if pa.types.is_dictionary(column.type):
        for chunk in column.chunks:
            values = _widened(chunk.dictionary)
            if values.type in (pa.large_string(), pa.large_binary()):
                size += pc.sum(pc.binary_length(values).take(chunk.indices)).as_py() or 0
    return size


def _decimals_as_numbers(column: Any) -> Any:
    """By way of text, since Arrow's direct cast does not always give the nearest float."""
    import pyarrow as pa

    if column.type.scale > 0:
        return column.cast(pa.string()).cast(pa.float64())
    try:
        return column.cast(pa.int64())
    except pa.ArrowInvalid:  # Over 18 digits: a code.
        return column.cast(pa.string())


def _interval_days(column: Any) -> Array:
    array = column.combine_chunks()
    layout = _PARQUET_INTERVAL if array.type.bit_width == 8 * _PARQUET_INTERVAL.itemsize else _ARROW_INTERVAL
    parts = np.frombuffer(array.buffers()[1] or b"", layout, len(array), array.offset * layout.itemsize)
    days = parts["months"] * float(_DAYS_A_MONTH) + parts["days"] + parts["ticks"] / float(_TICKS_A_DAY[layout])
    return np.where(array.is_null().to_numpy(zero_copy_only=False), np.nan, days)
