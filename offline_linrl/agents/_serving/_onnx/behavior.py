"""Models of the behavior policy and their distributions, as graphs. Each follows its namesake in `_engine.behavior`."""

from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.behavior.distributions import AT_MIDDLES, BIN_WIDTH, BINS
from offline_linrl._engine.behavior.models import LocationScale, Softmax
from offline_linrl.agents._serving._onnx.features import predict_on_landmarks
from offline_linrl.agents._serving._onnx.graph import Value


def softmax(logits: Value, allowed: Value) -> Value:
    return allowed.choose(logits, -np.inf).op("Softmax")


def shares_of(values: Value) -> Value:
    return values / values.reduce("Sum")


def _tilt(shares: Value, exponents: Value, least_share: Value) -> Value:
    exponents = (shares >= shares.reduce("Max").op("Min", least_share)).choose(exponents, -np.inf)
    return shares_of(shares * (exponents - exponents.reduce("Max")).op("Exp"))


class Categorical(NamedTuple):
    probabilities: Value
    count: int  # type: ignore[assignment]

    def tilted(self, coefficients: Value, least_share: Value) -> "Categorical":
        sizes = self.probabilities.op("Sqrt") / (self.probabilities + tuning.RARE_SHARE / self.count)
        return self._replace(probabilities=_tilt(self.probabilities, coefficients * sizes, least_share + 1e-300))

    def mode(self) -> Value:
        return self.probabilities.argmax()


class Histograms(NamedTuple):
    centre: Value
    scale: Value
    shares: Value
    model: LocationScale

    def offsets(self, amounts: Value) -> Value:
        """How far (n, G, k) amounts lie from the behavior policy's centre, in units of its scale."""
        return (amounts - self.centre.with_axis(1)) / self.scale.with_axis(1) @ self.model.mixing

    def tilted(self, coefficients: Value, least_share: Value) -> "Histograms":
        exponents = coefficients.shaped(0, len(self.model.mixing), 2) @ AT_MIDDLES
        least = least_share.op("Max", tuning.SUPPORTED_SHARE).with_axis(1)
        return self._replace(shares=_tilt(self.shares, exponents, least))

    def mode(self) -> Value:
        common = (self.shares >= tuning.RARE_SHARE * self.shares.reduce("Max")).choose(self.shares, 0.0)
        missing = 0.5 * common.reduce("Sum") - (common.op("CumSum", -1) - common)
        filled = (missing / (common + 1e-30)).clip(0.0, 1.0).reduce("Sum", False)
        return self.centre + self.scale * ((filled - BINS / 2) * BIN_WIDTH @ self.model.unmixing)


def distribution(model: Softmax | LocationScale, states: Value, step: Any, allowed: Value) -> Any:
    predicted = predict_on_landmarks(model.features, states, step, model.weights)
    if isinstance(model, Softmax):
        return Categorical(softmax(predicted, allowed), model.weights.shape[1])
    k = len(model.mixing)
    knots = model.knots
    centre, scale = predicted.take(np.arange(k), 1), predicted.take(np.arange(k, 2 * k), 1)
    within = centre.clip(knots[:, 0], knots[:, -1]).op("Transpose").with_axis(2)
    nearness = (1.0 - (within - knots[:, None]).op("Abs") / np.diff(knots)[:, None, :1]).op("Max", 0.0)
    shares = (nearness @ model.shares).op("Transpose", perm=[1, 0, 2])
    return Histograms(centre, scale.op("Max", model.least_scales), shares, model)
