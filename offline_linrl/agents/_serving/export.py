"""A policy, written for use without Python."""

import json
import math
from collections.abc import Iterator, Sequence
from typing import Any

from offline_linrl._spaces import Spaces
from offline_linrl._spaces.encoders.calendar import ISO
from offline_linrl._spaces.notation import Notation
from offline_linrl._spaces.spellings import MISSING
from offline_linrl._util import InputError, PathLike, warn
from offline_linrl._util.checks import require_extra
from offline_linrl._util.files import as_path, write_file
from offline_linrl.agents._serving.sql import as_sql, counts_rows
from offline_linrl.policies._trees import Node, asked_columns

_DATE = "a date, or text such as 2024-01-31 or 2024-01-31 14:30:00"
_STEP = "the number of the episode's earlier rows"
_ALL_ROWS = (
    "It counts each episode's rows to find the step, so it needs all of them so far. Pick the rows to decide in an "
    "outer query, not by WHERE in the same one."
)


def export(agent: Any, path: PathLike) -> None:
    target = as_path(path)
    spaces = agent._own_spaces()
    kind = target.suffix.lower()
    if kind not in (".onnx", ".sql", ".json"):
        raise InputError(
            f"An export's name must end in .onnx, .sql or .json, but is {target.name!r}. For .h5, use save."
        )
    if spaces.game:
        raise InputError(
            "A game agent cannot be exported: it solves a matrix game in each state. Use recommend on a table of "
            "states."
        )
    if spaces.unreduced.history and spaces.unreduced.reading is None:
        raise InputError(
            "An export takes a history as a table's columns, but this agent's comes from an environment. Use "
            "act(obs, history=), or fit on a table that is read with history=True."
        )
    if kind == ".onnx":
        require_extra("onnx", "onnx", "Exporting to ONNX")
        from offline_linrl.agents._serving._onnx.model import as_onnx

        write_file(target, as_onnx(agent))
    elif not hasattr(agent, "tree_"):
        raise InputError(
            f"Only a tree can be written as {kind}, but this is {type(agent).__name__}. Make one with ol.simplify, or "
            "export to .onnx."
        )
    elif spaces.reduction:
        raise InputError(
            f"A tree in {kind} asks about columns, but this one's are made from pictures or an environment's text. "
            "Save it as an agent, or for pictures alone export it to .onnx."
        )
    elif kind == ".json":
        write_file(target, _as_json(agent))
    else:
        needs = _needs_of_sql(agent)
        write_file(target, as_sql(agent.tree_, spaces, needs))
        if needs:
            warn(f"Check what the SQL is run on. {' '.join(needs)}")


def _as_json(agent: Any) -> str:
    record = {"step": agent._own_spaces().clock._asdict()}
    if made_columns := _made_columns(agent):
        record["made_columns"] = made_columns
    record["tree"] = _without_values(agent.tree_)
    return json.dumps(record, indent=2, ensure_ascii=False) + "\n"


def _made_columns(agent: Any) -> dict[str, str]:
    """How to make the columns that a tree asks about, and that the log does not have, or may spell otherwise."""
    spaces = agent._own_spaces()
    asked = asked_columns(agent.tree_)
    meanings = dict.fromkeys(spaces.dates, _DATE) | spaces.meanings
    if spaces.reading and spaces.reading.layout.steps.numbered:
        meanings[spaces.clock.column] = _STEP
    return {name: meaning for name, meaning in meanings.items() if name in asked}


def _needs_of_sql(agent: Any) -> list[str]:
    """Sentences on what a tree's SQL needs of the table that it is run on."""
    spaces = agent._own_spaces()
    asked = asked_columns(agent.tree_)
    needs = _made_columns(agent)
    needs = {name: how for name, how in needs.items() if name not in spaces.dates or spaces.dates[name].form != ISO}
    clock = spaces.clock.column
    if spaces.reading and spaces.reading.layout.steps.first is None and clock in asked:
        needs[clock] = _STEP
    sentences = {name: f"It needs the column {name!r}: {how}." for name, how in needs.items()}
    if clock in needs and counts_rows(spaces):
        sentences[clock] = _ALL_ROWS
    return [*sentences.values(), *_needs_of_types(spaces, set(asked))]


def _needs_of_types(spaces: Spaces, asked: set[str]) -> Iterator[str]:
    """A sentence for each column in which a database that guesses the type would lose what the tree asks about."""
    for name in sorted(asked):
        if name in spaces.dates and spaces.reading and spaces.reading.notation(name).zoned:
            yield f"It needs {name!r} as text, or without a time zone, since a time counts by its own clock."
        if name in spaces.labels_of and _share_a_number(spaces.labels_of[name].labels):
            yield f"It needs {name!r} as text, since some of its labels are the same as numbers."


def _share_a_number(labels: Sequence[Any]) -> bool:
    numbers = [Notation().number(label) for label in labels if isinstance(label, str) and label != MISSING]
    return not any(map(math.isnan, numbers)) and len(set(numbers)) < len(numbers)


def _without_values(node: Node) -> Node:
    if "action" in node:
        return {key: entry for key, entry in node.items() if key != "values"}
    return node | {branch: _without_values(node[branch]) for branch in ("yes", "no")}
