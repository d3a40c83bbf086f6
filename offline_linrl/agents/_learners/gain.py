"""Whether the exact learner's policy gains on the log by more than noise would."""

from typing import NamedTuple

import numpy as np

from offline_linrl._engine import limits, tuning
from offline_linrl._engine.backups.choice import Stage, settled_steps
from offline_linrl._engine.rows.problem import Problem
from offline_linrl._engine.rows.sample import bounded
from offline_linrl._util import Array
from offline_linrl.data._episodes import Episodes
from offline_linrl.data._replay import at_each_row
from offline_linrl.features._states import States


class _Predictions(NamedTuple):
    """What a pass says of each of N logged rows."""

    gains: Array  # Q of the policy's action, less its mean under the behavior policy.
    ratios: Array  # The importance ratio of the logged action.
    logged_q: Array  # Q of the logged action.
    state_values: Array
    noise: Array  # The residuals' standard deviation at the row's step.


def gain_in_errors(problem: Problem, stages: list[Stage]) -> float:
    """The fitted gain of a decision over the log's, in standard errors of a mean over all the rows.

    This is an effect size and no calibrated test: the gain is fitted on the same rows. Shrinkage takes it to about 0
    where no action matters, which is all that it has to show. `improve` gives the test.

    If earlier actions clearly do harm that the state does not show, that harm counts against it.
    """
    sample = bounded(problem.dataset, limits.SMALL_SAMPLE // 2)._whole()
    weights = sample.weights[sample.episode()]
    predictions = _predict(problem, stages, sample)

    gains = predictions.gains
    carryover = _carryover(problem, sample, predictions)
    is_harmful = weights @ carryover < -tuning.CLEAR * np.linalg.norm(weights * carryover)
    if is_harmful:
        gains = gains + np.average(carryover, weights=weights)

    effect_size = np.average(gains / (predictions.noise + 1e-300), weights=weights)
    return float(effect_size * np.sqrt(_effective_rows(problem, weights)))


def _predict(problem: Problem, stages: list[Stage], sample: Episodes) -> _Predictions:
    centres = np.array([stages[step].action_values.centre for step in sample.steps()])

    def at_step(states: States, rows: Array, step: int) -> Array:
        stage = stages[step]
        q = stage.action_values
        states = states.under(problem.features._for_sums())
        means = q.means(states)[0]
        propensities = q.counts(states).shares

        every_row = np.arange(len(rows))
        logged = sample.actions[rows]
        chosen = stage.choice.actions(q, states)
        floor = tuning.RAREST_ACTION  # As if there were one action: a lower floor would let a few rows decide.
        inverse_propensities = 1 / np.maximum(propensities[every_row, logged], floor)
        drift = centres[rows] - q.centre  # Settled steps are read together, and differ only by this.
        predictions = _Predictions(
            gains=means[every_row, chosen] - np.vecdot(means, propensities),
            ratios=np.where(chosen == logged, inverse_propensities, 0),
            logged_q=means[every_row, logged] + drift,
            state_values=stage.values(states)[0] + drift,
            noise=np.full(len(rows), q.noise),
        )
        return np.column_stack(predictions)

    return _Predictions(*at_each_row(sample, at_step, settled_steps(stages)).T)


def _carryover(problem: Problem, sample: Episodes, predictions: _Predictions) -> Array:
    """(previous ratio − 1)·ratio·residual: what the policy's previous action adds to a row, unseen by the state.

    Its mean is 0 if the state tells all.
    """
    steps = sample.steps()
    is_last = sample.last_rows()
    has_target = ~is_last | sample.at_ends(sample.terminated) | (steps == problem.horizon - 1)
    next_values = np.where(is_last, 0, np.roll(predictions.state_values, -1))
    residuals = np.where(has_target, sample.rewards + problem.discount * next_values - predictions.logged_q, 0)
    previous_ratios = np.where(steps > 0, np.roll(predictions.ratios, 1), 1)
    return np.asarray((previous_ratios - 1) * predictions.ratios * residuals)


def _effective_rows(problem: Problem, weights: Array) -> float:
    """How many equally weighted rows the whole log is worth."""
    rows = problem.dataset.n_steps
    worth = problem.row_worth(problem.dataset)
    return float(rows * weights.mean() / worth) if worth else rows
