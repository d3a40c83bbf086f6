"""Building an ONNX graph with the operators of arrays. Numbers are doubles, and indices int64."""

import itertools
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from onnx import TensorProto, helper, numpy_helper

from offline_linrl._util import InputError

DOUBLE = TensorProto.DOUBLE
FLOAT = TensorProto.FLOAT
INT = TensorProto.INT64
BOOL = TensorProto.BOOL
STRING = TensorProto.STRING
_OPSETS = {"": 20, "ai.onnx.ml": 4}
_IR_VERSION = 9
_MOST_BYTES = 2**31 - 2**24  # Protocol buffers hold 2 GiB.


def check_size(size: int) -> None:
    if size > _MOST_BYTES:
        raise InputError(f"An ONNX file holds 2 GiB, but this agent needs {size / 2**30:.1f}. Export a tree instead.")


class Value:
    """A tensor in a graph. `value.op("Sqrt")` applies an operator to it."""

    __array_ufunc__ = None  # An array on the left leaves the operation to us.

    def __init__(self, graph: "Graph", name: str) -> None:
        self.graph = graph
        self.name = name

    def __add__(self, other: Any) -> "Value":
        return self.op("Add", other)

    def __sub__(self, other: Any) -> "Value":
        return self.op("Sub", other)

    def __mul__(self, other: Any) -> "Value":
        return self.op("Mul", other)

    def __truediv__(self, other: Any) -> "Value":
        return self.op("Div", other)

    def __rsub__(self, other: Any) -> "Value":
        return self.graph.node("Sub", other, self)

    def __rmul__(self, other: Any) -> "Value":
        return self.graph.node("Mul", other, self)

    def __rtruediv__(self, other: Any) -> "Value":
        return self.graph.node("Div", other, self)

    def __matmul__(self, other: Any) -> "Value":
        return self.op("MatMul", other)

    def __lt__(self, other: Any) -> "Value":
        return self.op("Less", other)

    def __le__(self, other: Any) -> "Value":
        return self.op("LessOrEqual", other)

    def __gt__(self, other: Any) -> "Value":
        return self.op("Greater", other)

    def __ge__(self, other: Any) -> "Value":
        return self.op("GreaterOrEqual", other)

    def __and__(self, other: Any) -> "Value":
        return self.op("And", other)

    def __or__(self, other: Any) -> "Value":
        return self.op("Or", other)

    def equals(self, other: Any) -> "Value":
        return self.op("Equal", other)

    def __invert__(self) -> "Value":
        return self.op("Not")

    def op(self, kind: str, *more: Any, **attributes: Any) -> "Value":
        return self.graph.node(kind, self, *more, **attributes)

    def to(self, kind: int) -> "Value":
        return self.op("Cast", to=kind)

    def take(self, indices: Any, axis: int = 0) -> "Value":
        return self.op("Gather", indices, axis=axis)

    def shaped(self, *shape: int) -> "Value":
        """The tensor in another shape. As in ONNX, 0 keeps an axis."""
        return self.op("Reshape", np.array(shape))

    def with_axis(self, place: int) -> "Value":
        return self.op("Unsqueeze", np.array([place]))

    def argmax(self) -> "Value":
        """The place of the maximum along the last axis."""
        return self.op("ArgMax", axis=-1, keepdims=0)

    def reduce(self, kind: str, keep: bool = True) -> "Value":
        """The "Sum", "Max" or "Min" along the last axis."""
        return self.op(f"Reduce{kind}", np.array([-1]), keepdims=int(keep))

    def any(self) -> "Value":
        return self.to(DOUBLE).reduce("Max") > 0.0

    def choose(self, yes: Any, no: Any) -> "Value":
        return self.op("Where", yes, no)

    def pick(self, yes: "Value", no: Any) -> "Value":
        """`choose` between flags, which runtimes lack."""
        return self.op("And", yes) | (~self).op("And", no)

    def clip(self, low: Any, high: Any) -> "Value":
        return self.op("Max", low).op("Min", high)

    def arcsinh(self) -> "Value":
        size = self.op("Abs").op("Min", 1e150)
        return self.op("Sign") * (size + (size * size + 1.0).op("Sqrt")).op("Log")

    def look_up(self, keys: Any, values: Any, default: int) -> "Value":
        """For each entry, the whole number in `values` that goes with its key, or the default."""
        return self.op(
            "LabelEncoder",
            domain="ai.onnx.ml",
            keys_tensor=_tensor(keys),
            values_tensor=_tensor(np.asarray(values, np.int64)),
            default_tensor=_tensor([default]),
        )


def _tensor(value: Any, name: str = "", dtype: Any = None) -> Any:
    array = np.asarray(value)
    kinds: dict[str, Any] = {"f": np.float64, "i": np.int64, "u": np.int64, "b": bool}
    return numpy_helper.from_array(array.astype(dtype or kinds.get(array.dtype.kind, object)), name)


class Graph:
    """A model under construction. The names of its inner values begin unlike all that are `taken`."""

    def __init__(self, taken: Sequence[str]) -> None:
        self.nodes: list[Any] = []
        self.constants: list[Any] = []
        self.inputs: list[Any] = []
        prefix = "_" * (1 + max(len(name) - len(name.lstrip("_")) for name in taken))
        self._names = (f"{prefix}{number}" for number in itertools.count())

    def input(self, name: str, kind: int, shape: Sequence[Any], default: Any = None) -> Value:
        self.inputs.append(helper.make_tensor_value_info(name, kind, shape))
        if default is not None:
            self.constants.append(_tensor(default, name))
        return Value(self, name)

    def constant(self, value: Any, dtype: Any = None) -> Value:
        if isinstance(value, Value):
            return value
        name = next(self._names)
        self.constants.append(_tensor(value, name, dtype))
        return Value(self, name)

    def node(self, kind: str, *inputs: Any, **attributes: Any) -> Value:
        names = [self.constant(operand).name for operand in inputs]
        output = next(self._names)
        self.nodes.append(helper.make_node(kind, names, [output], **attributes))
        return Value(self, output)

    def side_by_side(self, parts: Sequence[Any]) -> Value:
        return self.node("Concat", *parts, axis=-1)

    def by_group(self, groups: Value, decide: Callable[[Value, Value], Value], width: int) -> Value:
        """(n, width) doubles, from `decide(group, rows)` for each distinct one of the (n,) groups."""
        blank = groups.to(DOUBLE).with_axis(1) * np.zeros(width)
        distinct = groups.op("Unique")
        outer_nodes = self.nodes
        self.nodes = []  # Those of the loop's body.
        iteration, continues, before = (Value(self, next(self._names)) for _ in range(3))
        group = distinct.take(iteration)
        rows = groups.equals(group).op("NonZero").shaped(-1)
        still_continues = continues.op("Identity")
        after = before.op("ScatterND", rows.with_axis(1), decide(group, rows))

        declare = helper.make_tensor_value_info
        table = DOUBLE, [None, width]
        inputs = [declare(iteration.name, INT, []), declare(continues.name, BOOL, []), declare(before.name, *table)]
        outputs = [declare(still_continues.name, BOOL, []), declare(after.name, *table)]
        body = helper.make_graph(self.nodes, "group", inputs, outputs)
        self.nodes = outer_nodes
        return self.node("Loop", distinct.op("Size"), True, blank, body=body)

    def finished(self, result: Value, name: str, kind: int, shape: Sequence[Any]) -> Any:
        """The model whose one output is `result`, under this name."""
        nodes = [*self.nodes, helper.make_node("Identity", [result.name], [name])]
        output = helper.make_tensor_value_info(name, kind, shape)
        graph = helper.make_graph(nodes, "policy", self.inputs, [output], self.constants)
        opsets = [helper.make_opsetid(domain, version) for domain, version in _OPSETS.items()]
        return helper.make_model(graph, opset_imports=opsets, ir_version=_IR_VERSION, producer_name="offline-linrl")
