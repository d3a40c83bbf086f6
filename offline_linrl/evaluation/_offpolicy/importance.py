"""Weighted per-decision importance sampling, and its doubly robust form."""

from collections.abc import Iterator

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.choice import Stage
from offline_linrl._engine.folds import folds_of, units_of
from offline_linrl._engine.problem import Problem
from offline_linrl._engine.propensities import fault_in_probabilities, has_probabilities
from offline_linrl._engine.sequential import scored
from offline_linrl._util import Array, InputError
from offline_linrl.data._dataset import Dataset
from offline_linrl.evaluation._offpolicy.evaluator import Bracket, Evaluator, bracket_of, combined
from offline_linrl.policies._rules import Rule


def check_probabilities(dataset: Dataset) -> None:
    if dataset._header.transitions:
        raise InputError('Importance sampling needs whole episodes, but these are transitions. Use method="auto".')
    if not has_probabilities(dataset):
        raise InputError(
            "Importance sampling needs the probability of each logged action, but the dataset has none. Use "
            'method="auto", which needs none, or log them (behavior_probabilities).'
        )
    if fault := fault_in_probabilities(dataset):
        raise InputError(f'{fault} Correct it, or use method="auto".')


def _weighted(
    problem: Problem, rule: Rule, model: list[Stage] | None
) -> Iterator[tuple[slice, Array, Array, Array, Array]]:
    """For some episodes: the steps concerned, and the units, weights, terms and first values at each of those.

    An episode that has terminated keeps its weight and earns nothing; one that was truncated is lost from sight.
    """
    units = units_of(problem.dataset)
    for own in scored(
        problem, lambda states, step: rule.probabilities(states, step)[None], model, lambda chunk: chunk.probabilities
    ):
        chunk, weights = own.chunk, np.ones(own.chunk.n_episodes)
        for step, running, rows in own.by_step(problem.horizon):
            weights[running] *= own.ratios[0, rows]
            first_values = own.values[0, running] * (step == 0)
            yield slice(step, step + 1), units[own.first + running], weights[running], own.terms[0, rows], first_values
            ended = running[(chunk.lengths[running] == step + 1) & chunk.terminated[running]]
            yield (
                slice(step + 1, None),
                units[own.first + ended],
                weights[ended],
                np.zeros(len(ended)),
                np.zeros(len(ended)),
            )


def _weighted_sum(problem: Problem, rule: Rule, model: list[Stage] | None) -> tuple[float, Array, Array, Array]:
    """The estimate and its influences; and by step, the weighted mean term and the share of weight that is missing."""
    n, sums, start = problem.dataset.n_episodes, np.zeros((3, problem.horizon)), 0.0
    for steps, _, weights, terms, first_values in _weighted(problem, rule, model):
        sums[:, steps] += np.array([weights.sum(), weights @ weights, weights @ terms])[:, None]
        start += first_values.sum() / n
    totals = np.where(sums[0] > 0, sums[0], np.inf)
    means, discounts = sums[2] / totals, problem.discount ** np.arange(problem.horizon)
    influences, scales = np.zeros(units_of(problem.dataset).max() + 1), discounts / totals
    for steps, units, weights, terms, first_values in _weighted(problem, rule, model):
        own = weights * (terms * scales[steps].sum() - scales[steps] @ means[steps])
        influences += np.bincount(units, own + (steps.start == 0) * (first_values - start) / n, len(influences))
    # The weights should average 1. What they lack belongs to paths that the log does not hold.
    missing = np.where(
        sums[0] ** 2 < min(tuning.EFFECTIVE_EPISODES, n - 0.5) * sums[1], 1, np.maximum(1 - sums[0] / n, 0)
    )
    return float(start + discounts @ means), influences, means, missing


def importance_sampling(problem: Problem, rule: Rule) -> Bracket:
    value, influences, means, missing = _weighted_sum(problem, rule, None)
    at_stake = missing * problem.discount ** np.arange(problem.horizon)
    low, high = min(problem.reward_range[0], 0), max(problem.reward_range[1], 0)
    values = value + np.array([0, at_stake @ np.minimum(low - means, 0), at_stake @ np.maximum(high - means, 0)])
    return Bracket(values, np.tile(influences, (3, 1)), float(missing.mean()))


def doubly_robust(evaluator: Evaluator, rule: Rule) -> Bracket:
    """Each half of the episodes corrects the fitted Q values of the other half.

    Where the weights give out, the estimate rests on the model alone, and takes on its uncertainty.
    """
    halves, brackets = folds_of(evaluator.problem.dataset, 2, None), []
    for train, test in (halves, halves[::-1]):
        own = evaluator.on(train)
        model = own.evaluate(rule)
        value, influences, _, missing = _weighted_sum(own.fitted.on(test), rule, model.stages)
        fitted, reliance = bracket_of(model.occupancy), missing.max()
        both = np.hstack([np.tile(influences, (3, 1)), reliance * fitted.influences])
        brackets.append(Bracket(value + fitted.values - fitted.values[0], both, fitted.outside))
    return combined(brackets, np.full(2, 0.5))
