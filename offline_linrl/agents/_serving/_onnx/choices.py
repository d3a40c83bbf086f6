"""How each kind of agent chooses, as a graph for the rows of one step. Each follows that agent's `preferences`."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.backups.choice import Stage
from offline_linrl._engine.backups.penalty import Elliptical
from offline_linrl._engine.behavior.models import LocationScale
from offline_linrl._engine.representation.products import LearnedAmounts
from offline_linrl._util import InputError
from offline_linrl._util.registry import built_in
from offline_linrl.agents._budgets.priced import Priced
from offline_linrl.agents._learners.values import LEAN_ROWS
from offline_linrl.agents._legacy.behavior import GroupedSoftmax
from offline_linrl.agents._legacy.cloning import SoftmaxShares
from offline_linrl.agents._legacy.exact import RegressedOverlap
from offline_linrl.agents._saving import distinct
from offline_linrl.agents._serving._onnx import search
from offline_linrl.agents._serving._onnx.behavior import distribution, shares_of, softmax
from offline_linrl.agents._serving._onnx.features import Design, landmarks_at
from offline_linrl.agents._serving._onnx.graph import DOUBLE, FLOAT, INT, Value, check_size


class Step:
    """The rows of one `stage` of a pass. `of` gives that stage's own copy of anything that the stages hold."""

    def __init__(self, agent: Any, stages: Sequence[Stage], stage: Value, states: Value, allowed: Value) -> None:
        self.values = [own.action_values for own in stages]
        self.stage, self.states, self.allowed, self.first = stage, states, allowed, self.values[0]
        self.features, self.choice, self.spaces = agent.features_, cast(Any, stages[0].choice), agent._own_spaces()

    @cached_property
    def design(self) -> Design:
        return Design(self.features, self.states)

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
    return allowed.to(DOUBLE).argmax()


def _count(width: Value) -> Value:
    return 1.0 / (width * width + 1e-100)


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
    scores = step.predict().op("Softmax") if isinstance(step.first, SoftmaxShares) else step.predict()
    return greedy(step.allowed, counts.op("Sign"), scores, counts)


def _modelled(step: Step) -> Value:
    """The logged policy's chances, by its model."""
    model = step.first.overlap.behavior
    if isinstance(model, GroupedSoftmax):
        logits = step.of(lambda q: model.logits[model.group(q.overlap.step)].ravel())
        return softmax(Design(model.features, step.states).predict(logits), step.allowed)
    chances: Value = distribution(model, step.states, step.of(lambda q: q.overlap.step), step.allowed).probabilities
    return chances


def _logged(step: Step) -> tuple[Value, Value, Value, Value]:
    """The counts, their shares, the flags of what is unsupported, and the logged policy."""
    width, overlap = step.width(lambda q: q.factor), step.first.overlap
    if overlap.behavior is not None:
        chances = _modelled(step)
        counts = chances * _count(width) + 1e-100
        return counts, chances, (counts < 1.0) & (chances < tuning.RARE_ACTION * chances.reduce("Max")), chances
    chances = shares = shares_of(_count(width))
    if isinstance(overlap, RegressedOverlap):
        predicted = step.design.predict(step.of(lambda q: q.overlap.weights[0]))
        chances = shares_of(predicted.op("Max", 0.0) + 1e-3 * shares)
    return _count(width), shares, step.unsupported(width), chances


def _cautious(step: Step) -> Value:
    (counts, shares, unsupported, chances), allowed = _logged(step), step.allowed
    if step.choice.draws:
        reached = shares_of((chances + 1e-12) * allowed.to(DOUBLE)).op("CumSum", -1)
        luck = reached.take([0], 1).to(FLOAT).op("RandomUniformLike").to(DOUBLE) * (1 - 1e-9)
        return (reached <= luck).to(INT).reduce("Sum", False)
    radius, doubt, lean, _, min_count, trust = map(float, step.first.caution)
    worst, shrinkage = step.of(lambda q: q.worst), step.of(lambda q: q.shrinkage)
    excess = step.predict()
    if any(q.stretch for q in step.values):
        level = (excess * shares).reduce("Sum")
        excess = level + (excess - level) * (level * step.of(lambda q: q.stretch) + 1.0).op("Max", 0.0)
    excess += step.of(lambda q: q.centre - q.worst)
    excess += shrinkage / counts * ((excess * shares).reduce("Sum") + step.of(lambda q: q.effects))
    scores = excess * ((~unsupported).to(DOUBLE) / ((shrinkage + doubt) / counts + 1.0)) + worst
    noise = step.of(lambda q: q.noise)
    if radius:
        scores -= noise * radius / (_count(step.width(lambda q: q.weighted)) + shrinkage).op("Sqrt")
    if lean or trust:
        often = chances * counts.reduce("Sum").op("Min", float(LEAN_ROWS)) + 0.5
        scores -= noise * (trust / (counts + 1.0) + lean) * (often.reduce("Max") / often).op("Log")
    known = allowed & ~unsupported
    if min_count:
        usual = greedy(allowed, chances).shaped(-1, 1).equals(np.arange(step.design.n_actions))
        known &= usual | (counts >= min_count)
    eligible, tie_breaks = known.any().pick(known, allowed), (counts, step.of(lambda q: q.action_counts))
    if not isinstance(step.choice, Priced):
        return greedy(eligible, scores, *tie_breaks)
    last_resort = eligible.choose(scores, np.inf).reduce("Min") - step.of(lambda q: q.high - q.low + q.noise)
    return greedy(allowed, eligible.choose(scores, last_resort) - _spends(step) * step.choice.prices[0], *tie_breaks)


def _spends(step: Step) -> Value:
    """As `Tariff.at`."""
    tariff = step.choice.tariff
    if tariff.variation is None:
        return step.stage.graph.constant(tariff.means)
    features, weights, centres = tariff.variation
    design = step.design if features is step.features else Design(features, step.states)
    last = len(weights) - 1
    varied: Value = design.predict(step.of(lambda q: weights[min(q.step, last)])) + tariff.means
    return (varied + step.of(lambda q: centres[min(q.step, last)])).clip(tariff.least, tariff.most)


def _imitated(step: Step) -> Value:
    mode: Value = distribution(step.first.behavior, step.states, 0.0, step.allowed).mode()
    return mode


def _anchored(step: Step) -> Value:
    advantages, number = step.first.advantages, step.of(lambda q: q.step)
    matrix = landmarks_at(step.features, step.states, number)
    coefficients, white = matrix @ advantages.weights, matrix @ advantages.factor.whitener.T
    squared_widths = (white * white).reduce("Sum")
    variances = (matrix @ advantages.variances[:, None]).op("Max", advantages.least_noise**2)
    bonus = tuning.TILT_RADIUS * (variances * squared_widths).op("Sqrt")
    temperature = bonus + (coefficients * coefficients).reduce("Sum").op("Sqrt") / advantages.reach + 1e-300
    logged = distribution(step.first.behavior, step.states, number, step.allowed)
    mode: Value = logged.tilted(coefficients / temperature, step.first.min_count * squared_widths).mode()
    return mode


def _searched(step: Step) -> Value:
    features, choice = step.features, step.choice
    usual = distribution(choice.logged, step.states, 0.0, step.allowed)
    coefficients = Design(features._states, step.states).value @ step.of(lambda q: features.table(q.weights[0]))
    slopes = coefficients.take(np.arange(1, 1 + len(features._powers)), 1).with_axis(2)
    lean, barrier = choice.lean * step.of(lambda q: q.noise), step.of(lambda q: q.barrier)

    def scores(amounts: Value) -> Value:
        offsets = usual.offsets(amounts)
        rarity, excess = search.rarities(usual, offsets, choice.least_share)
        q = coefficients.take([0], 1) + (search.polynomials(features, offsets) @ slopes).take(0, 2)
        penalty: Value = lean * rarity + barrier * excess
        return q - penalty

    return search.best_amounts(scores, usual, step.spaces.amounts, tuning.SEARCH_ROUNDS)


_KINDS = {
    "PenalisedQ": _penalised,
    "CautiousQ": _cautious,
    "ActionShares": _cloned,
    "SoftmaxShares": _cloned,
    "Imitation": _imitated,
    "AnchoredQ": _anchored,
    "AmountValues": _searched,
}


def chosen(step: Step) -> Value:
    """The indices of the actions as doubles: (n, 1), or (n, k) amounts."""
    if not built_in(kind := type(step.first)) or kind.__name__ not in _KINDS:
        raise InputError(f"This agent's {kind.__name__} is Python code. Export a tree from ol.simplify instead.")
    decide = _KINDS[kind.__name__]
    if not step.spaces.amounts:
        return decide(step).to(DOUBLE).with_axis(1)
    learned = isinstance(step.features, LearnedAmounts) and isinstance(step.choice.logged, LocationScale)
    if decide not in (_imitated, _anchored) and not learned:
        raise InputError(
            "A search over amounts can be exported only if AdaptivePEVI learned its features, in this release. Fit "
            "that with no features=, or export a tree from ol.simplify instead."
        )
    return decide(step).clip(step.spaces.amounts.low, step.spaces.amounts.high)
