"""Columns of a data frame whose type the later stages do not know, as numbers or text."""

import re
from collections.abc import Iterable
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from offline_linrl._util import InputError
from offline_linrl.data._tables.table import listed

_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


class PlainFrame(NamedTuple):
    frame: Any
    notes: tuple[str, ...]


def with_plain_types(frame: Any, origin: str) -> PlainFrame:
    """Decimals become numbers, durations days, and bytes text if they spell any. The given frame is not changed."""
    replacements = {}
    durations = []
    for position, (name, dtype) in enumerate(zip(frame.columns, frame.dtypes, strict=True)):
        if dtype.kind in "iub" or dtype == np.float64:
            continue
        column = frame.iloc[:, position]
        kind = _kind_of(column)
        if kind == "complex":
            raise unreadable_type(origin, name, dtype)
        if kind in ("timedelta", "timedelta64"):
            replacements[position] = _as_days(column)
            durations.append(name)
        elif kind == "decimal":
            replacements[position] = _as_numbers(column)
        elif kind == "bytes":
            replacements[position] = _as_text(column)
        elif dtype == np.float16:
            replacements[position] = column.astype(np.float32)
    return PlainFrame(with_columns(frame, replacements), duration_notes(durations))


def with_columns(frame: Any, replacements: dict[int, Any]) -> Any:
    """A frame with other columns at these positions. Setting them one by one would take quadratic time."""
    import pandas as pd

    if not replacements:
        return frame
    columns = {position: replacements.get(position, column) for position, (_, column) in enumerate(frame.items())}
    return pd.DataFrame(columns, index=frame.index, copy=False).set_axis(frame.columns, axis=1)


def duration_notes(names: Iterable[str]) -> tuple[str, ...]:
    return (f"Durations are read as numbers of days: {shown}.",) if (shown := listed(names)) else ()


def unreadable_type(origin: str, name: str, dtype: Any) -> InputError:
    return InputError(
        f"{origin}: a column must hold numbers, words, flags, dates, durations, or lists or maps of those, but "
        f"{name!r} has the type {dtype}, with values that cannot be read. Convert it or leave it out."
    )


def _kind_of(column: Any) -> str:
    """What pandas calls the type of the filled cells, such as "decimal"."""
    import pandas as pd

    values = column.cat.categories if isinstance(column.dtype, pd.CategoricalDtype) else column
    kind = str(pd.api.types.infer_dtype(values))
    if kind in ("mixed", "mixed-integer"):  # Gaps of another type may hide it, and whole numbers among decimals.
        filled = values.dropna()
        types = set(map(type, filled))
        if Decimal in types and types <= {Decimal, int, float}:
            return "decimal"
        return str(pd.api.types.infer_dtype(filled))
    return kind


def _as_days(column: Any) -> Any:
    import pandas as pd

    durations = column if column.dtype.kind == "m" else pd.to_timedelta(column.astype(object))
    return durations / np.timedelta64(1, "D")


def _as_numbers(column: Any) -> Any:
    """Whole numbers keep all their digits."""
    import pandas as pd

    cells = column.to_numpy(object, na_value=None)
    floats = np.array([np.nan if cell is None else float(cell) for cell in cells])
    filled = floats[~np.isnan(floats)]
    if np.isfinite(filled).all() and (filled == np.round(filled)).all() and (np.abs(filled) >= 2**53).any():
        return pd.Series([None if cell is None else int(cell) for cell in cells], column.index, object)
    return pd.Series(floats, column.index)


def _as_text(column: Any) -> Any:
    """Other bytes stay, and are refused only if the column is used."""
    try:
        texts = {cell: cell.decode() for cell in column.dropna().unique()}
    except UnicodeDecodeError:
        return column
    return column if any(map(_CONTROL.search, texts.values())) else column.astype(object).map(texts)
