"""A policy's value from logged episodes alone."""

from dataclasses import replace
from typing import Any

from offline_linrl._display.progress import stage
from offline_linrl._util import warn
from offline_linrl.data._formats.registry import Data
from offline_linrl.evaluation._estimate import OffPolicyEstimate
from offline_linrl.evaluation._offpolicy.hidden_information import withheld
from offline_linrl.evaluation._offpolicy.inputs import check_held_out, estimator_for, log_warnings, read_held_out
from offline_linrl.evaluation._offpolicy.interval.bounds import confidence_interval
from offline_linrl.evaluation._offpolicy.interval.point_estimate import PointEstimate
from offline_linrl.evaluation._offpolicy.models.estimator import Estimator
from offline_linrl.evaluation._offpolicy.pipeline import Target, evaluate_policy
from offline_linrl.evaluation._offpolicy.settings import Settings
from offline_linrl.features import FeatureMap


@stage("Estimating", 1.0, 2)
def estimate_value(
    policy: Any,
    dataset: Data,
    *,
    confidence: float = 0.95,
    method: str = "auto",
    features: FeatureMap | None = None,
    discount: float = 1.0,
    pool_steps: bool | str = "auto",
    return_range: tuple[float, float] | None = None,
    memory_limit: int | str | None = None,
    client: Any = None,
) -> OffPolicyEstimate:
    """A policy's expected return over the dataset's horizon, with a two-sided interval, without an environment.

    The interval assumes that the observations hold all that drove the logged decisions, unless their
    probabilities were logged, and it is asymptotic. Use episodes that the policy was not fitted on. For a log
    of costs, the result is the expected total cost.

    Parameters
    ----------
    policy
        Any policy. For a game agent, `mean` is the value of self-play, and the interval runs from what the max
        player's strategy guarantees to what the min player's concedes. For one `agent.player(name)`, all three
        are about its value against a best reply. With hidden information, none of them is known.
    method
        "auto" is cross-fitted and doubly robust, or "fqe" where that is exact; the result says which.
        "fqe" is fitted Q evaluation, and "va-ope" its variance-weighted form. "wpdis" (weighted per-decision
        importance sampling) and "dr" (doubly robust, on these features) need logged probabilities, and one agent.
    features
        By default those given to the agent, else the dataset's, else the default for its spaces.
    pool_steps
        As for `AdaptivePEVI`.
    return_range
        The lowest and highest return that any policy can have in an episode.
    memory_limit, client
        As for `fit`. "wpdis" always runs in this process.

    Examples
    --------
    >>> import offline_linrl as ol
    >>> estimate = ol.estimate_value(lambda row: "order 3", "datasets/inventory.csv")
    >>> estimate.method, estimate.lower < estimate.mean < estimate.upper
    ('fqe', True)
    """
    settings = Settings(
        confidence=confidence,
        method=method,
        discount=discount,
        return_range=return_range,
        memory_limit=memory_limit,
        client=client,
    )
    data = read_held_out(dataset, policy)
    check_held_out(data, policy, settings)
    spaces = data._header.spaces
    target = Target.of(policy, spaces)
    estimator = estimator_for(policy, data, settings, features, pool_steps)
    if unknown := withheld(data, confidence):
        return unknown

    estimate = published(evaluate_policy(estimator, target).value, estimator)
    if spaces.game and target.side is None:
        estimate = _with_guarantees(estimate, estimator, target)
    return estimate._as_cost(data._header.cost)


def published(value: PointEstimate, estimator: Estimator) -> OffPolicyEstimate:
    """The value with its interval and all its notes. Any warnings about the logged probabilities are issued."""
    for warning in estimator.warnings:
        warn(warning)
    estimate = confidence_interval(value, estimator.settings.confidence).estimate
    return replace(estimate, notes=(*log_warnings(estimator.dataset), *estimate.notes))


def _with_guarantees(self_play: OffPolicyEstimate, estimator: Estimator, target: Target) -> OffPolicyEstimate:
    """Widen a game's interval, from what the maximiser's strategy guarantees to what the minimiser's concedes."""

    def against_best_reply(side: int) -> OffPolicyEstimate:
        value = evaluate_policy(estimator, Target(target.rule, side)).value
        return confidence_interval(value, self_play.confidence).estimate

    header = estimator.dataset._header
    players = header.spaces.players
    maximizer, minimizer = players.maximizer, 1 - players.maximizer
    lower = min(against_best_reply(maximizer).lower, self_play.lower)
    upper = max(against_best_reply(minimizer).upper, self_play.upper)
    guarantees = {players.names[maximizer]: lower, players.names[minimizer]: upper}
    if header.cost:
        guarantees = {name: 0.0 - end for name, end in guarantees.items()}
    return replace(self_play, lower=lower, upper=upper, guarantees=guarantees)
