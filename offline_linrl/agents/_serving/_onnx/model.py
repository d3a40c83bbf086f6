"""The whole model: inputs, the choice, and the action as the user knows it."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, cast

import numpy as np

from offline_linrl._spaces import Amounts
from offline_linrl._spaces.encoders.calendar import days_in
from offline_linrl._spaces.spellings import MISSING
from offline_linrl._util import InputError
from offline_linrl.agents._budgets.priced import Mixed, passes_in
from offline_linrl.agents._serving._onnx.choices import Step, chosen, greedy
from offline_linrl.agents._serving._onnx.graph import DOUBLE, INT, STRING, Value, check_size
from offline_linrl.agents._serving._onnx.inputs import Inputs
from offline_linrl.agents._serving.lottery import GOLDEN, STEP_SHIFT
from offline_linrl.policies._trees import Node, named_values


def as_onnx(agent: Any) -> bytes:
    spaces, inputs = agent._own_spaces(), Inputs(agent._own_spaces())
    indices = _by_tree(agent, inputs) if hasattr(agent, "tree_") else _by_stage(agent, inputs)
    action, kind, shape = (_as_amounts if spaces.amounts else _as_labels)(indices, inputs)
    check_size(sum(len(own.raw_data) for own in inputs.graph.constants))
    model = inputs.graph.finished(action, "action", kind, ["n", *shape])
    model.doc_string = inputs.description
    return bytes(model.SerializeToString())


def _by_tree(agent: Any, inputs: Inputs) -> Value:
    leaves = _leaf(agent.tree_, agent._tree.clock, inputs, itertools.count())
    found = inputs.graph.constant(agent._tree.table).take(leaves)
    return found if inputs.spaces.amounts else greedy(inputs.allowed, found)


def _by_stage(agent: Any, inputs: Inputs) -> Value:
    choice = agent._passes[0][0].choice
    given = inputs.lottery_numbers() if isinstance(choice, Mixed) else None

    def decide(stage: Value, rows: Value) -> Value:
        states, allowed = inputs.states.take(rows), inputs.allowed.take(rows)
        thrifty, *dearer = (chosen(Step(agent, own, stage, states, allowed)) for own in passes_in(agent._passes[0]))
        if given is None:
            return thrifty
        return _drawn(thrifty, dearer[0], choice.share, given.take(rows), inputs.steps.take(rows))

    stages = inputs.graph.constant(_stages(agent)).take(inputs.steps.clip(0, agent.horizon_))
    return inputs.graph.by_group(stages, decide, math.prod(inputs.spaces.action.shape))


def _drawn(thrifty: Value, dearer: Value, share: float, given: Value, steps: Value) -> Value:
    """One of two (n, 1) actions, as `recommend` settles it for cases without ids, unless their numbers are given."""
    turns = (~thrifty.equals(dearer)).to(DOUBLE).op("CumSum", 0)
    spread = turns * GOLDEN + steps.to(DOUBLE).with_axis(1) * STEP_SHIFT
    given = given.with_axis(1)
    numbers = given.op("IsNaN").choose(spread - spread.op("Floor"), given)
    chance_of_first = (dearer < thrifty).choose(share, 1 - share)
    return (numbers < chance_of_first).choose(thrifty.op("Min", dearer), thrifty.op("Max", dearer))


def _as_amounts(amounts: Value, inputs: Inputs) -> tuple[Value, int, tuple[int, ...]]:
    """The output, its type and the shape of a row."""
    space = cast(Amounts, inputs.spaces.action)
    rounded = amounts.op("Round") if space.whole else amounts
    shape = () if space.shape == (1,) else space.shape
    return inputs.unknown.shaped(-1, 1).choose(np.nan, rounded).shaped(-1, *shape), DOUBLE, shape


def _as_labels(indices: Value, inputs: Inputs) -> tuple[Value, int, tuple[int, ...]]:
    spaces, graph, index = inputs.spaces, inputs.graph, indices.to(INT).shaped(-1)
    labels = spaces.actions[0].array
    words = labels.dtype.kind not in "iubf" or labels.max() > np.iinfo(np.int64).max
    labels = (
        np.array([*map(str, labels), ""], object)
        if words
        else np.concatenate([labels + 0, np.minimum(labels[:1] * 0, labels.min() + 0) - 1])
    )
    action = graph.constant(labels).take(
        (inputs.unknown | ~inputs.allowed.any().shaped(-1)).choose(spaces.n_actions, index)
    )
    return action, STRING if words else DOUBLE if labels.dtype.kind == "f" else INT, labels.shape[1:]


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
        limit = days_in([node["at_most"]])[0] if isinstance(node["at_most"], str) else node["at_most"]
        test = inputs.states.take(spaces.codec.names.index(name), 1) <= float(limit)
    elif "missing" in node and name in spaces.reading.flags:  # type: ignore[union-attr]
        test = inputs.states.take(spaces.codec.names.index(spaces.reading.flags[name]), 1) > 0.0  # type: ignore[union-attr]
    else:
        place, empty = spaces.codec.names.index(name), "missing" in node or node.get("if_missing") == "yes"
        labels = next(leaf.space.labels for leaf in spaces.codec.leaves if leaf.columns.start == place)
        wanted = (named_values(node, spaces) if "in" in node else set()) | ({MISSING} if empty else set())
        codes = [float(i) for i, label in enumerate(labels) if label in wanted]
        test = inputs.states.take([place], 1).equals(codes).any().shaped(-1)
    return test.choose(_leaf(node["yes"], clock, inputs, numbers), _leaf(node["no"], clock, inputs, numbers))
