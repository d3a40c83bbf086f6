"""JSON: one record a line, a list of records, a map of columns, or RLlib's batches."""

import io
import json
import re
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from offline_linrl._util import FileError
from offline_linrl._util.checks import show
from offline_linrl.data._tables.sources import limits
from offline_linrl.data._tables.sources.frames import from_frame
from offline_linrl.data._tables.sources.typed import with_columns
from offline_linrl.data._tables.table import Table, listed

_LINES = 50_000  # Parsed at once. As Python objects they take many times the room of a frame.
JSON = re.compile(rb'\s*(\[\s*)?\{\s*"')


def read_json(data: bytes, origin: str) -> Table:
    import pandas as pd

    frames: list[Any] = []
    numbers = []
    rows = 0
    names: set[str] = set()
    for lines in _batches(data, origin):
        values = _parse_all(lines, origin)
        if isinstance(values[0], dict) and not _holds_columns(values[0], len(values) + len(frames)):
            numbers += [number for number, _ in lines]
            values = [values]
        for value in values:
            frames.append(_frame(value, origin))
            rows += len(frames[-1])
            names.update(frames[-1].columns)
            limits.check_size(origin, rows, len(names))
    table = from_frame(pd.concat(frames, ignore_index=True), origin)
    return replace(table, rows=np.array(numbers)) if len(numbers) == rows else table


def _batches(data: bytes, origin: str) -> Iterator[list[tuple[int, bytes]]]:
    """Numbered lines; or the whole text, if it is one document over several lines."""
    lines = ((number, line) for number, line in enumerate(io.BytesIO(data), 1) if line.strip())
    batch = list(islice(lines, _LINES))
    if len(batch) > 1:
        try:
            _parsed(batch[0][1], batch[0][0], origin)
        except FileError:
            yield [(1, data)]
            return
    while batch:
        yield batch
        batch = list(islice(lines, _LINES))


def _parse_all(lines: list[tuple[int, bytes]], origin: str) -> list[Any]:
    """As one list, which is twice as fast; or if that fails one by one, to name the line."""
    with suppress(ValueError, RecursionError):
        values: list[Any] = json.loads(b"[%b]" % b",".join(text for _, text in lines))
        if len(values) == len(lines):
            return values
    return [_parsed(text, number, origin) for number, text in lines]


def _parsed(text: bytes, number: int, origin: str) -> Any:
    try:
        return json.loads(text)
    except RecursionError:
        raise limits.too_deep(origin) from None
    except json.JSONDecodeError as error:
        line = number + error.doc.count("\n", 0, min(error.pos, len(error.doc.rstrip())))
        raise FileError(f"{origin}: line {line} is not valid JSON ({error.msg}). Correct or remove it.") from error


def _records(values: list[Any], origin: str) -> list[Any]:
    for value in values:
        if not isinstance(value, dict):
            raise FileError(f"{origin}: each row must be a JSON object with named cells, but one is {show(value)}.")
    return values


def _holds_columns(value: dict[str, Any], lines: int) -> bool:
    if value.get("type") in ("SampleBatch", "MultiAgentBatch"):
        return True
    whole = all(isinstance(part, list | dict) for part in value.values())
    return whole and (lines == 1 or isinstance(value.get("rewards"), list))


def _frame(value: Any, origin: str) -> Any:
    if isinstance(value, list):
        records = _records(value, origin)
        limits.check_size(origin, len(records), len(set().union(*records)))
        return _exact_frame(records)
    if value.get("type") == "MultiAgentBatch":
        batches = value["policy_batches"]
        if len(batches) != 1 or len(set(next(iter(batches.values())).get("agent_index", ()))) > 1:
            raise FileError(f"{origin}: RLlib's batches must hold one agent, but hold several, of {listed(batches)}.")
        value = next(iter(batches.values()))
    if isinstance(value.get("data"), list) and value.keys() <= {"columns", "index", "data", "schema"}:
        return _exact_frame(value["data"], value.get("columns"))
    observations = value.get("obs")
    first = observations[0] if isinstance(observations, list) and observations else observations
    if isinstance(observations, str) or (isinstance(first, str) and first.startswith("BCJNG")):
        raise FileError(
            f"{origin}: RLlib has pickled and compressed these observations, and nothing is ever unpickled. Write the "
            "batches with output_compress_columns=[]."
        )
    columns = {name: part for name, part in value.items() if isinstance(part, list | dict) and len(part)}
    row_names = set().union(*(part for part in columns.values() if isinstance(part, dict)))
    limits.check_size(origin, max([len(row_names), *map(len, columns.values())]), len(columns))
    return _exact_frame(columns)


def _exact_frame(cells: Any, names: list[str] | None = None) -> Any:
    """Beside a gap, pandas makes floats of whole numbers. Those that would lose digits stay as they are."""
    import pandas as pd

    frame = pd.DataFrame(cells, columns=names)
    large = [
        position
        for position, (_, column) in enumerate(frame.items())
        if column.dtype.kind in "iuf" and np.abs(np.nan_to_num(column.to_numpy(float))).max(initial=0) >= 2**53
    ]
    if not large:
        return frame
    exact = pd.DataFrame(cells, columns=names, dtype=object)
    return with_columns(frame, {position: exact.iloc[:, position] for position in large})
