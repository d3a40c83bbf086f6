"""The range of the returns: what the user declares, and what the log shows."""

from typing import Any, NamedTuple

import numpy as np

from offline_linrl._engine.rows.problem import Problem
from offline_linrl._util import Array, InputError
from offline_linrl._util.text import number
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._header import checked_range


class Ranges(NamedTuple):
    possible: tuple[float, float]  # Of a whole episode's return. No interval goes beyond it.
    plausible: tuple[float, float]  # Of the rest of an episode, once it has left the data.


def return_ranges(problem: Problem, dataset: Dataset, declared: Any, infer: bool) -> Ranges:
    """The ranges by the user's declaration, or with `infer` by the log, or else by the rewards and the horizon."""
    if declared is None:
        declared = dataset.metadata.get("return_range")
    if declared is not None:
        return _declared_ranges(problem, _Extremes.of(problem, dataset), declared, dataset._header.cost)
    if infer:
        return _inferred_ranges(problem, _Extremes.of(problem, dataset))
    return Ranges(problem.bounds(0), problem.bounds(0))


class _Extremes(NamedTuple):
    """For each chunk of a log, the least and the most of several sums of its rewards."""

    returns: list[float]  # Of whole episodes.
    to_come: list[float]  # From any row to the end of its episode.
    so_far: list[float]  # Before any row.
    early_rewards: list[float]  # Single rewards that do not end a whole episode.
    median_rewards: list[float]  # Not extremes: each chunk's median.

    @classmethod
    def of(cls, problem: Problem, dataset: Dataset) -> "_Extremes":
        extremes = cls([], [], [], [], [])
        for chunk in dataset._chunks():
            episode = chunk.episode()
            rewards = chunk.rewards * problem.discount ** chunk.steps()
            running = np.cumsum(rewards) - rewards
            so_far = running - running[chunk.offsets[:-1]][episode]
            returns = chunk.returns(problem.discount)
            is_whole = chunk.terminated
            if not problem.transitions:
                is_whole = is_whole | (chunk.lengths == problem.horizon)
                extremes.returns.extend(_least_and_most(returns[is_whole]))
            last_rows = chunk.offsets[1:] - 1
            extremes.to_come.extend(_least_and_most(returns[episode] - so_far))
            extremes.so_far.extend(_least_and_most(so_far))
            extremes.early_rewards.extend(_least_and_most(np.delete(chunk.rewards, last_rows[is_whole])))
            extremes.median_rewards.append(np.median(chunk.rewards))
        return extremes


def _least_and_most(values: Array) -> list[float]:
    return [values.min(), values.max()] if len(values) else []


def _declared_ranges(problem: Problem, seen: _Extremes, declared: Any, is_cost: bool) -> Ranges:
    """The declared range is in the user's sign, and must hold every logged return."""
    lowest, highest = checked_range(declared, "return_range")
    sign = -1 if is_cost else 1
    slack = 1e-9 * problem.scale * problem.horizon
    returns = [sign * total + 0.0 for total in seen.returns]
    if returns and (min(returns) < lowest - slack or max(returns) > highest + slack):
        raise InputError(
            f"return_range must hold every episode's return, but is ({lowest:g}, {highest:g}) and the log has "
            f"returns from {number(min(returns))} to {number(max(returns))}. Widen it."
        )
    lowest, highest = sorted((sign * lowest, sign * highest))
    low, high = problem.bounds(0)
    return Ranges(
        possible=(max(low, lowest), min(high, highest)),
        plausible=(lowest - max(seen.so_far), highest - min(seen.so_far)),
    )


def _inferred_ranges(problem: Problem, seen: _Extremes) -> Ranges:
    """Rewards of a sign that only ever come as an episode ends are taken to come once.

    What lies outside the data is charged like the worst (or best) rest of any logged episode, or like the median reward
    at every step if that is worse: a policy can get stuck where no episode did.
    """
    low, high = problem.bounds(0)
    least_reward, most_reward = problem.reward_range
    if least_reward < 0 <= min(seen.early_rewards, default=0):
        low = least_reward
    if most_reward > 0 >= max(seen.early_rewards, default=0):
        high = most_reward
    if problem.transitions:
        return Ranges((low, high), (low, high))
    stuck = float(np.median(seen.median_rewards) * np.sum(problem.discount ** np.arange(problem.horizon)))
    worst = min(*seen.to_come, stuck, 0) + min(least_reward, 0)
    best = max(*seen.to_come, stuck, 0) + max(most_reward, 0)
    return Ranges(possible=(low, high), plausible=(max(low, worst), min(high, best)))
