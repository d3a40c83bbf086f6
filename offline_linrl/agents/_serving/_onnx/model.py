"""The whole model: inputs, the choice, and the action as the user knows it."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from offline_linrl._spaces.allowed import spelled
from offline_linrl._spaces.schema import MISSING
from offline_linrl._util import InputError
from offline_linrl.agents._serving._onnx.choices import Step, chosen, greedy
from offline_linrl.agents._serving._onnx.graph import DOUBLE, INT, STRING, Value, check_size
from offline_linrl.agents._serving._onnx.inputs import Inputs
from offline_linrl.policies._trees import Node


def as_onnx(agent: Any) -> bytes:
    spaces, inputs = agent._own_spaces(), Inputs(agent._own_spaces())
    graph = inputs.graph
    if hasattr(agent, "tree_"):
        found = graph.constant(agent._tree.table).take(_leaf(agent.tree_, agent._tree.clock, inputs, itertools.count()))
        if spaces.amounts:
            found = inputs.unknown.shaped(-1, 1).choose(np.nan, found)
            shape = ["n", spaces.amounts.k][: 1 + (spaces.amounts.k > 1)]
            return bytes(
                graph.finished(found if shape[1:] else found.shaped(-1), "action", DOUBLE, shape).SerializeToString()
            )
        index = greedy(inputs.allowed, found)
    elif spaces.amounts:
        raise InputError(
            "An agent that searches over amounts cannot be exported. Export a tree from ol.simplify instead."
        )
    else:
        stages = graph.constant(_stages(agent)).take(inputs.steps.clip(0, agent.horizon_))
        index = graph.by_group(
            stages, lambda stage, rows: chosen(Step(agent, stage, inputs.states.take(rows), inputs.allowed.take(rows)))
        )
    labels = spaces.actions[0].array
    words = labels.dtype.kind not in "iubf"
    labels = (
        np.array([*map(str, labels), ""], object)
        if words
        else np.concatenate([labels + 0, np.minimum(labels[:1] * 0, labels.min() + 0) - 1])
    )
    action = graph.constant(labels).take(
        (inputs.unknown | ~inputs.allowed.any().shaped(-1)).choose(spaces.n_actions, index)
    )
    check_size(sum(len(own.raw_data) for own in graph.constants))
    kind = STRING if words else DOUBLE if labels.dtype.kind == "f" else INT
    return bytes(graph.finished(action, "action", kind, ["n", *labels.shape[1:]]).SerializeToString())


def _stages(agent: Any) -> list[int]:
    """For each step, and then for all later ones. If those are refused, theirs is a stage that does not exist."""
    try:
        beyond = agent._stage(agent.horizon_)
    except InputError:
        beyond = agent.horizon_
    return [*map(agent._stage, range(agent.horizon_)), beyond]


def _leaf(node: Node, clock: Any, inputs: Inputs, numbers: Iterator[int]) -> Value:
    """Each row's leaf. The states hold filled cells, which go where the tree sends missing ones."""
    if "action" in node:
        return inputs.steps * 0 + next(numbers)
    spaces, name = inputs.spaces, node["column"]
    if name == clock.column:
        test = inputs.steps.to(DOUBLE) <= float(node["at_most"] - clock.first)
    elif "at_most" in node:
        test = inputs.states.take(spaces.codec.names.index(name), 1) <= float(node["at_most"])
    elif "missing" in node and name in spaces.schema.flags:  # type: ignore[union-attr]
        test = inputs.states.take(spaces.codec.names.index(spaces.schema.flags[name]), 1) > 0.0  # type: ignore[union-attr]
    else:
        place, empty = spaces.codec.names.index(name), "missing" in node or node.get("if_missing") == "yes"
        labels = next(leaf.space.labels for leaf in spaces.codec.leaves if leaf.columns.start == place)
        wanted = {*map(spelled, node.get("in", ())), *[MISSING] * empty}
        codes = [float(i) for i, label in enumerate(labels) if spelled(label) in wanted]
        test = inputs.states.take([place], 1).equals(codes).any().shaped(-1)
    return test.choose(_leaf(node["yes"], clock, inputs, numbers), _leaf(node["no"], clock, inputs, numbers))
