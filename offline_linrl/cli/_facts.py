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
    return {
        "episodes": dataset.n_episodes,
        "steps": dataset.n_steps,
        "horizon": dataset.horizon,
        **mean_outcome(dataset),
        **({"players": dataset.players, "maximizer": dataset.maximizer} if dataset.players else {}),
    }


def dataset_facts(dataset: ol.Dataset) -> dict[str, Any]:
    terminated, masks, probabilities = 0, False, True
    for chunk in dataset._chunks():
        terminated += int(chunk.terminated.sum())
        masks, probabilities = (masks or chunk.masks is not None, probabilities and chunk.probabilities is not None)

    cost, (low, high) = dataset._header.cost, dataset.reward_range

    def spread(values: Any) -> dict[str, Any]:
        return {"min": values.min().item(), "median": float(np.median(values)), "max": values.max().item()}

    return {
        **outline(dataset),
        **({"costs": spread(0.0 - dataset.returns)} if cost else {"returns": spread(dataset.returns)}),
        "lengths": spread(dataset.lengths),
        "endings": {"terminated": terminated, "truncated": dataset.n_episodes - terminated},
        **({"cost_range": (0.0 - high, 0.0 - low)} if cost else {"reward_range": (low, high)}),
        "observation_space": " ".join(str(dataset.observation_space).split()),
        "action_space": str(dataset.action_space),
        "features": None if dataset.features is None else repr(dataset.features),
        "action_masks": masks,
        "behavior_probabilities": probabilities,
        **{key: value for key, value in dataset.metadata.items() if key != "env_remakeable"},
    }


def mean_outcome(dataset: ol.Dataset, discount: float = 1.0) -> dict[str, float]:
    """In the user's own sign. Transitions have no returns, so theirs is for one step."""
    header, returns = dataset._header, dataset._gather(lambda chunk: chunk.returns(discount))
    mean = float(
        dataset.returns.sum() / dataset.n_steps if header.transitions else np.average(returns, weights=dataset.weights)
    )
    if header.cost:
        return {"mean_cost_a_step" if header.transitions else "mean_cost": 0.0 - mean}
    return {"mean_reward" if header.transitions else "mean_return": mean}


def is_agent(file: Path) -> bool:
    if not (file.is_file() and h5py.is_hdf5(file)):
        return False
    with hdf5.reading(file) as reader:
        return reader.kind() == "agent"
