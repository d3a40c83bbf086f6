"""Random logs with awkward names, types and gaps. Each column is kept as it is written, and as it is meant."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from hypothesis import strategies as st

ROWS, STEPS = 360, 3
NAMES = [
    *["age", "Größe (cm)", 'the "ward"; --', "it's", "select", "mask", "observed_mask", "a b", "a,b", "2024"],
    *["_0", "x/*y*/", "50%", "地区", "east", "step", "x_missing", "x"],
]
WORDS = [
    ["East", "West", "north east"],
    ["East", "east", "WEST"],
    ["yes", "no"],
    ["TRUE", "FALSE", "maybe"],
    ["007", "012", "100"],
    ["5", "10", "lots", "some", "few"],
    ["NA", "EU", "null"],
    ["Zürich", "ÉMILE", "émile", "東京"],
    ["it's", 'a "b"', "x'); --", "=1+1", "50%_", "a\\b"],
]
ACTIONS = [
    ["wait", "call, then mail", "call"],
    ["dose (low)", "dose (high)", "(none)"],
    ["it's", 'say "hi"', "é"],
    ["5", "10", "none"],
    [0, 1, 2],
    [-1, 7, 2**53 + 1],
]


class Column(NamedTuple):
    written: pd.Series
    meant: list[Any]  # None for an empty cell.
    levels: np.ndarray  # What the best action depends on.
    categorical: bool = False
    is_date: bool = False


class Log(NamedTuple):
    table: pd.DataFrame
    keywords: dict[str, Any]
    columns: dict[str, Column]
    steps: np.ndarray
    allowed: list[list[Any]] | None  # Each row's actions.


def _column(meant, written, levels, gaps, dtype=object, blank=None, **kind):
    cells = pd.Series([blank if gap else cell for cell, gap in zip(written, gaps, strict=True)], dtype=dtype)
    return Column(cells, [None if gap else cell for cell, gap in zip(meant, gaps, strict=True)], levels, **kind)


@st.composite
def columns(draw, rng):
    gaps = rng.random(ROWS) < draw(st.sampled_from([0, 0.2]))
    kind = draw(st.sampled_from(["number", "text number", "flag", "words", "words", "numbered", "date"]))
    levels = rng.integers(3, size=ROWS)
    if kind == "number":
        dtype = draw(st.sampled_from(["float64", "float32", "Float64"]))
        values = np.array(draw(st.sampled_from([[0.1, 0.2, 0.3], [-1e-7, 0, 2.5e6], [9, 97.5, 1500]])))[levels].tolist()
        return _column(values, values, levels, gaps, dtype)
    if kind == "text number":
        texts = draw(st.sampled_from([["-9", "97.5", "1500"], ["−9", "97,5", "1.500,0"], [" -9", "97.5\t", "1,500.0"]]))
        blank = draw(st.sampled_from(["", "NA", "?"]))
        return _column(np.array([-9, 97.5, 1500])[levels].tolist(), np.array(texts)[levels], levels, gaps, blank=blank)
    if kind == "flag":
        texts, dtype = draw(st.sampled_from([([False, True], "boolean"), (["FALSE", "TRUE"], object)]))
        return _column((levels % 2).tolist(), [texts[level % 2] for level in levels], levels % 2, gaps, dtype)
    if kind == "numbered":
        labels, dtype = draw(st.sampled_from([([0, 1, 7], "Int64"), ([2**53, 2**53 + 1, 5], "Int64")]))
        values = [labels[level] for level in levels]
        return _column(values, values, levels, gaps, dtype, categorical=True)
    if kind == "date":
        days = [f"2024-{month:02}-15" for month in 1 + 4 * levels + rng.integers(2, size=ROWS)]
        return _column(days, days, levels, gaps, is_date=True)
    words, padding = draw(st.sampled_from(WORDS)), draw(st.sampled_from(["", " ", "\xa0"]))
    levels = rng.integers(len(words), size=ROWS)
    values = [words[level] for level in levels]
    padded = [f"{word}{padding}" if rng.random() < 0.3 else word for word in values]
    return _column(values, padded, levels, gaps, categorical="5" in words or "maybe" in words)


def _ordering(kind, rng):
    """The columns that say which episode and step a row is, and the keywords that name them."""
    episodes, steps = np.divmod(np.arange(ROWS), STEPS)
    if kind == "cases":
        return {}, {"horizon": 1}, 0 * steps
    weeks = {
        "from 1": steps + 1,
        "late starts": rng.integers(1, 30, ROWS)[episodes] + steps,
        "gaps": np.cumsum(rng.integers(1, 9, ROWS)),
        "quarters": [f"{2023 + (step + 3) // 4}Q{(step + 3) % 4 + 1}" for step in steps],
        "two keys": steps,
    }[kind]
    if kind == "two keys":
        key = {"game": episodes // 5, "drive": episodes % 5}
        return {**key, "week": 10 * weeks}, {"episode": list(key), "step": "week"}, steps
    return {"customer": episodes, "week": weeks}, {}, steps


def _masks(form, flags, actions):
    listed = [[action for action, flag in zip(actions, row, strict=True) if flag] for row in flags]
    if form == "positions":
        return {"action_mask": [str([float(flag) for flag in row]) for row in flags]}
    return {"allowed_actions": ["|".join(map(str, actions)) if form == "bars" else str(actions) for actions in listed]}


@st.composite
def logs(draw):
    rng = np.random.default_rng(draw(st.integers(0, 9)))
    names = draw(st.lists(st.sampled_from(NAMES), min_size=1, max_size=3, unique=True))
    seen = {name: draw(columns(rng)) for name in names}
    kind = draw(st.sampled_from(["cases", "from 1", "late starts", "gaps", "quarters", "two keys"]))
    ordering, keywords, steps = _ordering(kind, rng)
    if "step" in names and kind != "cases":
        keywords["step"] = "week"
    actions, taken = draw(st.sampled_from(ACTIONS)), rng.integers(3, size=ROWS)
    rewards = rng.normal(0, 0.05, ROWS) + rng.random((STEPS, 3))[steps, taken]
    for column in seen.values():
        levels = np.where(pd.isna(column.meant), -1, column.levels)
        rewards += rng.random((8, 3))[levels, taken]
    table = {**ordering, **{name: column.written for name, column in seen.items()}}
    forms = [None] * 4 + ["bars", "list"] + (["positions"] if actions == [0, 1, 2] else [])
    allowed = None
    if form := draw(st.sampled_from(forms)):
        flags = (rng.random((ROWS, 3)) < 0.5) | (np.arange(3) == taken[:, None])
        table |= _masks(form, flags, actions)
        allowed = [[action for action, flag in zip(actions, row, strict=True) if flag] for row in flags]
    table |= {"action": [actions[index] for index in taken], "reward": rewards.round(2)}
    keywords |= {"observations": names, "categorical": [name for name in names if seen[name].categorical]}
    return Log(pd.DataFrame(table), keywords, seen, steps, allowed)
