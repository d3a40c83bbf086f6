"""Text with one record a line: JSON, RLlib's batches, and Vowpal Wabbit's bandit examples."""

import io
import json
import re
from contextlib import suppress
from dataclasses import replace
from itertools import islice
from typing import Any

import numpy as np

from offline_linrl._util import FileError
from offline_linrl._util.checks import show
from offline_linrl.data._tables.sources.frames import from_frame
from offline_linrl.data._tables.sources.limits import check_size
from offline_linrl.data._tables.table import Table, listed

_LINES = 50_000  # Parsed at once. As Python objects they take many times the room of a frame.
_NUMBER = r"[+-]?(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_LABEL = re.compile(rf"\s*(?:(\d+):({_NUMBER}):({_NUMBER}))?(?:\s*'\S*\s*|\s+[^\s:]+|\s*)")
_LABELS = "action", "cost", "probability"
VOWPAL = re.compile(rf"\s*(\d+:{_NUMBER}:{_NUMBER}[^|\n]*|shared\s*)\||\s*\|\w*(\s[^|,;\n]*\w:{_NUMBER})".encode())
JSON = re.compile(rb'\s*(\[\s*)?\{\s*"')


def read_json(data: bytes, origin: str) -> Table:
    """JSON lines, a list of records, or a map of columns."""
    import pandas as pd

    lines = ((number, line) for number, line in enumerate(io.BytesIO(data), 1) if line.strip())
    try:
        json.loads(next(line for line in io.BytesIO(data) if line.strip()))
    except ValueError:  # One document over several lines.
        lines = (entry for entry in [(1, data)])
    frames, numbers = list[Any](), []
    while some := list(islice(lines, _LINES)):
        values = _parse_all(some, origin)
        if isinstance(values[0], dict) and not _holds_columns(values[0], len(values) + len(frames)):
            frames.append(pd.DataFrame(_records(values, origin)))
            numbers += [number for number, _ in some]
        else:
            frames += [_frame(value, origin) for value in values]
    table = from_frame(pd.concat(frames, ignore_index=True), origin)
    return replace(table, rows=np.array(numbers)) if len(numbers) == len(table.rows) else table


def _parse_all(lines: list[tuple[int, bytes]], origin: str) -> list[Any]:
    """As one list, which is twice as fast; or if that fails one by one, to name the line."""
    with suppress(ValueError):
        values: list[Any] = json.loads(b"[%b]" % b",".join(text for _, text in lines))
        if len(values) == len(lines):
            return values
    return [_parsed(text, number, origin) for number, text in lines]


def _parsed(text: bytes, number: int, origin: str) -> Any:
    try:
        return json.loads(text)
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
    import pandas as pd

    if isinstance(value, list):
        return pd.DataFrame(_records(value, origin))
    if value.get("type") == "MultiAgentBatch":
        batches = value["policy_batches"]
        if len(batches) != 1 or len(set(next(iter(batches.values())).get("agent_index", ()))) > 1:
            raise FileError(f"{origin}: RLlib's batches must hold one agent, but hold several, of {listed(batches)}.")
        value = next(iter(batches.values()))
    if isinstance(value.get("data"), list) and value.keys() <= {"columns", "index", "data", "schema"}:
        return pd.DataFrame(value["data"], columns=value.get("columns"))
    observations = value.get("obs")
    first = observations[0] if isinstance(observations, list) and observations else observations
    if isinstance(observations, str) or (isinstance(first, str) and first.startswith("BCJNG")):
        raise FileError(
            f"{origin}: RLlib has pickled and compressed these observations, and nothing is ever unpickled. Write the "
            "batches with output_compress_columns=[]."
        )
    return pd.DataFrame({name: part for name, part in value.items() if isinstance(part, list | dict) and len(part)})


def read_vowpal(data: bytes, origin: str) -> Table:
    """Lines of `action:cost:probability |namespace name:value name`. A feature in a namespace is `namespace^name`."""
    import pandas as pd

    numbers, labels, places, cells = [], list[Any](), dict[str, int](), list[tuple[int, int, float]]()
    for number, line in enumerate(io.StringIO(data.decode(), newline=None), 1):
        if not line.strip():
            continue
        head, *spaces = line.split("|")
        label = _LABEL.fullmatch(head)
        try:
            if label is None or not spaces:
                raise ValueError
            for space in spaces:
                words = space.split()
                name, _, scale = (words.pop(0) if space[:1].strip() else "").partition(":")
                for word in words:
                    feature, colon, value = word.partition(":")
                    key = f"{name}^{feature}" if name or feature in _LABELS or not feature else feature
                    amount = float(value if colon else 1) * float(scale or 1)
                    cells.append((len(labels), places.setdefault(key, len(places)), amount))
        except ValueError:
            raise FileError(
                f"{origin}: of Vowpal Wabbit's formats only single lines of `action:cost:probability | name:number` "
                f"are read, but line {number} is {show(line.strip())}. Write it so, or as CSV."
            ) from None
        labels.append([float(part or "nan") for part in label.groups()])
        numbers.append(number)
    check_size(origin, len(labels), len(places))
    features, found = np.zeros((len(labels), len(places))), np.array(cells).reshape(-1, 3)
    np.add.at(features, tuple(found[:, :2].T.astype(np.intp)), found[:, 2])
    frame = pd.DataFrame(np.hstack([labels, features]), columns=[*_LABELS, *places]).dropna(axis=1, how="all")
    return Table(frame, origin, np.array(numbers), sparse=True)
