"""The difference between two policies, on the same logged episodes."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from offline_linrl._display import progress
from offline_linrl._spaces import Spaces
from offline_linrl._util import InputError
from offline_linrl.agents import load_agent
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._formats.registry import Data
from offline_linrl.data._neighbours.pickles import refuse_pickle
from offline_linrl.data._replay import replayed
from offline_linrl.evaluation._estimate import OffPolicyEstimate
from offline_linrl.evaluation._offpolicy.estimating import published
from offline_linrl.evaluation._offpolicy.hidden_information import withheld
from offline_linrl.evaluation._offpolicy.inputs import check_held_out, estimator_for, read_held_out
from offline_linrl.evaluation._offpolicy.interval.point_estimate import PointEstimate
from offline_linrl.evaluation._offpolicy.pipeline import Target, evaluate_policy
from offline_linrl.evaluation._offpolicy.settings import Settings
from offline_linrl.features import FeatureMap
from offline_linrl.policies._binding import bind
from offline_linrl.policies._trees import WrittenTree

LOGGED = "logged"


@progress.stage("Comparing", 1.0, 2)
def compare(
    a: Any,
    b: Any,
    dataset: Data,
    *,
    confidence: float = 0.95,
    method: str = "auto",
    features: FeatureMap | None = None,
    discount: float = 1.0,
    return_range: tuple[float, float] | None = None,
    memory_limit: int | str | None = None,
    client: Any = None,
) -> OffPolicyEstimate:
    """The value of `a` minus that of `b`, with an interval that pairs them episode by episode.

    For a log of costs it is the cost of `a` minus that of `b`. Use episodes that neither was fitted on. The other
    arguments are those of `estimate_value`.

    Parameters
    ----------
    a, b
        An agent or its file; "logged"; a function of a row, which may also take `step`; a model with `predict`; a
        constant action; or a tree, as JSON values or a .json file.

    Examples
    --------
    >>> import offline_linrl as ol
    >>> def top_up(row):
    ...     return "order 5" if row["stock"] < 3 else "order 0"
    >>> ol.compare(top_up, "logged", "datasets/inventory.csv").lower > 0
    True
    """
    settings = Settings(
        confidence=confidence,
        method=method,
        discount=discount,
        return_range=return_range,
        memory_limit=memory_limit,
        client=client,
    )
    a, b = _loaded(a), _loaded(b)
    data = read_held_out(dataset, {"a": a, "b": b})
    spaces = data._header.spaces
    a, b = _as_policy(a, spaces), _as_policy(b, spaces)
    if a is None and b is None:
        raise InputError('compare needs a policy besides "logged", but both are that. Name one.')
    both = {"a": a, "b": b}
    check_held_out(data, both, settings)
    targets = [Target.of(policy, spaces) for policy in (a, b) if policy is not None]
    estimator = estimator_for(both, data, settings, features, pool_steps="auto")
    if unknown := withheld(data, confidence):
        return unknown

    evaluations = [evaluate_policy(estimator, target) for target in targets]
    if b is None:
        difference = evaluations[0].gain
    elif a is None:
        difference = evaluations[0].gain.negated()
    else:
        difference = _difference(*(evaluation.value for evaluation in evaluations))
        if a is b or (not difference.outside and _act_alike(a, b, data)):
            difference = _exactly_zero(difference)
    return published(difference, estimator)._as_cost(data._header.cost)


def _is_file(policy: Any, *endings: str) -> bool:
    return isinstance(policy, str | os.PathLike) and str(policy).lower().endswith(endings)


def _loaded(policy: Any) -> Any:
    return load_agent(policy) if _is_file(policy, ".h5", ".hdf5") else policy


def _as_policy(policy: Any, spaces: Spaces) -> Any:
    """Make a policy of a constant action, or of a tree as JSON values or its file. "logged" becomes None."""
    if isinstance(policy, str) and policy == LOGGED:
        return None
    if _is_file(policy, ".zip", ".pkl", ".pickle", ".joblib"):
        refuse_pickle(Path(policy))
    if _is_file(policy, ".json"):
        return WrittenTree.read(policy, spaces.clock)
    if isinstance(policy, Mapping) and not spaces.game:
        return WrittenTree(policy, spaces.clock)
    if isinstance(policy, str | int | float | list | tuple | np.generic | np.ndarray):
        return WrittenTree({"action": policy}, spaces.clock)
    return policy


def _difference(a: PointEstimate, b: PointEstimate) -> PointEstimate:
    """Neither value is known, so their difference can span the whole range in either direction."""
    low, high = a.possible
    return replace(a.minus(b), possible=(low - high, high - low), outside=max(a.outside, b.outside))


def _exactly_zero(difference: PointEstimate) -> PointEstimate:
    return replace(difference, scores=np.zeros_like(difference.scores), adjustments=(), alternative=None, failed=False)


def _act_alike(a: Any, b: Any, dataset: Dataset) -> bool:
    """Whether two policies act alike in every logged state."""
    rule_a, rule_b = bind(a, dataset._header.spaces), bind(b, dataset._header.spaces)
    return all(np.array_equal(replayed(rule_a, chunk), replayed(rule_b, chunk)) for chunk in dataset._chunks(2**18))
