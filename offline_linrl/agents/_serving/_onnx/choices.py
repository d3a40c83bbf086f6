"""How each kind of agent chooses, as a graph for the rows of one step. Each follows that agent's `preferences`."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from offline_linrl._engine import limits, tuning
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
    """The rows that one stage of a pass decides. Which `stage` that is, is known only when the model runs.

    `values` holds the action values of all stages, and `first` stands for them in whatever they have in common.
    """

    def __init__(self, agent: Any, stages: Sequence[Stage], stage: Value, states: Value, allowed: Value) -> None:
        self.stage = stage
        self.states = states
        self.allowed = allowed
        self.values = [fitted.action_values for fitted in stages]
        self.first = self.values[0]
        self.choice = cast(Any, stages[0].choice)
        self.features = agent.features_
        self.spaces = agent._own_spaces()

    @cached_property
    def design(self) -> Design:
        return Design(self.features, self.states)

    def of(self, getter: Callable[[Any], Any]) -> Value:
        """What `getter` takes from this stage's action values. Arrays that stages share are stored once."""
        arrays = [np.asarray(getter(q), np.float64) for q in self.values]
        keys = [array.tobytes() if array.size < 10_000 else array.ctypes.data for array in arrays]
        kept = dict(zip(keys, arrays, strict=True))
        place_of = {key: place for place, key in enumerate(kept)}
        return self._selected(list(kept.values()), [place_of[key] for key in keys])

    def _selected(self, arrays: list[Any], place_by_stage: Any) -> Value:
        graph = self.stage.graph
        return graph.constant(np.stack(arrays)).take(graph.constant(place_by_stage).take(self.stage))

    def predict(self) -> Value:
        return self.design.predict(self.of(lambda q: q.weights[0]))

    def width(self, factor_of: Callable[[Any], Any]) -> Value:
        """The (n, A) sqrt(φᵀΣ⁻¹φ), under the factor that `factor_of` takes from this stage's action values."""
        factors, place_by_stage = distinct([factor_of(q) for q in self.values])
        shape = factors[0].shape
        check_size(8 * len(factors) * math.prod(shape))  # A low-rank factor has yet to make its matrices.
        whitener = self._selected([factor.whitener for factor in factors], place_by_stage)
        return self.design.width(whitener, shape[-1])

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
    unsupported = step.unsupported(width)
    unclipped = step.predict() - step.of(lambda q: q.penalty.radius * q.scale) * width
    clipped = unclipped.clip(step.of(lambda q: q.low), step.of(lambda q: q.high))
    value_if_unsupported = step.of(lambda q: q.unsupported)
    values = (unsupported & ~value_if_unsupported.op("IsNaN")).choose(value_if_unsupported, clipped)
    return greedy(step.allowed, values, (~unsupported).to(DOUBLE), unclipped)


def _cloned(step: Step) -> Value:
    counts = step.of(lambda q: q.action_counts)
    scores = step.predict().op("Softmax") if isinstance(step.first, SoftmaxShares) else step.predict()
    return greedy(step.allowed, counts.op("Sign"), scores, counts)


def _modelled(step: Step) -> Value:
    """The (n, A) propensities, by the model of the behavior policy."""
    model = step.first.overlap.behavior
    if isinstance(model, GroupedSoftmax):
        logits = step.of(lambda q: model.logits[model.group(q.overlap.step)].ravel())
        return softmax(Design(model.features, step.states).predict(logits), step.allowed)
    behavior = distribution(model, step.states, step.of(lambda q: q.overlap.step), step.allowed)
    return cast(Value, behavior.probabilities)


class _Overlap(NamedTuple):
    """What the log holds of each action, as (n, A) values."""

    counts: Value  # The rows' worth of data.
    shares: Value  # Of those counts.
    unsupported: Value
    propensities: Value


def _overlap(step: Step) -> _Overlap:
    width = step.width(lambda q: q.factor)
    if step.first.overlap.behavior is not None:
        propensities = _modelled(step)
        counts = propensities * _count(width) + 1e-100
        is_rare = propensities < tuning.RARE_SHARE * propensities.reduce("Max")
        return _Overlap(counts, propensities, (counts < 1.0) & is_rare, propensities)
    propensities = shares = shares_of(_count(width))
    if isinstance(step.first.overlap, RegressedOverlap):
        predicted = step.design.predict(step.of(lambda q: q.overlap.weights[0]))
        propensities = shares_of(predicted.op("Max", 0.0) + 1e-3 * shares)
    return _Overlap(_count(width), shares, step.unsupported(width), propensities)


def _drawn(probabilities: Value, allowed: Value) -> Value:
    """The index of an allowed action, drawn by the runtime."""
    cumulative = shares_of((probabilities + 1e-12) * allowed.to(DOUBLE)).op("CumSum", -1)
    uniform = cumulative.take([0], 1).to(FLOAT).op("RandomUniformLike").to(DOUBLE) * (1 - 1e-9)
    return (cumulative <= uniform).to(INT).reduce("Sum", False)


def _cautious_scores(step: Step, overlap: _Overlap) -> Value:
    """The exact learner's (n, A) values, shrunk toward the state's mean and the worst value, less the penalties."""
    caution = step.first.caution
    counts = overlap.counts
    shrinkage = step.of(lambda q: q.shrinkage)
    excess = step.predict()
    if any(q.stretch for q in step.values):
        level = (excess * overlap.shares).reduce("Sum")
        excess = level + (excess - level) * (level * step.of(lambda q: q.stretch) + 1.0).op("Max", 0.0)
    excess += step.of(lambda q: q.centre - q.worst)
    excess += shrinkage / counts * ((excess * overlap.shares).reduce("Sum") + step.of(lambda q: q.effects))
    kept_share = (~overlap.unsupported).to(DOUBLE) / ((shrinkage + float(caution.doubt)) / counts + 1.0)
    scores = excess * kept_share + step.of(lambda q: q.worst)

    noise = step.of(lambda q: q.noise)
    if caution.radius:
        scores -= noise * float(caution.radius) / (_count(step.width(lambda q: q.weighted)) + shrinkage).op("Sqrt")
    if caution.lean or caution.trust:
        frequencies = overlap.propensities * counts.reduce("Sum").op("Min", float(LEAN_ROWS)) + 0.5
        rarity = (frequencies.reduce("Max") / frequencies).op("Log")
        scores -= noise * (float(caution.trust) / (counts + 1.0) + float(caution.lean)) * rarity
    return scores


def _eligible(step: Step, overlap: _Overlap) -> Value:
    """The allowed actions that the log supports; or in a state with none, all that are allowed."""
    supported = step.allowed & ~overlap.unsupported
    if min_count := float(step.first.caution.min_count):
        is_commonest = greedy(step.allowed, overlap.propensities).shaped(-1, 1).equals(np.arange(step.design.n_actions))
        supported &= is_commonest | (overlap.counts >= min_count)
    return supported.any().pick(supported, step.allowed)


def _cautious(step: Step) -> Value:
    overlap = _overlap(step)
    if step.choice.draws:
        return _drawn(overlap.propensities, step.allowed)
    scores = _cautious_scores(step, overlap)
    eligible = _eligible(step, overlap)
    tie_breaks = overlap.counts, step.of(lambda q: q.action_counts)
    if not isinstance(step.choice, Priced):
        return greedy(eligible, scores, *tie_breaks)
    last_resort = eligible.choose(scores, np.inf).reduce("Min") - step.of(lambda q: q.high - q.low + q.noise)
    charges = _spends(step) * step.choice.prices[0]
    return greedy(step.allowed, eligible.choose(scores, last_resort) - charges, *tie_breaks)


def _spends(step: Step) -> Value:
    """Each action's expected spend. It follows `Tariff.at`."""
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
    advantages = step.first.advantages
    number = step.of(lambda q: q.step)
    matrix = landmarks_at(step.features, step.states, number)
    coefficients = matrix @ advantages.weights
    white = matrix @ advantages.factor.whitener.T
    squared_widths = (white * white).reduce("Sum")
    variances = (matrix @ advantages.variances[:, None]).op("Max", advantages.least_noise**2)
    bonus = tuning.CLEAR * (variances * squared_widths).op("Sqrt")
    temperature = bonus + (coefficients * coefficients).reduce("Sum").op("Sqrt") / advantages.reach + 1e-300
    logged = distribution(step.first.behavior, step.states, number, step.allowed)
    mode: Value = logged.tilted(coefficients / temperature, step.first.min_count * squared_widths).mode()
    return mode


def _searched(step: Step) -> Value:
    features = step.features
    choice = step.choice
    usual = distribution(choice.logged, step.states, 0.0, step.allowed)
    coefficients = Design(features._states, step.states).value @ step.of(lambda q: features.table(q.weights[0]))
    slopes = coefficients.take(np.arange(1, 1 + len(features._powers)), 1).with_axis(2)
    lean = choice.lean * step.of(lambda q: q.noise)
    barrier = step.of(lambda q: q.barrier)

    def scores(amounts: Value) -> Value:
        offsets = usual.offsets(amounts)
        rarity, excess = search.rarities(usual, offsets, choice.least_share)
        q = coefficients.take([0], 1) + (search.polynomials(features, offsets) @ slopes).take(0, 2)
        penalty: Value = lean * rarity + barrier * excess
        return q - penalty

    return search.best_amounts(scores, usual, step.spaces.amounts, limits.SEARCH_ROUNDS)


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
    kind = type(step.first)
    if not built_in(kind) or kind.__name__ not in _KINDS:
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
