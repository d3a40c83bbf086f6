"""A policy's value from logged episodes alone."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from offline_linrl._display.progress import stage
from offline_linrl._util import InputError, checks, warn
from offline_linrl.agents import Player, agents_in
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._formats.registry import Data, as_dataset
from offline_linrl.data._header import Header
from offline_linrl.data._views import as_seen_by, with_history_of
from offline_linrl.evaluation._offpolicy.estimator import Estimator
from offline_linrl.evaluation._offpolicy.hidden_information import withheld
from offline_linrl.evaluation._offpolicy.interval.bounds import OffPolicyEstimate, interval
from offline_linrl.evaluation._offpolicy.models.nuisance import Models
from offline_linrl.features import FeatureMap

METHODS = ("auto", "fqe", "va-ope", "wpdis", "dr")


def held_out(data: Data, policy: Any) -> Dataset:
    """A table is read as the log of the policy's agent was. Any other policy beside it needs whole pictures."""
    headers = [agent._fitted() for agent in agents_in(policy)]
    dataset = as_dataset(data, like=next(iter(headers), None))
    for header in headers:
        _warn_of_other_clock(header, dataset)
        dataset = (with_history_of if isinstance(policy, Mapping) else as_seen_by)(header.spaces, dataset)
    return dataset


def _warn_of_other_clock(agent: Header, dataset: Dataset) -> None:
    own, other = agent.spaces.present.reading, dataset._header.spaces.present.reading
    if not (own and other and own.layout.steps.first is not None and agent.horizon > 1):
        return
    if own.layout.counts_unlike(other.layout):
        warn(
            f"In the agent's log, every episode starts at {own.clock.column} {own.clock.first}, but not in this one. "
            "The estimate counts each episode's rows, while recommend and the exports go by that column. Renumber it."
        )


def log_warnings(dataset: Dataset) -> list[str]:
    """What was noticed in reading the log that could make an estimate wrong."""
    return [*dataset.metadata.get("log", {}).get("warnings", ()), *dataset.metadata.get("warnings", ())]


def pooling_of(agent: Any) -> Any:
    """`pool_steps` for a verdict on an agent. If it found that the steps differ, that stands."""
    return getattr(agent, "chosen_", {}).get("pool_steps", True) and "auto"


def _warn_of_reuse(policy: Any, dataset: Dataset) -> None:
    for agent in agents_in(policy):
        agent._fitted()
        if any(np.isin(part.ids, agent._seen).any() for part in dataset._parts):
            warn(
                "The agent was fitted on some of these episodes, so this estimate is too hopeful and its interval "
                "is not valid. Score it on episodes held out with dataset.split(...), or use ol.improve."
            )
            return


def prepared(
    policy: Any,
    data: Dataset,
    confidence: float,
    method: str,
    features: Any,
    discount: float,
    pool_steps: Any,
    return_range: Any,
    resources: dict[str, Any],
) -> Estimator:
    """Check the arguments of `estimate_value`, and make its estimator."""
    checks.real("confidence", confidence, 0, 1, strict=True)
    spaces = data._header.spaces
    checks.choice("For a game, method" if spaces.game else "method", method, METHODS[:3] if spaces.game else METHODS)
    if data.n_episodes < 2:
        raise InputError("An interval needs at least 2 episodes, but the dataset has 1. Collect more.")
    _warn_of_reuse(policy, data)
    # Features that the agent was given may share its blind spots, so "auto" does not take them over.
    source = None if method == "auto" and not spaces.game else policy
    models = Models.of(data, source, features, discount, pool_steps, **resources)
    return Estimator(models, method, return_range, given=features is not None)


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
    data, resources = held_out(dataset, policy), {"memory_limit": memory_limit, "client": client}
    estimator = prepared(policy, data, confidence, method, features, discount, pool_steps, return_range, resources)
    spaces = data._header.spaces
    if unknown := withheld([policy], data, confidence):
        return unknown
    estimate = interval(estimator.assess(policy).finding, confidence).estimate
    estimator.warn_of_notes()
    estimate, cost = replace(estimate, notes=(*log_warnings(data), *estimate.notes)), data._header.cost
    if not spaces.game or isinstance(policy, Player):
        return estimate._as_cost(cost)
    maximizer, ends = spaces.players.maximizer, {}
    for side in (maximizer, 1 - maximizer):
        own = interval(estimator.assess(policy, side).finding, confidence).estimate
        ends[spaces.players.names[side]] = (
            min(own.lower, estimate.lower) if side == maximizer else max(own.upper, estimate.upper)
        )
    guarantees = {name: 0.0 - end if cost else end for name, end in ends.items()}
    return replace(estimate, lower=min(ends.values()), upper=max(ends.values()), guarantees=guarantees)._as_cost(cost)
