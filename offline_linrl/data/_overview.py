"""What a dataset shows of itself at a prompt and in a notebook."""

from typing import Any

import numpy as np

from offline_linrl._spaces import Spaces
from offline_linrl._util import Array
from offline_linrl._util.text import cell
from offline_linrl._util.weighting import effective_sample_size
from offline_linrl.data._header import Header


def headline(header: Header, episodes: int, steps: int, is_weighted: bool) -> str:
    """A dataset's size, and whatever sets it apart from one agent's episodes with rewards."""
    phrases = [_counted(steps, "transition")]
    if not header.transitions:
        phrases = [_counted(episodes, "episode"), _counted(steps, "step")]
    phrases.append(f"horizon {header.horizon}")
    if header.spaces.game:
        phrases.append("a game of {!r} and {!r}".format(*header.spaces.players.names))
    if header.cost:
        phrases.append("costs")
    if is_weighted:
        phrases.append("weighted")
    return f"Dataset({', '.join(phrases)})"


def _counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def task_facts(header: Header) -> dict[str, Any]:
    """Where the data came from, and what is observed and decided. What is not known is left out."""
    spaces = header.spaces
    metadata = header.metadata
    facts = {
        "Source": metadata.get("log", {}).get("source") or metadata.get("env_id") or metadata.get("imported_from"),
        "Behavior policy": metadata.get("behavior_policy"),
        "Observations": spaces.present.column_names if spaces.reading else str(spaces.present.observation_space),
        "History": list(spaces.history_meanings) if spaces.history else None,
        **_action_facts(spaces),
        "Spend": header.spend,
    }
    return {name: fact for name, fact in facts.items() if fact is not None}


def _action_facts(spaces: Spaces) -> dict[str, Any]:
    if spaces.amounts:
        bounds = zip(spaces.amount_names, spaces.amounts.low.tolist(), spaces.amounts.high.tolist(), strict=True)
        return {"Actions": [f"{name} from {cell(low)} to {cell(high)}" for name, low, high in bounds]}
    labels = [list(map(str, actions.labels)) for actions in spaces.actions]
    if not spaces.game:
        return {"Actions": labels[0]}
    names = spaces.players.names
    order = "in turns" if spaces.turns else "at the same time"
    return {
        "Players": f"{names[0]} and {names[1]}, who move {order}",
        "Maximizer": names[spaces.players.maximizer],
        f"Actions of {names[0]}": labels[0],
        f"Actions of {names[1]}": labels[1],
    }


def sample_facts(weights: Array, groups: Array) -> dict[str, Any]:
    """How the episodes' sample weights and groups, if any, make them count for less than their number."""
    facts: dict[str, Any] = {}
    if (weights != 1).any():
        facts["Sample weights"] = f"from {cell(float(weights.min()))} to {cell(float(weights.max()))}"
        facts["Effective sample size"] = _counted(round(effective_sample_size(weights)), "episode")
    if len(groups):
        facts["Groups"] = len(np.unique(groups))
    return facts


def mean_outcome(header: Header, returns: Array, weights: Array, steps: int) -> dict[str, float]:
    """The logged mean under its name, in the user's own sign. That of transitions is for one step."""
    if header.transitions:
        mean = float(returns.sum() / steps)
        return {"Mean cost a step": 0.0 - mean} if header.cost else {"Mean reward a step": mean}
    mean = float(np.average(returns, weights=weights))
    kind = "Weighted mean" if (weights != 1).any() else "Mean"
    return {f"{kind} cost": 0.0 - mean} if header.cost else {f"{kind} return": mean}


def warnings_of(header: Header) -> list[str]:
    """The warnings that were given as a table, or another tool's data, was read."""
    return [*header.metadata.get("log", {}).get("warnings", ()), *header.metadata.get("warnings", ())]
