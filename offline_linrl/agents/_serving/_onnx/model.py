"""The whole model: inputs, the choice, and the action as the user knows it."""

import itertools
import math
from collections.abc import Iterator
from typing import Any, NamedTuple, cast

import numpy as np

from offline_linrl._spaces import Amounts
from offline_linrl._spaces.encoders.calendar import days_in
from offline_linrl._spaces.spellings import MISSING
from offline_linrl._util import Array, InputError
from offline_linrl.agents._budgets.priced import Mixed, passes_in
from offline_linrl.agents._serving._onnx.choices import Step, chosen, greedy
from offline_linrl.agents._serving._onnx.graph import DOUBLE, INT, STRING, Value, check_size
from offline_linrl.agents._serving._onnx.inputs import Inputs
from offline_linrl.agents._serving.lottery import GOLDEN, STEP_SHIFT
from offline_linrl.policies._trees import Node, named_values


class _Output(NamedTuple):
    actions: Value
    kind: int
    row_shape: tuple[int, ...]


def as_onnx(agent: Any) -> bytes:
    spaces = agent._own_spaces()
    inputs = Inputs(spaces)
    choices = _by_tree(agent, inputs) if hasattr(agent, "tree_") else _by_stage(agent, inputs)
    output = _as_amounts(choices, inputs) if spaces.amounts else _as_labels(choices, inputs)
    check_size(sum(len(tensor.raw_data) for tensor in inputs.graph.constants))
    model = inputs.graph.finished(output.actions, "action", output.kind, ["n", *output.row_shape])
    model.doc_string = inputs.description
    return bytes(model.SerializeToString())


def _by_tree(agent: Any, inputs: Inputs) -> Value:
    """A tree's amounts, or the indices of its actions."""
    leaves = _leaf(agent.tree_, agent._tree.clock, inputs, itertools.count())
    leaf_entries = inputs.graph.constant(agent._tree.table).take(leaves)
    return leaf_entries if inputs.spaces.amounts else greedy(inputs.allowed, leaf_entries)


def _by_stage(agent: Any, inputs: Inputs) -> Value:
    """A fitted agent's amounts, or the indices of its actions, each row by the stage of its step."""
    choice = agent._passes[0][0].choice
    given = inputs.lottery_numbers() if isinstance(choice, Mixed) else None

    def decide(stage: Value, rows: Value) -> Value:
        states, allowed = inputs.states.take(rows), inputs.allowed.take(rows)
        passes = passes_in(agent._passes[0])
        thrifty, *dearer = (chosen(Step(agent, stages, stage, states, allowed)) for stages in passes)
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


def _as_amounts(amounts: Value, inputs: Inputs) -> _Output:
    space = cast(Amounts, inputs.spaces.action)
    rounded = amounts.op("Round") if space.whole else amounts
    shape = () if space.shape == (1,) else space.shape
    return _Output(inputs.unknown.shaped(-1, 1).choose(np.nan, rounded).shaped(-1, *shape), DOUBLE, shape)


def _as_labels(indices: Value, inputs: Inputs) -> _Output:
    labels, kind = _with_no_action(inputs.spaces.actions[0].array)
    has_no_action = inputs.unknown | ~inputs.allowed.any().shaped(-1)
    places = has_no_action.choose(inputs.spaces.n_actions, indices.to(INT).shaped(-1))
    return _Output(inputs.graph.constant(labels).take(places), kind, labels.shape[1:])


def _with_no_action(labels: Array) -> tuple[Array, int]:
    """The labels followed by one that stands for no action, and their ONNX type."""
    if labels.dtype.kind not in "iubf" or labels.max() > np.iinfo(np.int64).max:
        return np.array([*map(str, labels), ""], object), STRING
    numbers = labels + 0  # Flags become whole numbers.
    no_action = np.minimum(numbers[:1] * 0, numbers.min()) - 1
    return np.concatenate([numbers, no_action]), DOUBLE if numbers.dtype.kind == "f" else INT


def _stages(agent: Any) -> list[int]:
    """The stage of each step, and then that of all later ones. If the agent refuses those, theirs does not exist."""
    try:
        beyond = agent._stage(agent.horizon_)
    except InputError:
        beyond = agent.horizon_
    return [*map(agent._stage, range(agent.horizon_)), beyond]


def _leaf(node: Node, clock: Any, inputs: Inputs, numbers: Iterator[int]) -> Value:
    """Each row's leaf. The states hold filled cells, which go where the tree sends missing ones."""
    if "action" in node:
        return inputs.steps * 0 + next(numbers)
    passes = _passes(node, clock, inputs)
    return passes.choose(_leaf(node["yes"], clock, inputs, numbers), _leaf(node["no"], clock, inputs, numbers))


def _passes(node: Node, clock: Any, inputs: Inputs) -> Value:
    """The flags of the rows that go to a question's "yes" branch."""
    spaces = inputs.spaces
    name = node["column"]
    if name == clock.column:
        return inputs.steps.to(DOUBLE) <= float(node["at_most"] - clock.first)
    place = spaces.codec.names.index(name)
    if "at_most" in node:
        limit = days_in([node["at_most"]])[0] if isinstance(node["at_most"], str) else node["at_most"]
        return inputs.states.take(place, 1) <= float(limit)
    if "missing" in node and spaces.reading and name in spaces.reading.flags:
        return inputs.states.take(spaces.codec.names.index(spaces.reading.flags[name]), 1) > 0.0
    wanted = named_values(node, spaces) if "in" in node else set()
    if "missing" in node or node.get("if_missing") == "yes":
        wanted.add(MISSING)
    labels = next(leaf.space.labels for leaf in spaces.codec.leaves if leaf.columns.start == place)
    codes = [float(code) for code, label in enumerate(labels) if label in wanted]
    return inputs.states.take([place], 1).equals(codes).any().shaped(-1)
