"""The difference between two policies, on the same logged episodes."""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from offline_linrl._display import progress
from offline_linrl._util import InputError
from offline_linrl.agents import load_agent
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._formats.registry import Data
from offline_linrl.data._neighbours.pickles import refuse_pickle
from offline_linrl.data._replay import replayed
from offline_linrl.evaluation._offpolicy.estimating import held_out, log_warnings, prepared
from offline_linrl.evaluation._offpolicy.hidden_information import withheld
from offline_linrl.evaluation._offpolicy.interval.bounds import Finding, OffPolicyEstimate, interval
from offline_linrl.features import FeatureMap
from offline_linrl.policies._binding import bind
from offline_linrl.policies._trees import WrittenTree

LOGGED = "logged"


def _is_file(policy: Any, *endings: str) -> bool:
    return isinstance(policy, str | os.PathLike) and str(policy).lower().endswith(endings)


def as_policy(policy: Any, dataset: Dataset) -> Any:
    """Also accept a constant action, or a tree as JSON values or the path of its file."""
    spaces = dataset._header.spaces
    clock = spaces.clock
    if _is_file(policy, ".zip", ".pkl", ".pickle", ".joblib"):
        refuse_pickle(Path(policy))
    if _is_file(policy, ".json"):
        return WrittenTree.read(policy, clock)
    if isinstance(policy, Mapping) and not spaces.game:
        return WrittenTree(policy, clock)
    if isinstance(policy, str | int | float | list | tuple | np.generic | np.ndarray):
        return WrittenTree({"action": policy}, clock)
    return policy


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
    a, b = (load_agent(own) if _is_file(own, ".h5", ".hdf5") else own for own in (a, b))
    data = held_out(dataset, {"a": a, "b": b})
    a, b = (None if isinstance(own, str) and own == LOGGED else as_policy(own, data) for own in (a, b))
    if a is None and b is None:
        raise InputError('compare needs a policy besides "logged", but both are that. Name one.')
    resources = {"memory_limit": memory_limit, "client": client}
    estimator = prepared(
        {"a": a, "b": b}, data, confidence, method, features, discount, "auto", return_range, resources
    )
    if unknown := withheld([own for own in (a, b) if own is not None], data, confidence):
        return unknown
    if b is None:
        difference = estimator.assess(a).gain
    elif a is None:
        difference = estimator.assess(b).gain.negated()
    else:
        difference = _difference(estimator.assess(a).finding, estimator.assess(b).finding)
        if a is b or (not difference.outside and _agree(a, b, data)):
            difference = replace(difference, scores=0 * difference.scores, allowances=(), rival=None, failed=False)
    estimator.warn_of_notes()
    estimate = interval(difference, confidence).estimate
    return replace(estimate, notes=(*log_warnings(data), *estimate.notes))._as_cost(data._header.cost)


def _difference(first: Finding, second: Finding) -> Finding:
    low, high = first.possible
    return replace(first.minus(second), possible=(low - high, high - low), outside=max(first.outside, second.outside))


def _agree(a: Any, b: Any, dataset: Dataset) -> bool:
    """Whether they act alike in every logged state."""
    first, second = (bind(own, dataset._header.spaces) for own in (a, b))
    return all(np.array_equal(replayed(first, chunk), replayed(second, chunk)) for chunk in dataset._chunks(2**18))
