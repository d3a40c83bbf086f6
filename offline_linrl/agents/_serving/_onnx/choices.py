"""How each kind of agent chooses, as a graph for the rows of one step. Each follows that agent's `preferences`."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.penalty import Elliptical
from offline_linrl._util import InputError
from offline_linrl._util.registry import built_in
from offline_linrl.agents._saving import distinct
from offline_linrl.agents._serving._onnx.features import Design
from offline_linrl.agents._serving._onnx.graph import DOUBLE, FLOAT, INT, Value, check_size


class Step:
    """The rows of one `stage` of a pass. `of` gives that stage's own copy of anything that the stages hold."""

    def __init__(self, agent: Any, stage: Value, states: Value, allowed: Value) -> None:
        self.values = [own.action_values for own in agent._passes[0]]
        self.stage, self.states, self.allowed, self.first = stage, states, allowed, self.values[0]
        self.features, self.draws = agent.features_, agent._draws()
        self.design = Design(agent.features_, states)

    def of(self, part: Callable[[Any], Any]) -> Value:
        """Arrays that stages share are stored once."""
        parts = [np.asarray(part(own), np.float64) for own in self.values]
        keys = [own.tobytes() if own.size < 10_000 else own.ctypes.data for own in parts]
        kept = dict(zip(keys, parts, strict=True))
        number, graph = {key: index for index, key in enumerate(kept)}, self.stage.graph
        return graph.constant(np.stack(list(kept.values()))).take(
            graph.constant([number[key] for key in keys]).take(self.stage)
        )

    def predict(self) -> Value:
        return self.design.predict(self.of(lambda q: q.weights[0]))

    def width(self, factor: Callable[[Any], Any]) -> Value:
        kept, index = distinct([factor(own) for own in self.values])
        check_size(8 * len(kept) * math.prod(kept[0].shape))  # A low-rank factor has yet to make its matrices.
        whiteners = self.stage.graph.constant(np.stack([own.whitener for own in kept]))
        return self.design.width(whiteners.take(self.stage.graph.constant(index).take(self.stage)), kept[0].shape[-1])

    def unsupported(self, width: Value) -> Value:
        return (self.of(lambda q: q.factor.ridge) * width * width).op("Greater", (1 - 1e-9) * self.design.norms())


def greedy(allowed: Value, *preferences: Value) -> Value:
    for preference in preferences:
        values = allowed.choose(preference, -np.inf)
        top = values.reduce("Max")
        allowed = values >= top - 1e-11 * top.op("Abs")
    return allowed.to(DOUBLE).op("ArgMax", axis=-1, keepdims=0)


def _count(width: Value) -> Value:
    return 1.0 / (width * width + 1e-100)


def _shares(values: Value) -> Value:
    return values / values.reduce("Sum")


def _penalised(step: Step) -> Value:
    if type(step.first.penalty) is not Elliptical:
        raise InputError(
            f"Only the elliptical penalty can be exported, but {step.first.penalty!r} is Python code. Export a tree "
            "from ol.simplify instead."
        )
    width = step.width(lambda q: q.factor)
    raw, unsupported = step.predict() - step.of(lambda q: q.penalty.radius * q.scale) * width, step.unsupported(width)
    q, fill = raw.clip(step.of(lambda q: q.low), step.of(lambda q: q.high)), step.of(lambda q: q.unsupported)
    return greedy(step.allowed, (unsupported & ~fill.op("IsNaN")).choose(fill, q), (~unsupported).to(DOUBLE), raw)


def _cloned(step: Step) -> Value:
    counts = step.of(lambda q: q.action_counts)
    scores = step.predict().op("Softmax") if step.features._learns_metric else step.predict()
    return greedy(step.allowed, counts.op("Sign"), scores, counts)


def _logged(step: Step) -> tuple[Value, Value, Value, Value]:
    """The counts, their shares, the flags of what is unsupported, and the logged policy."""
    width, behavior = step.width(lambda q: q.factor), step.first.behavior
    if behavior.learned is not None:
        weights = step.of(lambda q: behavior.learned.weights[behavior.learned.group(q.behavior.step)].ravel())
        chances = step.allowed.choose(Design(behavior.learned.features, step.states).predict(weights), -np.inf).op(
            "Softmax"
        )
        counts = chances * _count(width) + 1e-100
        return counts, chances, (counts < 1.0) & (chances < tuning.RARE_ACTION * chances.reduce("Max")), chances
    chances = shares = _shares(_count(width))
    if behavior.weights is not None:
        chances = _shares(step.design.predict(step.of(lambda q: q.behavior.weights[0])).op("Max", 0.0) + 1e-3 * shares)
    return _count(width), shares, step.unsupported(width), chances


def _cautious(step: Step) -> Value:
    (counts, shares, unsupported, chances), allowed = _logged(step), step.allowed
    if step.draws:
        reached = _shares((chances + 1e-12) * allowed.to(DOUBLE)).op("CumSum", -1)
        luck = reached.take([0], 1).to(FLOAT).op("RandomUniformLike").to(DOUBLE) * (1 - 1e-9)
        return (reached <= luck).to(INT).reduce("Sum", False)
    radius, doubt, lean, _, min_count = map(float, step.first.cautions[0])
    worst, shrinkage = step.of(lambda q: q.worst[0]), step.of(lambda q: q.shrinkage[0])
    excess = step.predict() + step.of(lambda q: q.centre[0] - q.worst[0])
    excess += shrinkage / counts * ((excess * shares).reduce("Sum") + step.of(lambda q: q.effects[0]))
    scores = excess * ((~unsupported).to(DOUBLE) / ((shrinkage + doubt) / counts + 1.0)) + worst
    noise = step.of(lambda q: q.noise[0])
    if radius:
        scores -= noise * radius / (_count(step.width(lambda q: q.weighted)) + shrinkage).op("Sqrt")
    if lean:
        often = chances * counts.reduce("Sum").op("Min", float(tuning.LEAN_ROWS)) + 0.5
        scores -= noise * lean * (often.reduce("Max") / often).op("Log")
    known = allowed & ~unsupported
    if min_count:
        usual = greedy(allowed, chances).shaped(-1, 1).equals(np.arange(step.design.n_actions))
        known &= usual | (counts >= min_count)
    return greedy(known.any().pick(known, allowed), scores, counts, step.of(lambda q: q.action_counts))


_KINDS = {"PenalisedQ": _penalised, "CautiousQ": _cautious, "_Frequencies": _cloned}


def chosen(step: Step) -> Value:
    """The (n,) indices of the actions."""
    if not built_in(kind := type(step.first)) or kind.__name__ not in _KINDS:
        raise InputError(f"This agent's {kind.__name__} is Python code. Export a tree from ol.simplify instead.")
    return _KINDS[kind.__name__](step)
