"""Weighted per-decision importance sampling, and its doubly robust form."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.blocks import UNITS
from offline_linrl._engine.choice import Stage
from offline_linrl._engine.folds import split_episodes
from offline_linrl._engine.problem import Problem
from offline_linrl._util import Array, InputError
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.evaluation._offpolicy.evaluator import Bracket, Evaluator, bracket_of
from offline_linrl.features._states import States
from offline_linrl.policies._rules import Rule


class _Step(NamedTuple):
    """One step of some episodes. An episode that has terminated keeps its weight and earns nothing."""

    step: int
    units: Array
    weights: Array
    terms: Array  # The rewards, or with a model its temporal differences.
    first_values: Array  # The model's, at step 0.


def _states(chunk: Episodes, places: Array) -> tuple[States, Array]:
    return States.distinct(chunk.states[places], None if chunk.masks is None else chunk.masks[places])


def _walk(problem: Problem, dataset: Dataset, rule: Rule, model: list[Stage] | None) -> Iterator[_Step]:
    first = 0
    for chunk in dataset._chunks(problem.budget.chunk_bytes):
        if chunk.probabilities is None:
            raise InputError(
                "Importance sampling needs the probability of each logged action, but the dataset has none. Use "
                'method="fqe", which needs none, or log them (behavior_probabilities).'
            )
        units, weights = (first + np.arange(chunk.n_episodes)) % UNITS, np.ones(chunk.n_episodes)
        first += chunk.n_episodes
        for step in range(problem.horizon):
            weights = weights * ((chunk.lengths > step) | chunk.terminated)  # A truncated one is lost from sight.
            running, terms, values = (np.flatnonzero((chunk.lengths > step) & (weights > 0)), 0 * weights, 0 * weights)
            if len(running):
                rows = chunk.offsets[running] + step
                (states, position), actions = _states(chunk, rows + running), chunk.actions[rows]
                weights[running] *= rule.probabilities(states, step)[position, actions] / chunk.probabilities[rows]
                terms[running] = chunk.rewards[rows]
                if model is not None:
                    states = states.under(problem.features)
                    terms[running] -= model[step].action_values.q(states)[0, position, actions]
                    values[running] = model[0].values(states)[0, position] if step == 0 else 0
                    onward = running[(chunk.lengths[running] > step + 1) | ~chunk.terminated[running]]
                    if step + 1 < problem.horizon and len(onward):
                        states, position = _states(chunk, chunk.offsets[onward] + onward + step + 1)
                        terms[onward] += (
                            problem.discount * model[step + 1].values(states.under(problem.features))[0, position]
                        )
            yield _Step(step, units, weights, terms, values)


def _weighted_sum(
    problem: Problem, dataset: Dataset, rule: Rule, model: list[Stage] | None
) -> tuple[float, Array, Array, Array]:
    """The estimate and its influences; and by step, the weighted mean term and the share of weight that is missing."""
    n, sums, start = dataset.n_episodes, np.zeros((3, problem.horizon)), 0.0
    for own in _walk(problem, dataset, rule, model):
        sums[:, own.step] += own.weights.sum(), own.weights @ own.weights, own.weights @ own.terms
        start += own.first_values.sum() / n
    totals = np.maximum(sums[0], np.finfo(float).tiny)
    means, discounts = sums[2] / totals, problem.discount ** np.arange(problem.horizon)
    influences = np.zeros(min(UNITS, n))
    for own in _walk(problem, dataset, rule, model):
        terms = discounts[own.step] * own.weights / totals[own.step] * (own.terms - means[own.step])
        influences += np.bincount(own.units, terms + (own.step == 0) * (own.first_values - start) / n, len(influences))
    # The weights should average 1. What they lack belongs to paths that the log does not hold.
    missing = np.where(
        sums[0] ** 2 < min(tuning.EFFECTIVE_EPISODES, n - 0.5) * sums[1], 1, np.maximum(1 - sums[0] / n, 0)
    )
    return float(start + discounts @ means), influences, means, missing


def importance_sampling(problem: Problem, rule: Rule) -> Bracket:
    value, influences, means, missing = _weighted_sum(problem, problem.dataset, rule, None)
    at_stake = missing * problem.discount ** np.arange(problem.horizon)
    low, high = min(problem.reward_range[0], 0), max(problem.reward_range[1], 0)
    values = value + np.array([0, at_stake @ np.minimum(low - means, 0), at_stake @ np.maximum(high - means, 0)])
    return Bracket(values, np.tile(influences, (3, 1)), float(missing.mean()))


def doubly_robust(evaluator: Evaluator, rule: Rule) -> Bracket:
    """Each half of the episodes corrects the fitted Q values of the other half.

    Where the weights give out, the estimate rests on the model alone, and takes on its uncertainty.
    """
    problem, dataset = evaluator.problem, evaluator.problem.dataset
    first = split_episodes(dataset.n_episodes, 2, None) == 0
    halves, brackets = [dataset._subset(own) for own in (first, ~first)], []
    for train, test in (halves, halves[::-1]):
        model = evaluator.evaluate(
            rule, rows=problem.rows(evaluator.pooled, train, units=True, behavior=evaluator.behavior)
        )
        value, influences, _, missing = _weighted_sum(problem, test, rule, model.stages)
        fitted, reliance = bracket_of(model), missing.max()
        both = np.hstack([np.tile(influences, (3, 1)), reliance * fitted.influences])
        brackets.append(Bracket(value + fitted.values - fitted.values[0], both, fitted.outside))
    one, two = brackets
    return Bracket(
        (one.values + two.values) / 2, np.hstack([one.influences, two.influences]) / 2, (one.outside + two.outside) / 2
    )
