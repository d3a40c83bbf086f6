"""What commands say of datasets and agents."""

from pathlib import Path
from typing import Any

import h5py
import numpy as np

import offline_linrl as ol
from offline_linrl.agents._base import Agent
from offline_linrl.data._storage import hdf5


def agent_facts(agent: Agent) -> dict[str, Any]:
    return {
        "agent": type(agent).__name__,
        "features": repr(agent.features_),
        "dimension": agent.features_.dimension,
        "horizon": agent.horizon_,
        "discount": agent.discount,
        **agent._pack()[0],
    }


def outline(dataset: ol.Dataset) -> dict[str, Any]:
    """The few facts that every command gives of a dataset that it writes."""
    return {
        "episodes": dataset.n_episodes,
        "steps": dataset.n_steps,
        "horizon": dataset.horizon,
        **mean_outcome(dataset),
        **({"players": dataset.players, "maximizer": dataset.maximizer} if dataset.players else {}),
    }


def _spread(values: Any) -> dict[str, Any]:
    return {"min": values.min().item(), "median": float(np.median(values)), "max": values.max().item()}


def dataset_facts(dataset: ol.Dataset) -> dict[str, Any]:
    """All that `inspect` says of a dataset, but for its coverage."""
    terminated = 0
    has_masks = False
    has_probabilities = True
    for chunk in dataset._chunks():
        terminated += int(chunk.terminated.sum())
        has_masks |= chunk.masks is not None
        has_probabilities &= chunk.probabilities is not None
    cost = dataset._header.cost
    low, high = dataset.reward_range
    return {
        **outline(dataset),
        **({"costs": _spread(0.0 - dataset.returns)} if cost else {"returns": _spread(dataset.returns)}),
        "lengths": _spread(dataset.lengths),
        "endings": {"terminated": terminated, "truncated": dataset.n_episodes - terminated},
        **({"cost_range": (0.0 - high, 0.0 - low)} if cost else {"reward_range": (low, high)}),
        "observation_space": " ".join(str(dataset.observation_space).split()),
        "action_space": str(dataset.action_space),
        "features": None if dataset.features is None else repr(dataset.features),
        "action_masks": has_masks,
        "behavior_probabilities": has_probabilities,
        **{key: value for key, value in dataset.metadata.items() if key != "env_remakeable"},
    }


def mean_outcome(dataset: ol.Dataset, discount: float = 1.0) -> dict[str, float]:
    """The mean return, or for a log of costs the mean cost. Transitions have no returns, so theirs is for one step."""
    header = dataset._header
    if header.transitions:
        mean = float(dataset.returns.sum() / dataset.n_steps)
        return {"mean_cost_a_step": 0.0 - mean} if header.cost else {"mean_reward": mean}
    returns = dataset._gather(lambda chunk: chunk.returns(discount))
    mean = float(np.average(returns, weights=dataset.weights))
    return {"mean_cost": 0.0 - mean} if header.cost else {"mean_return": mean}


def is_agent(file: Path) -> bool:
    if not (file.is_file() and h5py.is_hdf5(file)):
        return False
    with hdf5.reading(file) as reader:
        return reader.kind() == "agent"
