"""Weighted per-decision importance sampling, which needs no model of the values."""

from collections.abc import Iterator
from typing import NamedTuple, cast

import numpy as np

from offline_linrl._engine import tuning
from offline_linrl._engine.behavior.distributions import Histograms
from offline_linrl._engine.behavior.learning import learn_behavior
from offline_linrl._engine.behavior.models import Behavior
from offline_linrl._engine.evaluating.fixed_amounts import Windows
from offline_linrl._engine.evaluating.scores import Scores
from offline_linrl._engine.rows.sums import Objective
from offline_linrl._spaces import Amounts
from offline_linrl._util import Array
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._episodes import Episodes
from offline_linrl.data._replay import replayed
from offline_linrl.policies._rules import Rule


class _WeightedRewards(NamedTuple):
    """What some episodes earn at some steps, and their importance weights there."""

    steps: slice
    episodes: Array
    weights: Array
    rewards: Array


def _ratios(chunk: Episodes, rule: Rule, box: Amounts | None, behavior: Behavior | None) -> Array:
    """Each row's π/μ, by the logged probabilities. With amounts, the behavior model sets the width of the windows."""
    decided = replayed(rule, chunk)
    rows = np.arange(chunk.n_steps)
    probabilities = np.asarray(chunk.probabilities)
    if box and behavior:
        logged = cast(Histograms, behavior.at(chunk.states[chunk.origins()], 0))
        return Windows(logged, decided, box).ratios(rows, chunk.actions, probabilities)
    return np.asarray(decided[rows, chunk.actions] / probabilities)


def _weighted_rewards(dataset: Dataset, ratios_by_chunk: list[Array]) -> Iterator[_WeightedRewards]:
    """An episode that has terminated keeps its weight and earns nothing; one that was truncated is lost from sight."""
    mean_weight = dataset.weights.mean()
    first_episode = 0
    for chunk, ratios in zip(dataset._chunks(), ratios_by_chunk, strict=True):
        weights = chunk.weights / mean_weight
        running = np.arange(chunk.n_episodes)
        for step in range(int(chunk.lengths.max())):
            running = running[chunk.lengths[running] > step]
            rows = chunk.offsets[running] + step
            weights[running] *= ratios[rows]
            yield _WeightedRewards(
                slice(step, step + 1), first_episode + running, weights[running], chunk.rewards[rows]
            )
            ended = running[(chunk.lengths[running] == step + 1) & chunk.terminated[running]]
            yield _WeightedRewards(slice(step + 1, None), first_episode + ended, weights[ended], np.zeros(len(ended)))
        first_episode += chunk.n_episodes


def importance_sampling(dataset: Dataset, rule: Rule, objective: Objective) -> Scores:
    """Each step's rewards are averaged with the products of the ratios so far."""
    box = dataset._header.spaces.amounts
    behavior = learn_behavior(dataset) if box else None
    ratios_by_chunk = [_ratios(chunk, rule, box, behavior) for chunk in dataset._chunks()]

    n = dataset.n_episodes
    discounts = objective.discount ** np.arange(objective.horizon)
    totals, squares, earned = np.zeros((3, objective.horizon))
    for steps, _, weights, rewards in _weighted_rewards(dataset, ratios_by_chunk):
        totals[steps] += weights.sum()
        squares[steps] += weights @ weights
        earned[steps] += weights @ rewards
    divisors = np.where(totals > 0, totals, np.inf)
    means = earned / divisors

    # An episode's score is the estimate, plus its influence on each step's weighted mean.
    scores = np.full(n, discounts @ means)
    scales = n * discounts / divisors
    sample_weights = dataset.weights / dataset.weights.mean()
    for steps, episodes, weights, rewards in _weighted_rewards(dataset, ratios_by_chunk):
        ratios = weights / sample_weights[episodes]
        scores[episodes] += ratios * (rewards * scales[steps].sum() - scales[steps] @ means[steps])

    # The weights should average 1. What they lack belongs to paths that the log does not hold.
    too_few = totals**2 < min(tuning.FEW_SAMPLES, n - 0.5) * squares
    missing = np.where(too_few, 1, np.maximum(1 - totals / n, 0))
    least_reward, most_reward = objective.reward_range
    worst = scores + (missing * discounts) @ np.minimum(min(least_reward, 0) - means, 0)
    best = scores + (missing * discounts) @ np.maximum(max(most_reward, 0) - means, 0)
    return Scores(
        values=np.array([scores, worst, best]),
        modelled=np.zeros(n),
        outside=missing[:, None],
        acting=np.ones((len(missing), 1)),
        decisions=[],
    )
