"""The log and the policies that a user asks about: reading them, checking them, and making their estimator."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from offline_linrl._util import InputError, warn
from offline_linrl.agents import agents_in
from offline_linrl.data._dataset import Dataset
from offline_linrl.data._formats.registry import Data, as_dataset
from offline_linrl.data._header import Header
from offline_linrl.data._views import as_seen_by, with_history_of
from offline_linrl.evaluation._offpolicy.models.estimator import Estimator, make_estimator
from offline_linrl.evaluation._offpolicy.models.method import features_to_judge_on
from offline_linrl.evaluation._offpolicy.models.nuisance import NuisanceModels
from offline_linrl.evaluation._offpolicy.settings import Settings


def read_held_out(data: Data, policy: Any) -> Dataset:
    """The data as the policy sees it. A table is read as the log of the policy's agent was.

    A dict of policies shares one dataset, in which pictures stay whole, since each may reduce them in its own way.
    """
    headers = [agent._fitted() for agent in agents_in(policy)]
    dataset = as_dataset(data, like=next(iter(headers), None))
    in_view_of = with_history_of if isinstance(policy, Mapping) else as_seen_by
    for header in headers:
        _warn_of_other_clock(header, dataset)
        dataset = in_view_of(header.spaces, dataset)
    return dataset


def _warn_of_other_clock(agent: Header, dataset: Dataset) -> None:
    training = agent.spaces.present.reading
    held_out = dataset._header.spaces.present.reading
    if not (training and held_out and training.layout.steps.first is not None and agent.horizon > 1):
        return
    if training.layout.counts_unlike(held_out.layout):
        clock = training.clock
        warn(
            f"In the agent's log, every episode starts at {clock.column} {clock.first}, but not in this one. "
            "The estimate counts each episode's rows, while recommend and the exports go by that column. Renumber it."
        )


def log_warnings(dataset: Dataset) -> list[str]:
    """What was noticed in reading the log that could make an estimate wrong."""
    return [*dataset.metadata.get("log", {}).get("warnings", ()), *dataset.metadata.get("warnings", ())]


def check_held_out(dataset: Dataset, policy: Any, settings: Settings) -> None:
    """Refuse a dataset that can give no interval, and warn if the policy was fitted on it."""
    settings.check_method_suits(dataset)
    if dataset.n_episodes < 2:
        raise InputError("An interval needs at least 2 episodes, but the dataset has 1. Collect more.")
    if any(np.isin(part.ids, agent._seen).any() for agent in agents_in(policy) for part in dataset._parts):
        warn(
            "The agent was fitted on some of these episodes, so this estimate is too hopeful and its interval "
            "is not valid. Score it on episodes held out with dataset.split(...), or use ol.improve."
        )


def estimator_for(policy: Any, dataset: Dataset, settings: Settings, features: Any, pool_steps: Any) -> Estimator:
    """The estimator of `estimate_value` and `compare`, which have no episodes but those that they score."""
    chosen = features_to_judge_on(policy, dataset, settings.method, features)
    models = NuisanceModels.of(dataset, chosen, settings, pool_steps)
    return make_estimator(models, settings, user_chose_features=features is not None)
