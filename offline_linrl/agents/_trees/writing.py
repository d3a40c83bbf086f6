"""Writing a grown tree in the log's own terms, as the JSON that docs/shipping.md describes."""

from typing import Any

import numpy as np

from offline_linrl._spaces.encoders import calendar
from offline_linrl._spaces.spellings import MISSING, NOT_YET
from offline_linrl._util import Array
from offline_linrl.agents._trees.growing import Grower, grown_leaves, rows_of
from offline_linrl.policies._trees import Node


def written(node: Node, grower: Grower) -> Node:
    """The tree below a grown node. Two leaves with the same advice become one."""
    if "rows" in node:
        return _leaf(node["rows"], node["ranked"], grower)
    yes, no = written(node["yes"], grower), written(node["no"], grower)
    if "stage" in node:
        return {"column": node["column"], "at_most": node["at_most"], "yes": yes, "no": no}
    if "action" in yes and all(yes.get(key) == no.get(key) for key in ("action", "otherwise")):
        return _leaf(rows_of(node), grown_leaves(node)[0]["ranked"], grower)
    return _question(node, yes, no, grower)


def _question(node: Node, yes: Node, no: Node, grower: Grower) -> Node:
    """A split on a flag of missing cells asks about those cells. Any other sends them where their fill went."""
    name = node["column"]
    reading = grower.spaces.reading
    column_of_flag = {flag: column for column, flag in reversed(reading.flags.items())} if reading else {}
    if name in column_of_flag:
        return {"column": column_of_flag[name], "missing": True, "yes": no, "no": yes}

    fill = (reading.fills | reading.made_fills).get(name) if reading else None
    question: dict[str, Any] = {"column": name}
    if "at_most" in node:
        limit = question["at_most"] = node["at_most"]
        if name in grower.spaces.dates:  # The latest logged date that passes reads better than a round number of days.
            days = grower.numbers[name]
            limit = float(days[days <= limit].max())
            question["at_most"] = calendar.written(np.array([limit]))[0]
        fill_passes = fill is not None and fill <= limit
    else:
        labels = node["in"]
        if len(labels) > len(node["out"]):  # The shorter list is named. Any other category goes with the longer.
            labels = node["out"]
            yes, no = no, yes
        question["in"] = [label for label in labels if label not in (MISSING, NOT_YET)]
        if not question["in"]:
            return {"column": name, "missing": True, "yes": yes, "no": no}
        fill_passes = fill in labels

    if reading and fill is not None:
        question["if_missing"] = "yes" if fill_passes else "no"
        if name in reading.flags or fill == MISSING:
            question["has_gaps"] = True
    return question | {"yes": yes, "no": no}


def _leaf(rows: Array, ranked: Array, grower: Grower) -> Node:
    spaces = grower.spaces
    best, *others = (np.asarray(grower.options[index]).tolist() for index in ranked)
    leaf = {"action": best}
    has_stages = spaces.reading and spaces.reading.stages
    if others and grower.legal is not None and not has_stages:
        leaf["otherwise"] = others
    values = grower.values[rows].mean(axis=0)
    if spaces.amounts:
        values = values[ranked[:1]]
    return leaf | {"rows": len(rows), "support": int(grower.support(rows)[ranked[0]]), "values": values.tolist()}
