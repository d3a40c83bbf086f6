"""A column of costs beside the reward, or of revenue beside the cost, that was given no part."""

import shlex

from offline_linrl.data._tables.notes import Notes
from offline_linrl.data._tables.roles.columns import Columns, with_next_values
from offline_linrl.data._tables.roles.names import NAMES, REVENUE, among
from offline_linrl.data._tables.table import Table


def netting(reward: str, cost: str) -> str:
    """How to ask for the one less the other."""
    return f"give reward={reward!r} with cost={cost!r} (--reward {shlex.quote(reward)} --cost {shlex.quote(cost)})"


def without_counterpart(table: Table, columns: Columns, notes: Notes) -> Columns:
    """The columns without a cost beside the reward, or a revenue beside the cost, unless it is a named observation.

    If the outcome was only guessed, nobody has said which of the two counts. Then no verdict is Better. A profit is net
    of its costs already.
    """
    if {"reward", "cost"} <= set(columns.parts):
        return columns
    has_reward = columns.outcome_part == "reward"
    usual = NAMES["cost"] if has_reward else f"{NAMES['reward']} {REVENUE}"
    states = with_next_values(table, columns.unconfirmed)
    other = next((name for name in columns.unconfirmed if among(name, usual) and name not in states), None)
    if other is None:
        return columns
    outcome, part = columns.outcome, columns.outcome_part
    reward, cost = (outcome, other) if has_reward else (other, outcome)
    is_open = part in columns.guessed and not among(outcome, "profit")
    message = (
        f"The log has both {reward!r} and {cost!r}, but only {outcome!r} counts. To maximise the first less the "
        f"second, {netting(reward, cost)}. If {other!r} was known before the decision, name it among the observations."
    )
    if is_open:
        message += f" If {outcome!r} alone should count, name it with {part}=. Until then no verdict is Better."
    notes.alarm(message)
    return columns.without_observations([other])._replace(uncounted=other if is_open else None)
