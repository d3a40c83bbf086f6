"""Tables written so that text stays text."""

import re
from typing import Any

from offline_linrl._util import InputError, PathLike, warn
from offline_linrl._util.checks import require_extra
from offline_linrl._util.files import as_path, replacing
from offline_linrl.data._tables.sources.parquet import write_parquet
from offline_linrl.data._tables.table import FORMULA

FORMATS = {".csv": "csv", ".tsv": "tsv", ".tab": "tsv", ".parquet": "parquet", ".pq": "parquet"}
_NUMERAL = re.compile(r"\s*[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?\s*")


def _inert(cell: Any) -> Any:
    risky = isinstance(cell, str) and FORMULA.match(cell) and not _NUMERAL.fullmatch(cell)
    return f"'{cell}" if risky else cell


def write_table(frame: Any, path: PathLike, format: str | None = None) -> None:
    """Write CSV, TSV or Parquet. In CSV and TSV, text that a spreadsheet would run gets an apostrophe first."""
    import pandas as pd

    target = as_path(path)
    format = format or FORMATS.get(target.suffix.lower())
    if format is None:
        raise InputError(f"A table's name must end in .csv, .tsv or .parquet, but is {str(target)!r}.")
    frame = frame.copy(deep=False)
    if format == "parquet":
        require_extra("pyarrow", "parquet", "Writing Parquet")
        for name in frame:
            if frame[name].dtype == object and pd.api.types.infer_dtype(frame[name]).startswith("mixed-int"):
                warn(f"Parquet cannot mix numbers and words, so column {name!r} is written as text.")
                frame[name] = frame[name].map(str, na_action="ignore")
        with replacing(target) as temporary:
            try:
                write_parquet(frame, temporary)
            except (ValueError, TypeError) as error:
                raise InputError(f"{target}: Parquet cannot hold this table ({error}). Write CSV.") from error
        return
    for name in frame:
        if frame[name].dtype.kind not in "iubfMm":
            frame[name] = frame[name].astype(object).map(_inert)
    with replacing(target) as temporary:
        frame.rename(columns=_inert).to_csv(
            temporary, index=False, sep="\t" if format == "tsv" else ",", lineterminator="\r\n"
        )
