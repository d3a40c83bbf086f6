"""Weighted per-decision importance sampling, which needs no model of the values."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.behavior.distributions import Histograms
from offline_linrl._engine.behavior.learning import learn_behavior
from offline_linrl._engine.behavior.logged import fault_in_probabilities, has_probabilities
from offline_linrl._engine.evaluating.fixed_amounts import Windows
from offline_linrl._engine.evaluating.scores import Scores
from offline_linrl._engine.rows.sums import Objective
from offline_linrl._util import Array, InputError
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._replay import replayed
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


class _Weighted(NamedTuple):
    """Some episodes, at some steps."""

    steps: slice
    episodes: Array
    weights: Array
    rewards: Array


def _weighted(dataset: Dataset, rule: Rule) -> Iterator[_Weighted]:
    """An episode that has terminated keeps its weight and earns nothing; one that was truncated is lost from sight."""
    box, first, mean_weight = dataset._header.spaces.amounts, 0, dataset.weights.mean()
    behavior = learn_behavior(dataset) if box else None
    for chunk in dataset._chunks():
        decided, each, chances = replayed(rule, chunk), np.arange(chunk.n_steps), np.asarray(chunk.probabilities)
        if box and behavior:
            logged = cast(Histograms, behavior.at(chunk.states[chunk.origins()], 0))
            ratios = Windows(logged, decided, box).ratios(each, chunk.actions, chances)
        else:
            ratios = decided[each, chunk.actions] / chances
        weights, running = chunk.weights / mean_weight, np.arange(chunk.n_episodes)
        for step in range(int(chunk.lengths.max())):
            running = running[chunk.lengths[running] > step]
            rows = chunk.offsets[running] + step
            weights[running] *= ratios[rows]
            yield _Weighted(slice(step, step + 1), first + running, weights[running], chunk.rewards[rows])
            ended = running[(chunk.lengths[running] == step + 1) & chunk.terminated[running]]
            yield _Weighted(slice(step + 1, None), first + ended, weights[ended], np.zeros(len(ended)))
        first += chunk.n_episodes


def importance_sampling(dataset: Dataset, rule: Rule, objective: Objective) -> Scores:
    """Each step's rewards are averaged with the products of the ratios so far."""
    n, discounts = dataset.n_episodes, objective.discount ** np.arange(objective.horizon)
    totals, squares, earned = np.zeros((3, objective.horizon))
    for part in _weighted(dataset, rule):
        totals[part.steps] += part.weights.sum()
        squares[part.steps] += part.weights @ part.weights
        earned[part.steps] += part.weights @ part.rewards
    divisors = np.where(totals > 0, totals, np.inf)
    means, scales = earned / divisors, n * discounts / divisors
    scores = np.full(n, discounts @ means)
    sample_weights = dataset.weights / dataset.weights.mean()
    for steps, episodes, weights, rewards in _weighted(dataset, rule):
        ratios = weights / sample_weights[episodes]
        scores[episodes] += ratios * (rewards * scales[steps].sum() - scales[steps] @ means[steps])
    # The weights should average 1. What they lack belongs to paths that the log does not hold.
    too_few = totals**2 < min(tuning.EFFECTIVE_EPISODES, n - 0.5) * squares
    missing = np.where(too_few, 1, np.maximum(1 - totals / n, 0))
    low, high = min(objective.reward_range[0], 0), max(objective.reward_range[1], 0)
    shifts = 0, (missing * discounts) @ np.minimum(low - means, 0), (missing * discounts) @ np.maximum(high - means, 0)
    return Scores(scores + np.array(shifts)[:, None], np.zeros(n), missing[:, None], np.ones((len(missing), 1)), [])
