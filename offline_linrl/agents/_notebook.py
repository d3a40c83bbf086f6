"""What a notebook shows of a fitted agent, as rows for `html.facts`."""

from collections.abc import Mapping
from typing import Any

from offline_linrl._spaces import Spaces
from offline_linrl.agents._budgets.plan import SpendingPlan

_COLUMN_TITLES = {"advantage": "Columns that matter to the choice", "value": "Columns that matter to the value"}


def task_facts(spaces: Spaces, horizon: int) -> dict[str, Any]:
    facts: dict[str, Any] = {"Observations": spaces.unreduced.column_names}
    if spaces.game:
        for name, actions in zip(spaces.players.names, spaces.actions, strict=True):
            facts[f"Actions of {name}"] = list(actions.labels)
    else:
        facts["Actions"] = list(spaces.action.labels) or str(spaces.action_space)
    return facts | {"Horizon": horizon}


def choice_facts(chosen: Mapping[str, Any]) -> dict[str, Any]:
    """The main entries of an adaptive agent's `chosen_`. A game's caution stands with each pass."""
    facts = {
        "Learner": chosen.get("learner"),
        "Caution": chosen.get("lower", chosen).get("candidate"),
        "Steps pooled": chosen.get("pool_steps"),
    }
    return {title: fact for title, fact in facts.items() if fact is not None}


def column_facts(columns: Mapping[str, Mapping[str, float]]) -> dict[str, Any]:
    """Each column's share of the fit, from the `columns_` of learned features."""
    return {
        title: [f"{name} ({share:.0%})" for name, share in columns[part].items()]
        for part, title in _COLUMN_TITLES.items()
        if columns.get(part)
    }


def spending_facts(plan: SpendingPlan | None) -> dict[str, Any]:
    return {} if plan is None else {"Budget": plan.budget, "Expected spend": plan.spend}
