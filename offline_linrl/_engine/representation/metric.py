"""Learning the metrics of `Learned` features: fit the values on a bounded sample, weigh each input by the gradients,
and fit again."""

import math
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from offline_linrl._engine import limits, tuning
from offline_linrl._engine.backups.backward import Backup, backward_pass
from offline_linrl._engine.backups.choice import ActionValues, Greedy, Stage
from offline_linrl._engine.backups.regression import Fit
from offline_linrl._engine.backups.shrinkage import Shrinkage
from offline_linrl._engine.behavior.amounts import coarse
from offline_linrl._engine.behavior.learning import learn_behavior
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.landmarks.screening import first_metric, near_returns, screen_values, with_screened
from offline_linrl._engine.representation.leaves import regressions_of, with_leaves
from offline_linrl._engine.representation.products import LearnedAmounts
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.sample import DatasetSample, bounded
from offline_linrl._runtime.memory import DEFAULT_LIMIT, Budget
from offline_linrl._util import Array
from offline_linrl.features import Learned, Leaves, RandomFourier
from offline_linrl.features._kernel import Metric, principal
from offline_linrl.features._learned import PARTS, ROUGH_SIZE, VALUE, Ridges
from offline_linrl.features._states import States
from offline_linrl.solvers._planning import best


def has_few_inputs(problem: Problem) -> bool:
    """Whether the generic Fourier features can still tell the states apart."""
    return (
        problem.generic
        and not problem.spaces.amounts
        and cast(RandomFourier, problem.features)._n_inputs <= tuning.FEW_INPUTS
    )


def with_learned_features(problem: Problem) -> Problem:
    """`Learned` features, with even metrics, in place of the generic default. Given ones stay."""
    if not problem.generic:
        return problem
    return problem.under(Learned()._fit(problem.spaces, DatasetSample(problem.dataset)))


def with_learned_metric(problem: Problem, pooled: bool = False, sharp: bool = False) -> Problem:
    """The problem under `Learned` features that are fitted to its rewards. Other features stay as they are.

    With `sharp`, leaves join the kernels or take their place, as far as held-out episodes favour them.
    """
    if not problem.features._learns_metric:
        return problem
    if problem.spaces.amounts:
        return with_learned_amounts(problem, learn_behavior(problem.dataset), pooled)
    most = _affordable_size(problem, pooled)
    return problem.under(_learn_features(problem, pooled, sharp, most, prune=True))


def with_learned_amounts(problem: Problem, logged: Behavior, pooled: bool, sharp: bool = False) -> Problem:
    """The problem under features whose metrics are learned on its `coarse` view.

    Coarse actions leave more noise than the amounts will, so that view cannot tell which features are too faint.
    """
    view = coarse(problem, logged)
    of_states = _learn_features(view, pooled, sharp, most=None, prune=False)
    probes = _probes(DatasetSample(view.dataset).states())
    return problem.under(LearnedAmounts.over(of_states, problem.spaces, logged, probes))


def _probes(rows: Array) -> Array:
    """A few of the rows, evenly spaced."""
    return rows[:: len(rows) // limits.PROBES + 1]


def _affordable_size(problem: Problem, pooled: bool) -> int | None:
    """The most features in each set, if the pass is long. A pooled one holds them all, and reads them at every step."""
    n_rows = problem.dataset.n_steps
    is_long = n_rows * (problem.horizon if pooled else 1) > limits.LONG_PASS
    if not is_long or cast(Learned, problem.features).n_features:
        return None
    bytes_per_feature = n_rows * len(PARTS) * np.dtype(np.float32).itemsize
    within_memory = Budget(DEFAULT_LIMIT).features.size // bytes_per_feature
    return min(limits.LONG_PASS_FEATURES, max(within_memory, ROUGH_SIZE))


def _learn_features(problem: Problem, pooled: bool, sharp: bool, most: int | None, prune: bool) -> Learned:
    """With at `most` so many in each set. With `prune`, less those that the ridges would shrink away."""
    features = cast(Learned, problem.features)
    if not len(features._inputs.columns):
        return features
    sample = problem.on(bounded(problem.dataset, limits.SAMPLE_ROWS), local=True)
    pools_sample = pooled or problem.horizon > limits.FEW_TARGETS
    metrics, last_fit = _learn_metrics(sample, pools_sample)

    pruned_for = sample.dataset.n_steps if prune else math.inf
    smooth = features._with_metrics(metrics, most, last_fit.ridges, pruned_for)
    if not (sharp or isinstance(features, Leaves)):
        return smooth
    regressions = list(regressions_of(sample.under(last_fit.features), last_fit.stages, pools_sample))
    rough = features._with_metrics(metrics, features._rough_size, last_fit.ridges, sample.dataset.n_steps)
    return with_leaves(smooth, rough, regressions, problem.horizon)


class _RoughFit(NamedTuple):
    """A short backward pass with no penalty, on few features."""

    features: Learned
    stages: list[Stage]

    @classmethod
    def of(cls, sample: Problem, features: Learned, pooled: bool) -> "_RoughFit":
        stages = backward_pass(
            sample.under(features).rows(pooled),
            ridge=Shrinkage.for_features(features),
            penalty=_unpenalised,
            choice=None if sample.spaces.game else _Soft(sample.softness),
            horizon=min(sample.horizon, tuning.LOOK_AHEAD) if pooled else None,
        )
        return cls(features, stages)

    @property
    def ridges(self) -> Ridges:
        """Their medians over the steps."""
        by_step = [stage.action_values.ridges for stage in self.stages]
        return Ridges(*np.percentile(by_step, 50, axis=0, method="lower"))

    def gradients(self, inputs: Array) -> list[Array]:
        """Those of the advantages and of the shared value, over a few steps, each as (functions·n, inputs)."""
        n_actions = self.features._gram_shape[0]
        split = self.features._split
        steps = np.unique(np.linspace(0, len(self.stages) - 1, limits.FEW_TARGETS).astype(int))
        weights = np.array([self.stages[step].action_values.weights.reshape(n_actions, -1) for step in steps])
        of_actions = weights[..., 1:split]  # (steps, A, features)
        advantages = np.concatenate(of_actions - of_actions.mean(axis=1, keepdims=True))
        shared_values = weights[:, 0, split:]
        parts = zip(self.features._kernels, (advantages, shared_values), strict=True)
        return [kernel.gradients(inputs, principal(functions)) for kernel, functions in parts]


def _learn_metrics(sample: Problem, pooled: bool) -> tuple[list[Metric], _RoughFit]:
    """For the advantages and for the shared value; and the last fit, whose gradients they come from."""
    features = cast(Learned, sample.features)
    episodes = sample.dataset._whole()
    inputs = features._inputs(episodes.states[episodes.origins()], np.float32)
    scores = screen_values(inputs, episodes.actions, near_returns(episodes))
    metrics = [first_metric(of_part) for of_part in scores]
    probes = _probes(inputs)

    ridges = None
    for round_number in range(tuning.METRIC_ROUNDS):
        is_first = round_number == 0
        if not is_first:
            metrics = list(map(with_screened, metrics, scores))
        rough = features._with_metrics(metrics, features._rough_size, ridges, episodes.n_steps)
        fit = _RoughFit.of(sample, rough, pooled)
        ridges = fit.ridges
        updates = (Metric.from_gradients(gradients, mix=not is_first) for gradients in fit.gradients(probes))
        metrics = [update or metric for update, metric in zip(updates, metrics, strict=True)]

    if sample.horizon > tuning.LOOK_AHEAD:  # What decides an action now shapes the values beyond the look-ahead.
        advantage, value = metrics
        metrics[VALUE] = advantage._replace(weights=np.maximum(advantage.weights, value.weights))
    return metrics, fit


@dataclass(frozen=True)
class _Soft(Greedy):
    """Greedy values are flat wherever the best action is safe, and hide the inputs that lead away from there."""

    softness: float

    def values(self, action_values: ActionValues, states: States) -> Array:
        q = action_values.q(states)
        mean = q.mean(axis=-1) if states.masks is None else np.vecdot(q, states.masks) / states.masks.sum(axis=1)
        return np.asarray(self.softness * mean + (1 - self.softness) * best(q, states.masks))


@dataclass(frozen=True, eq=False)
class _RoughQ(ActionValues):
    centre: Array
    ridges: Ridges

    def q(self, states: States) -> Array:
        return np.asarray(states.predict(self.weights) + self.centre[:, None, None])


def _unpenalised(backup: Backup, fit: Fit) -> _RoughQ:
    return _RoughQ(fit.weights, fit.gram.factor, low=-np.inf, high=np.inf, centre=fit.centre, ridges=fit.notes.ridges)
