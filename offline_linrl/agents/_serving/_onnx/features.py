"""The built-in feature maps, and their three forms of design, as graphs. Each follows its namesake in `features`."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from offline_linrl._spaces.encoders.scaling import FARTHEST
from offline_linrl._util import Array, InputError
from offline_linrl.agents._serving._onnx.graph import DOUBLE, FLOAT, INT, Value
from offline_linrl.features import Learned, Leaves, Linear, OneHot, Polynomial, RandomFourier, Table
from offline_linrl.features._boxes import Boxes
from offline_linrl.features._inputs import Inputs
from offline_linrl.features._kernel import Kernel
from offline_linrl.features._landmarks import Landmarks
from offline_linrl.features._table import Interpolated


class Design:
    """At n states: the (n, A) indices of one-hot features, the (n, m) ψ of blocks, or the (n, A, d) φ."""

    def __init__(self, features: Any, states: Value) -> None:
        if type(features) not in _MAPS:
            raise InputError(
                f"Only built-in features can be exported, but {features!r} is Python code. Export a tree from "
                "ol.simplify instead."
            )
        self.form = features._form
        self.n_actions = features._require_fitted().n_actions
        self.value = _MAPS[type(features)](features, states)

    def predict(self, weights: Value) -> Value:
        """The (n, A) φᵀw, for (d,) weights."""
        if self.form == "block":
            return self.value @ weights.shaped(self.n_actions, -1).op("Transpose")
        return weights.take(self.value) if self.form == "diagonal" else self.value @ weights

    def width(self, whitener: Value, size: int) -> Value:
        """The (n, A) sqrt(φᵀΣ⁻¹φ). The whitener covers the first `size` features."""
        if self.form == "diagonal":
            return whitener.take(self.value)
        rows = self.value.take(np.arange(size), 1) if self.form == "block" else self.value
        white = rows @ whitener.op("Transpose", perm=[0, 2, 1])
        widths = (white * white).reduce("Sum", False).op("Sqrt")
        return widths.op("Transpose") if self.form == "block" else widths

    def norms(self) -> Any:
        return 1.0 if self.form == "diagonal" else (self.value * self.value).reduce("Sum", self.form == "block")


def _number(features: Any, states: Value) -> Value:
    """Each discrete state's place in the list of all states."""
    codec = features._require_fitted().codec
    strides = np.cumprod([1, *codec.levels[:0:-1]])[::-1]
    return states.op("Sub", codec.low.astype(float)).op("Max", 0.0).op("MatMul", strides.astype(float)).to(INT)


def _one_hot(features: Any, states: Value) -> Value:
    known = features._rounded(features._known)
    offsets = np.arange(features._require_fitted().n_actions) * features._count
    if not len(known):
        return _number(features, states).shaped(-1, 1).op("Add", offsets)
    return _place_among(known, features, states).shaped(-1, 1).op("Add", offsets)


def _place_among(known: Array, features: Any, states: Value) -> Value:
    """Each state's place among the known ones, or their number if it is new.

    A look-up takes one key, so a state is found column by column: each round numbers the prefixes that are one longer.
    """
    places = np.arange(features._require_fitted().codec.width)[features._columns]
    known_prefixes = np.zeros(len(known), np.int64)
    prefixes = None
    for place, known_cells in zip(places, known.T, strict=True):
        values, known_levels = np.unique(known_cells.astype(np.float64), return_inverse=True)
        cells = states.take(int(place), 1)
        if place in features._fractional:
            cells = cells.to(FLOAT).to(DOUBLE)
        levels = _place_in(values, cells + 0.0)  # Adding 0 makes -0.0 plain.
        base = len(values) + 1
        keys, known_prefixes = np.unique(known_prefixes * base + known_levels, return_inverse=True)
        prefixes = _place_in(keys, levels if prefixes is None else prefixes * base + levels)
    return states.graph.constant(np.append(np.argsort(known_prefixes), len(known))).take(prefixes)


def _place_in(keys: Array, cells: Value) -> Value:
    """Each cell's place among the keys, or their number if it is none of them."""
    return cells.look_up(keys, np.arange(len(keys)), len(keys))


def _table(features: Any, states: Value) -> Value:
    return states.graph.constant(features._rows).take(_number(features, states))


def _interpolated(features: Any, states: Value) -> Value:
    position = states.take(0, 1).clip(0.0, 1.0) * float(len(features.array) - 1)
    knot = position.to(INT).op("Min", len(features.array) - 2)
    rows, slopes = (states.graph.constant(table).take(knot) for table in (features._rows, features._slopes))
    return slopes * (position - knot.to(DOUBLE)).shaped(-1, 1, 1) + rows


def _ones(states: Value) -> Value:
    return states.take([0], 1).op("Sign") * 0.0 + 1.0


def _indicators(states: Value, categories: Any) -> Value:
    return states.take(categories[:, 0], 1).equals(categories[:, 1].astype(float)).to(DOUBLE)


def _standardised(features: Any, states: Value) -> Value:
    numbers = (states.take(features._numbers, 1) - features._mean) / features._spread
    return states.graph.side_by_side([numbers, _indicators(states, features._categories)])


def _polynomial(features: Any, states: Value) -> Value:
    scaled = _standardised(features, states) / math.sqrt(features._n_columns)
    inputs = states.graph.side_by_side([scaled, _ones(states)])
    place_of_ones = features._n_inputs
    terms = []  # The places of each monomial's factors, filled up to the degree with ones.
    for degree in range(features.degree + 1):
        monomials = itertools.combinations_with_replacement(range(features._n_inputs), degree)
        padding = [place_of_ones] * (features.degree - degree)
        terms += [[*factors, *padding] for factors in sorted(monomials, key=lambda factors: factors[::-1])]
    return math.prod((inputs.take(column, 1) for column in np.array(terms).T), start=1.0)  # type: ignore[return-value]


def _fourier(features: Any, states: Value) -> Value:
    inputs = 3.0 * (_standardised(features, states) / 3.0).arcsinh()
    n_frequencies = features._frequencies.shape[1]
    angles = inputs @ features._frequencies if features._n_inputs else _ones(states) * np.zeros(n_frequencies)
    amplitude = float(np.float32(1 / math.sqrt(n_frequencies)))
    waves = states.graph.side_by_side([angles + np.pi / 2, angles]).op("Sin").to(FLOAT).to(DOUBLE) * amplitude
    linear = inputs.take(np.arange(features._size() - 2 * n_frequencies - 1), 1) / math.sqrt(features._n_columns)
    return states.graph.side_by_side([waves, _ones(states), linear]).to(FLOAT).to(DOUBLE)


def _inputs(encoder: Inputs, states: Value) -> Value:
    median, knee, spread = encoder.numbers.scales
    numbers = ((states.take(encoder.numbers.columns, 1) - median) / knee).arcsinh() / spread
    categories = _indicators(states, encoder.categories.pairs) / encoder.categories.spreads
    return states.graph.side_by_side([numbers.clip(-FARTHEST, FARTHEST), categories])


def _distances(points: Value, kernel: Any) -> Value:
    squares: Value = points @ (-2 * kernel.landmarks.T) + kernel.norms + (points * points).reduce("Sum")
    return squares.op("Max", 0.0).op("Sqrt")


def landmarks_at(features: Landmarks, states: Value, step: Any) -> Value:
    """The (n, m) ψ, at one step."""
    kernel = features.kernel
    inputs = _inputs(features.inputs.of_state, states)
    ones = _ones(states)
    if features.inputs.horizon:
        share = (ones * step / float(features.inputs.horizon)).op("Min", 1.0)
        inputs = states.graph.side_by_side([inputs, (share - 0.5) * math.sqrt(12)])
    if not len(kernel.used):
        return ones * kernel(np.zeros((1, 0)))
    points = inputs.take(kernel.used, 1) @ kernel.metric
    return states.graph.side_by_side([ones, (0.0 - _distances(points, kernel)).op("Exp"), points]) - kernel.centre


def predict_on_landmarks(features: Landmarks, states: Value, step: Any, weights: Array) -> Value:
    return (landmarks_at(features, states, step) if len(weights) > 1 else _ones(states)) @ weights


def _kernel(kernel: Kernel, inputs: Value) -> Value:
    points = inputs @ kernel.metric(np.eye(len(kernel.weights)))
    distances = _distances(points, kernel)
    basis = np.pad(kernel.basis, [(0, 0), (0, kernel.linear.shape[1])])
    linear = np.pad(kernel.linear, [(0, 0), (kernel.basis.shape[1], 0)])
    return ((0.0 - distances).op("Exp") * (distances + 1.0)) @ basis + points @ linear - kernel.centre


def _boxes(boxes: Boxes, inputs: Value) -> Value:
    holds = inputs.take(boxes.inputs, 1) * boxes.signs > boxes.thresholds
    return holds.to(DOUBLE).reduce("Min", keep=False) * boxes.heights


def _learned(features: Any, states: Value) -> Value:
    inputs = _inputs(features._inputs, states)
    sets = [_kernel(part, inputs) if isinstance(part, Kernel) else _boxes(part, inputs) for part in features._sets]
    return states.graph.side_by_side([_ones(states), *sets]).to(FLOAT).to(DOUBLE)


_MAPS: dict[type, Callable[[Any, Value], Value]] = {
    OneHot: _one_hot,
    Table: _table,
    Interpolated: _interpolated,
    Linear: _polynomial,
    Polynomial: _polynomial,
    RandomFourier: _fourier,
    Learned: _learned,
    Leaves: _learned,
}
