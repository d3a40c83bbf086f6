"""Learning the metrics of `Learned` features: fit the values on a bounded sample, weigh each input by the gradients,
and fit again."""

from dataclasses import dataclass
from typing import Any, cast

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.backups.backward import Backup, backward_pass
from offline_linrl._engine.backups.choice import ActionValues, Greedy, Stage
from offline_linrl._engine.backups.regression import Fit
from offline_linrl._engine.backups.shrinkage import Shrinkage
from offline_linrl._engine.behavior.amounts import coarse
from offline_linrl._engine.behavior.learning import learn_behavior
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.evaluating.fixed_policy import FittedQ
from offline_linrl._engine.landmarks.screening import first_metric, screen_values, with_screened
from offline_linrl._engine.representation.leaves import regressions_of, with_leaves
from offline_linrl._engine.representation.products import LearnedAmounts
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.sample import DatasetSample, bounded
from offline_linrl._util import Array
from offline_linrl.data._episodes import Episodes
from offline_linrl.features import Learned, Leaves, RandomFourier
from offline_linrl.features._kernel import Metric, principal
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


def with_learned_metric(
    problem: Problem, pooled: bool = False, most: int | None = None, sharp: bool = False
) -> Problem:
    """The problem under `Learned` features that are fitted to its rewards. Other features stay as they are.

    With `sharp`, leaves join the kernels or take their place, as far as held-out episodes favour them.
    """
    features: Any = problem.features
    if not features._learns_metric:
        return problem
    if problem.spaces.amounts:
        return with_learned_amounts(problem, learn_behavior(problem.dataset), pooled)
    sample = problem.on(bounded(problem.dataset, tuning.METRIC_ROWS), local=True)
    episodes, n_actions = sample.dataset._whole(), problem.spaces.n_actions
    inputs = features._inputs(episodes.states[episodes.origins()])
    if not inputs.shape[1]:
        return problem
    scores = screen_values(inputs, episodes.actions, _near_returns(episodes))
    metrics = [first_metric(own) for own in scores]
    size = tuning.METRIC_FEATURES * (2 if episodes.n_steps <= tuning.METRIC_FEW_ROWS else 1)
    inputs = inputs[:: len(inputs) // tuning.GRADIENT_ROWS + 1]
    pooled, ridges = pooled or problem.horizon > tuning.METRIC_STEPS, np.zeros(2)
    for number in range(tuning.METRIC_ROUNDS):
        features = features._with_metrics(*metrics, min(size, 2 * (most or size)), ridges)
        stages, ridges = _rough_fit(sample.under(features), pooled)
        split = features._split
        some = np.unique(np.linspace(0, len(stages) - 1, tuning.METRIC_STEPS).astype(int))
        weights = np.array([stages[step].action_values.weights.reshape(n_actions, -1) for step in some])
        advantages = weights[..., 1:split] - weights[..., 1:split].mean(axis=1, keepdims=True)
        for part, functions in enumerate((np.concatenate(advantages), weights[:, 0, split:])):
            gradients = features._kernels[part].gradients(inputs, principal(functions))
            metrics[part] = Metric.from_gradients(gradients, mix=number > 0) or metrics[part]
            if number < tuning.METRIC_ROUNDS - 1:
                metrics[part] = with_screened(metrics[part], scores[part])
    if problem.horizon > tuning.METRIC_LOOK_AHEAD:  # What decides an action now shapes the values beyond that look.
        advantage, value = metrics
        metrics[1] = advantage._replace(weights=np.maximum(advantage.weights, value.weights))
    work = problem.dataset.n_steps * problem.horizon * pooled  # A pooled pass reads every row at every step.
    if work > tuning.LONG_PASS_WORK and not features.n_features:
        most = most or tuning.LONG_PASS_FEATURES
    smooth = features._with_metrics(*metrics, most, ridges)
    if not (sharp or isinstance(features, Leaves)):
        return problem.under(smooth)
    regressions = list(regressions_of(sample.under(features), stages, pooled))
    rough = features._with_metrics(*metrics, size, ridges)
    return problem.under(with_leaves(smooth, rough, regressions, problem.horizon))


def _rough_fit(problem: Problem, pooled: bool) -> tuple[list[Stage], Array]:
    """A short backward pass with no penalty, and its usual ridges."""
    features = cast(Learned, problem.features)
    ridge = Shrinkage(split=features._split)
    choice = None if problem.spaces.game else _Soft(problem.softness)
    horizon = min(problem.horizon, tuning.METRIC_LOOK_AHEAD) if pooled else None
    stages = backward_pass(problem.rows(pooled), ridge=ridge, penalty=_unpenalised, choice=choice, horizon=horizon)
    return stages, ridge.usual_ridges


def with_learned_amounts(problem: Problem, logged: Behavior, pooled: bool, sharp: bool = False) -> Problem:
    """The problem under features whose metrics are learned on its `coarse` view."""
    view = with_learned_metric(coarse(problem, logged), pooled, tuning.AMOUNT_FEATURES, sharp)
    states = cast(Learned, view.features)
    return problem.under(
        LearnedAmounts.over(states, problem.spaces, logged, DatasetSample(view.dataset).states()[::20])
    )


@dataclass(frozen=True)
class _Soft(Greedy):
    """Greedy values are flat wherever the best action is safe, and hide the inputs that lead away from there."""

    softness: float

    def values(self, action_values: ActionValues, states: States) -> Array:
        q = action_values.q(states)
        mean = q.mean(axis=-1) if states.masks is None else np.vecdot(q, states.masks) / states.masks.sum(axis=1)
        return np.asarray(self.softness * mean + (1 - self.softness) * best(q, states.masks))


def _unpenalised(backup: Backup, fit: Fit) -> ActionValues:
    return FittedQ(fit.weights, fit.gram.factor, -np.inf, np.inf, fit.centre, backup.index, fit.gram.factor)


def _near_returns(episodes: Episodes) -> Array:
    """Each row's return over the next few steps: long enough to see an outcome, short enough not to drown it."""
    returns, left = episodes.rewards.copy(), episodes.lengths[episodes.episode()] - episodes.steps()
    for lag in range(1, min(int(left.max()), tuning.METRIC_LOOK_AHEAD)):
        returns[:-lag] += tuning.SCREENING_DISCOUNT**lag * episodes.rewards[lag:] * (left[:-lag] > lag)
    return returns
