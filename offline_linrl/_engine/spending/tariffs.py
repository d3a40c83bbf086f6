"""What each action uses up in a state: as the user says, or by a regression of a column of the log."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from offline_linrl._engine import limits
from offline_linrl._engine.backups.backward import Bellman
from offline_linrl._engine.backups.regression import Ridge, regress
from offline_linrl._engine.backups.shrinkage import Shrinkage
from offline_linrl._engine.representation.metric import with_learned_features, with_learned_metric
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.structure.pooling import can_pool
from offline_linrl._runtime.cache import Identified, cached
from offline_linrl._spaces import Spaces
from offline_linrl._util import Array, InputError, checks
from offline_linrl._util.arrays import prefixed, within
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.features import FeatureMap, _catalog
from offline_linrl.features._states import States
from offline_linrl.solvers._rounding import ROUNDING

Spend: TypeAlias = Mapping[Any, float] | str  # What some actions use up, or the name of a column.


def checked_spend(name: str, value: Any) -> Spend | None:
    if value is None or isinstance(value, str):
        return value
    if not hasattr(value, "items") or not len(value):
        raise InputError(
            f'{name} must give what actions use up, such as {{"mail": 1}}, or name a column, but is '
            f"{checks.show(value)}."
        )
    return {action: checks.real(f"The {name} of {checks.show(action)}", amount) for action, amount in value.items()}


def spends_by_action(spend: Mapping[Any, float], spaces: Spaces) -> Array:
    """The (A,) spends. An action that is not named uses up nothing."""
    amounts = np.zeros(spaces.n_actions)
    for action, amount in spend.items():
        try:
            amounts[spaces.action.named(action)] = amount
        except InputError:
            raise InputError(
                f"spend must name actions of the log, {checks.show(spaces.action.labels)}, but has "
                f"{checks.show(action)}. Correct it."
            ) from None
    return amounts


def spends_beyond(by_action: Array, chunk: Episodes) -> Array:
    """Each row's logged spend, less its action's."""
    return np.asarray(chunk.spends - by_action[chunk.actions])


class Variation(NamedTuple):
    """How a spend departs from its action's mean: φᵀw + centre, for all steps or for each."""

    features: FeatureMap
    weights: Array  # (1 or H, d)
    centres: Array  # (1 or H,)


@dataclass(frozen=True, eq=False)
class Tariff(Identified):
    """The (A,) mean spend of each action, the least and the most that it was, and how it varies."""

    means: Array
    least: Array
    most: Array
    variation: Variation | None = None

    @classmethod
    def fixed(cls, by_action: Array) -> "Tariff":
        return cls(by_action, by_action, by_action)

    @classmethod
    def fitted(cls, problem: Problem) -> "Tariff":
        """Regress the dataset's spends. Learned features are learned anew, since other columns may matter here."""
        tariff = _by_action(problem.dataset)
        if np.array_equal(tariff.least, tariff.most):
            return cls.fixed(tariff.most)
        span = float(np.max(tariff.most - tariff.least))
        residual = problem.paying(partial(spends_beyond, tariff.means), (-span, span), discount=0.0)
        residual = with_learned_features(residual)
        pooled = can_pool(residual)
        residual = with_learned_metric(residual, pooled, sharp=residual.generic)
        features: Any = residual.features
        rows = residual.rows(pooled)
        steps = [problem.horizon - 1] if pooled else range(problem.horizon)
        ridge = Shrinkage.for_features(features) if features._learns_metric else Ridge()
        fits = [regress(rows, step, Bellman(None, 0.0, 1), ridge) for step in steps]
        weights = np.concatenate([fit.weights for fit in fits])
        centres = np.concatenate([fit.centre for fit in fits])
        return replace(tariff, variation=Variation(features, weights, centres))

    @property
    def timed(self) -> bool:
        """Whether the spends depend on the step."""
        return self.variation is not None and len(self.variation.weights) > 1

    @property
    def range(self) -> tuple[float, float]:
        """The least and the most that one decision spends, widened to include 0."""
        return min(float(self.least.min()), 0.0), max(float(self.most.max()), 0.0)

    @property
    def scale(self) -> float:
        """The size of the largest spend, or 1 if nothing is ever spent."""
        return max(map(abs, self.range)) or 1.0

    def keeps(self, spend: float, budget: float) -> bool:
        """Whether a spend is within a budget, but for rounding."""
        return spend <= budget + ROUNDING * self.scale

    def prohibitive_price(self, stake: float) -> float:
        """A price at which the least saving that counts outweighs a `stake` of reward.

        That saving is the share that may stay unspent, of the smallest difference between two actions' spends.
        """
        gaps = np.diff(np.sort(self.means))
        smallest = gaps[gaps > ROUNDING * self.scale].min(initial=self.scale)
        return float(stake / (limits.UNSPENT * smallest))

    def at(self, states: States, step: int) -> Array:
        """The (n, A) expected spends."""
        if self.variation is None:
            return np.broadcast_to(self.means, (len(states), len(self.means)))
        return _varied(states, self, min(step, len(self.variation.weights) - 1))

    def packed(self, agent_features: FeatureMap) -> tuple[dict[str, Any] | None, dict[str, Array]]:
        """For an agent file: the record of the tariff's features, unless the agent has the same, and the arrays."""
        arrays = {"means": self.means, "least": self.least, "most": self.most}
        if self.variation is None:
            return None, arrays
        arrays |= {"weights": self.variation.weights, "centres": self.variation.centres}
        if self.variation.features._token == agent_features._token:
            return None, arrays
        record, feature_arrays = _catalog.pack(self.variation.features, learned=True)
        return record, arrays | prefixed("features", feature_arrays)

    @classmethod
    def restore(cls, record: dict[str, Any] | None, arrays: dict[str, Array], agent_features: FeatureMap) -> "Tariff":
        tariff = cls(arrays["means"], arrays["least"], arrays["most"])
        if "weights" not in arrays:
            return tariff
        feature_arrays = within("features", arrays)
        stored = _catalog.unpack(record, feature_arrays) if record else None
        features = stored._fit(agent_features._require_fitted(), feature_arrays) if stored else agent_features
        return replace(tariff, variation=Variation(features, arrays["weights"], arrays["centres"]))


@cached()
def _varied(states: States, tariff: Tariff, step: int) -> Array:
    assert tariff.variation is not None
    features, weights, centres = tariff.variation
    seen = (
        states if states.features and states.features._token == features._token else States(states.rows, None, features)
    )
    spends = tariff.means + seen.predict(weights[[step]])[0] + centres[step]
    return np.asarray(np.clip(spends, tariff.least, tariff.most))


def _by_action(dataset: Dataset) -> Tariff:
    """Each action's logged spends. One that was never logged is taken to use up the most that any did."""
    count = dataset._header.spaces.n_actions
    totals, rows = np.zeros(count), np.zeros(count)
    least, most = np.full(count, np.inf), np.full(count, -np.inf)
    for chunk in dataset._chunks():
        spends = np.asarray(chunk.spends)
        weights = chunk.weights[chunk.episode()]
        totals += np.bincount(chunk.actions, weights * spends, count)
        rows += np.bincount(chunk.actions, weights, count)
        np.minimum.at(least, chunk.actions, spends)
        np.maximum.at(most, chunk.actions, spends)
    means = totals / np.maximum(rows, 1e-300)
    means, least, most = np.where(rows > 0, [means, least, most], most.max())
    return Tariff(means, least, most)
