"""A policy, written for use without Python."""

import json
from collections.abc import Container
from typing import Any

from offline_linrl._util import InputError, PathLike
from offline_linrl._util.checks import require_extra, show
from offline_linrl._util.files import as_path, write_file
from offline_linrl._util.text import printable
from offline_linrl.policies._trees import Node, leaves, nodes

_DATE = "a date, or text such as 2024-01-31 or 2024-01-31 14:30:00"


def export(agent: Any, path: PathLike) -> None:
    target, spaces = as_path(path), agent._own_spaces()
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
        made = {"made_columns": meanings} if (meanings := _made_columns(agent)) else {}
        record = {"step": agent._tree.clock._asdict(), **made, "tree": _without_values(agent.tree_)}
        write_file(target, json.dumps(record, indent=2, ensure_ascii=False) + "\n")
    else:
        comments = [
            f"-- {printable(f'Needs the column {name!r}: {how}')}.\n" for name, how in _made_columns(agent).items()
        ]
        write_file(target, "".join(comments) + as_sql(agent.tree_, spaces.worded, spaces.dates) + "\n")


def _made_columns(agent: Any) -> dict[str, str]:
    """How to make those that a tree asks about, and that the log does not have, or may spell otherwise."""
    spaces, asked = agent._own_spaces(), {node.get("column") for node in nodes(agent.tree_)}
    meanings = dict.fromkeys(spaces.dates, _DATE) | spaces.meanings
    return {name: meaning for name, meaning in meanings.items() if name in asked}


def _without_values(node: Node) -> Node:
    return {key: _without_values(own) if key in ("yes", "no") else own for key, own in node.items() if key != "values"}


def _quoted(text: str, mark: str) -> str:
    if "\0" in text:
        raise InputError(f"SQL cannot hold a NUL character, but the tree has {show(text)}. Export it as JSON.")
    return mark + text.replace(mark, 2 * mark) + mark


def _literal(value: Any) -> str:
    if isinstance(value, list):
        raise InputError(
            f"A CASE expression gives one value, but an action here is {show(value)}. Export JSON or ONNX."
        )
    return _quoted(value, "'") if isinstance(value, str) else repr(value + 0)


def _as_moment(name: str) -> str:
    """A date as text to the second, or NULL. So a column of dates and one of ISO 8601 text compare alike."""
    return f"NULLIF(SUBSTRING(REPLACE(CAST({name} AS CHAR(40)), 'T', ' '), 1, 19), '')"


def _limit(limit: float | str) -> str:
    is_whole_day = isinstance(limit, str) and " " not in limit
    return _literal(f"{limit} 00:00:00" if is_whole_day else limit)


def as_sql(tree: Node, worded: list[str], dates: Container[str]) -> str:
    """One expression in standard SQL. An empty cell is NULL, or in the `worded` columns also the empty string."""
    if any("otherwise" in leaf for leaf in leaves(tree)):
        raise InputError(
            "This log limits the actions row by row, which a CASE expression over its observations cannot respect. "
            "Export JSON or ONNX."
        )

    def case(node: Node, indent: str) -> str:
        if "action" in node:
            return _literal(node["action"])
        name, inner = _quoted(node["column"], '"'), indent + "  "
        name = _as_moment(name) if node["column"] in dates else name
        empty = f"{name} IS NULL" + f" OR {name} = ''" * (node["column"] in worded)
        if "missing" in node:
            test = empty
        else:
            test = (
                f"{name} IN ({', '.join(map(_literal, node['in']))})"
                if "in" in node
                else f"{name} <= {_limit(node['at_most'])}"
            )
            test += f" OR {empty}" * (node.get("if_missing") == "yes")
        return (
            f"CASE\n{inner}WHEN {test} THEN {case(node['yes'], inner)}\n{inner}ELSE "
            f"{case(node['no'], inner)}\n{indent}END"
        )

    return f"CASE WHEN 1 = 1 THEN {case(tree, '')} END" if "action" in tree else case(tree, "")
