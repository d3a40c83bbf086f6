"""A policy's value from logged episodes alone."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from offline_linrl._engine.blocks import UNITS
from offline_linrl._engine.problem import Problem
from offline_linrl._util import InputError, checks
from offline_linrl.agents import Player
from offline_linrl.data._formats.registry import Data, as_dataset
from offline_linrl.evaluation._estimate import Estimate, quantile
from offline_linrl.evaluation._offpolicy.evaluator import Bracket, Evaluator, bracket_of, warn_of_reuse
from offline_linrl.evaluation._offpolicy.importance import doubly_robust, importance_sampling
from offline_linrl.features import FeatureMap
from offline_linrl.policies._binding import bind
from offline_linrl.policies._players import MarginalRule

METHODS = ("fqe", "va-ope", "wpdis", "dr")


@dataclass(frozen=True)
class OffPolicyEstimate(Estimate):
    """An estimate from logged episodes.

    Attributes
    ----------
    outside : float
        The share of the policy's steps that lie outside the data. `lower` counts them at the lowest possible
        return and `upper` at the highest.
    guarantees : dict
        For a game: the least that the max player's strategy earns against any opponent, and the most that the
        min player's concedes. These are `lower` and `upper`, by the players' names.
    """

    method: str
    outside: float
    guarantees: dict[Any, float] = field(default_factory=dict)

    def __str__(self) -> str:
        outside = f"; {self.outside:.2%} of its steps are outside the data" if self.outside >= 5e-5 else ""
        return f"{super().__str__()[:-1]}{outside})"


def interval(
    bracket: Bracket, episodes: int, confidence: float, method: str, bounds: tuple[float, float] = (-np.inf, np.inf)
) -> OffPolicyEstimate:
    """The t interval around a bracket, from its worst case to its best."""
    units = min(episodes, UNITS)
    errors = np.linalg.norm(bracket.influences, axis=1) * np.sqrt(units / max(units - 1, 1))
    t = quantile((1 + confidence) / 2, units)
    # Rare outcomes skew the estimate. Johnson's (1978) correction is applied only where it widens the interval.
    skews = (2 * t**2 + 1) / 6 * (bracket.influences**3).sum(axis=1) / np.maximum(errors**2, np.finfo(float).tiny)
    lows = bracket.values - t * errors + np.minimum(skews, 0)
    highs = bracket.values + t * errors + np.maximum(skews, 0)
    ends = np.clip([lows[:2].min(), highs[::2].max()], *bounds)
    mean = float(np.clip(bracket.values[0], *bounds))
    return OffPolicyEstimate(
        mean, float(ends.min()), float(ends.max()), confidence, float(errors[0]), episodes, method, bracket.outside
    )


def policy_bracket(evaluator: Evaluator, policy: Any, method: str, side: int | None = None) -> Bracket:
    """One agent's value, or a game's in self-play; or what one side of a game gets against a best reply."""
    problem, weighted = evaluator.problem, method == "va-ope"
    if isinstance(policy, Player) and problem.spaces.game:
        policy, side = policy._agent, policy._side
    rule = bind(policy, problem.spaces)
    if side is not None:
        bracket = bracket_of(evaluator.evaluate(MarginalRule(rule, side), side, weighted))
    elif method in ("wpdis", "dr"):
        bracket = doubly_robust(evaluator, rule) if method == "dr" else importance_sampling(problem, rule)
    else:
        bracket = bracket_of(evaluator.evaluate(rule, weighted=weighted))
    # A sample with no failure shows no variance, so each end allows for one more episode like the most extreme.
    returns, value = evaluator.returns, bracket.values[0]
    room = np.array([0, min(returns.min() - value, 0), max(returns.max() - value, 0)])
    return bracket._replace(values=bracket.values + room / (len(returns) + 1))


def estimate_value(
    policy: Any,
    dataset: Data,
    *,
    confidence: float = 0.95,
    method: str = "fqe",
    features: FeatureMap | None = None,
    discount: float = 1.0,
    pool_steps: bool | str = "auto",
    memory_limit: int | str | None = None,
    client: Any = None,
) -> OffPolicyEstimate:
    """A policy's expected return over the dataset's horizon, with a two-sided interval, without an environment.

    The interval assumes that the observations hold all that drove the logged decisions and that the features
    fit, and it is asymptotic. Use episodes that the policy was not fitted on.

    Parameters
    ----------
    policy
        Any policy. For a game agent, `mean` is the value of self-play, and the interval runs from what the max
        player's strategy guarantees to what the min player's concedes. For one `agent.player(name)`, all three
        are about its value against a best reply.
    method
        "fqe" is fitted Q evaluation, and "va-ope" its variance-weighted form. "wpdis" (weighted per-decision
        importance sampling) and "dr" (doubly robust) need logged behavior probabilities, and one agent.
    features
        By default those given to the agent, else the dataset's, else the default for its spaces.
    pool_steps
        As for `AdaptivePEVI`.
    memory_limit, client
        As for `fit`. Importance weights are always computed in this process.
    """
    checks.real("confidence", confidence, 0, 1, strict=True)
    data = as_dataset(dataset)
    spaces = data._header.spaces
    checks.choice("For a game, method" if spaces.game else "method", method, METHODS[:2] if spaces.game else METHODS)
    if data.n_episodes < 2:
        raise InputError("An interval needs at least 2 episodes, but the dataset has 1. Collect more.")
    warn_of_reuse(policy, data)
    evaluator = Evaluator(data, policy, features, discount, pool_steps, memory_limit=memory_limit, client=client)
    estimate = summarise(evaluator.problem, policy_bracket(evaluator, policy, method), confidence, method)
    if not spaces.game or isinstance(policy, Player):
        return estimate
    maximizer, ends = spaces.players.maximizer, {}
    for side in (maximizer, 1 - maximizer):
        own = summarise(evaluator.problem, policy_bracket(evaluator, policy, method, side), confidence, method)
        ends[spaces.players.names[side]] = (
            min(own.lower, estimate.lower) if side == maximizer else max(own.upper, estimate.upper)
        )
    return replace(estimate, lower=min(ends.values()), upper=max(ends.values()), guarantees=ends)


def summarise(problem: Problem, bracket: Bracket, confidence: float, method: str) -> OffPolicyEstimate:
    return interval(bracket, problem.dataset.n_episodes, confidence, method, problem.bounds(0))
