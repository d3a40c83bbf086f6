"""Tables that are objects: data frames of pandas, Dask or polars, and whatever offers the Arrow stream interface."""

import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from offline_linrl._util import InputError
from offline_linrl._util.checks import require_extra
from offline_linrl._util.errors import OfflineLinRLError, cause_of
from offline_linrl.data._tables.sources import limits
from offline_linrl.data._tables.sources.arrow import frame_of
from offline_linrl.data._tables.sources.typed import unreadable_type, with_columns, with_plain_types
from offline_linrl.data._tables.table import Table

UNNAMED_INDEX = re.compile(r"__index_level_\d+__|__null_dask_index__")  # What Arrow and Dask call one.
_POLARS_ONLY = "Object", "Int128", "UInt128"  # Types that Arrow does not have.


def is_frame(source: Any) -> bool:
    """Whether an object is a table. Nothing is computed or consumed."""
    return _is_like_pandas(source) or _is_lazy_polars(source) or _is_arrow_table(source)


def _is_like_pandas(source: Any) -> bool:
    return hasattr(source, "iloc") and hasattr(source, "columns")


def _is_lazy_polars(source: Any) -> bool:
    return _is_polars(source) and hasattr(source, "collect")


def _is_polars(source: Any) -> bool:
    return type(source).__module__.startswith("polars.")


def _is_arrow_table(source: Any) -> bool:
    is_one_column = hasattr(type(source), "dtype") or hasattr(type(source), "chunks")
    return hasattr(source, "__arrow_c_stream__") and not is_one_column


def read_frame(source: Any, origin: str) -> Table:
    """An object for which `is_frame` holds."""
    is_dask = hasattr(type(source), "__dask_graph__")
    if _is_like_pandas(source) and not is_dask:
        return from_frame(source, origin)
    try:
        if is_dask:
            limits.check_size(origin, len(source), len(source.columns))
            return from_frame(source.compute(), origin)
        return _from_stream(source.collect() if _is_lazy_polars(source) else source, origin)
    except (OfflineLinRLError, MemoryError):
        raise
    except Exception as error:  # The user's own query runs here.
        cause = cause_of(error)
        raise InputError(
            f"{origin}: this {type(source).__name__} failed to give its rows ({cause}). Correct it, or save it as "
            "Parquet."
        ) from error


def _from_stream(source: Any, origin: str) -> Table:
    require_extra("pyarrow", "parquet", f"Reading a {type(source).__name__}")
    import pyarrow as pa

    if _is_polars(source):
        for name, dtype in source.schema.items():
            if str(dtype) in _POLARS_ONLY:
                raise unreadable_type(origin, name, dtype)
    reader = pa.RecordBatchReader.from_stream(source)
    batches = []
    rows = 0
    size = 0
    for batch in reader:
        rows += batch.num_rows
        size += batch.nbytes
        limits.check_size(origin, rows, batch.num_columns)
        limits.check_bytes(origin, size)
        batches.append(batch)
    if not rows:
        raise InputError(
            f"{origin}: a table needs at least one row, but this {type(source).__name__} gave none. If it is a stream "
            "that has been read before, open it again."
        )
    return from_arrow(pa.Table.from_batches(batches, reader.schema), origin)


def from_arrow(arrow_table: Any, origin: str, parquet_types: Mapping[str, str] | None = None) -> Table:
    frame, notes = frame_of(arrow_table, origin, parquet_types)
    table = from_frame(frame, origin)
    return replace(table, notes=notes + table.notes)


def from_frame(frame: Any, origin: str) -> Table:
    """From a pandas data frame. The named levels of its index are columns too."""
    limits.check_size(origin, *frame.shape)
    levels = [
        position
        for position, name in enumerate(frame.index.names)
        if name is not None and name not in frame.columns and not UNNAMED_INDEX.fullmatch(str(name))
    ]
    if levels:
        frame = frame.reset_index(level=levels, allow_duplicates=True)
    frame = frame.set_axis([str(name) for name in frame.columns], axis=1)
    if unnamed := [name for name in frame.columns if UNNAMED_INDEX.fullmatch(name)]:
        frame = frame.drop(columns=unnamed)
    frame, arrow_notes = _without_arrow_types(frame, origin)
    frame, notes = with_plain_types(frame, origin)
    return Table(frame, origin, np.arange(len(frame)), notes=arrow_notes + notes)


def _without_arrow_types(frame: Any, origin: str) -> tuple[Any, tuple[str, ...]]:
    """pandas can hold any column of Arrow's, as after `read_parquet(dtype_backend="pyarrow")`."""
    import pandas as pd

    positions = [position for position, dtype in enumerate(frame.dtypes) if isinstance(dtype, pd.ArrowDtype)]
    if not positions:
        return frame, ()
    import pyarrow as pa

    arrays = [pa.array(frame.iloc[:, position].array) for position in positions]
    converted, notes = frame_of(pa.table(arrays, names=list(frame.columns[positions])), origin)
    columns = [column for _, column in converted.set_axis(frame.index).items()]
    return with_columns(frame, dict(zip(positions, columns, strict=True))), notes
