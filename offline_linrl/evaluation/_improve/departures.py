"""Where a policy departs from the log."""

from typing import Any, NamedTuple

import numpy as np

from offline_linrl._util import Array
from offline_linrl._util.text import cell
from offline_linrl.data._dataset import Dataset
from offline_linrl.features._states import States
from offline_linrl.policies._binding import bind
from offline_linrl.policies._players import MarginalRule

_MAX_STATES = 10
_MAX_BYTES = 2**23


class Departures(NamedTuple):
    """In a game, the actions are the max player's."""

    actions: list[Any]
    counts: Array  # (A, A): decisions by logged action and by the policy's.
    states: list[dict[str, Any]]  # The recurring states in which the two differ most often.


def departures(policy: Any, dataset: Dataset) -> Departures:
    """Compare the policy with the first few megabytes of the dataset, decision by decision."""
    spaces, chunk = dataset._header.spaces, next(dataset._chunks(_MAX_BYTES))
    rule, side = bind(policy, spaces), spaces.players.maximizer
    rule = MarginalRule(rule, side) if spaces.game else rule
    n, labels = spaces.shape[side], spaces.actions[side].labels
    logged = spaces.joint.split(chunk.actions)[side]
    table, position = States.distinct(chunk.states, chunk.masks)
    counts, old, new = np.zeros((n, n)), np.zeros((len(table), n)), np.zeros((len(table), n))
    for step in range(chunk.lengths.max()):
        running = np.flatnonzero(chunk.lengths > step)
        running = running[logged[chunk.offsets[running] + step] >= 0]
        if not len(running):
            continue
        rows = chunk.offsets[running] + step
        own = position[rows + running]
        chosen = rule.probabilities(States(table.rows[own], None if table.masks is None else table.masks[own]), step)
        np.add.at(counts, logged[rows], chosen)
        np.add.at(new, own, chosen)
        np.add.at(old, (own, logged[rows]), 1)
    visits, usual, advised = old.sum(axis=1), old.argmax(axis=1), new.argmax(axis=1)
    differing = np.flatnonzero((usual != advised) & (visits >= 5))
    states = [
        {
            "State": ", ".join(
                f"{name} = {cell(value)}"
                for name, value in zip(spaces.codec.names, spaces.codec.cells(table.rows[i]), strict=True)
            ),
            "Decisions": int(visits[i]),
            "The log mostly took": f"{labels[usual[i]]} ({old[i, usual[i]] / visits[i]:.0%})",
            "The agent mostly takes": f"{labels[advised[i]]} ({new[i, advised[i]] / visits[i]:.0%})",
        }
        for i in differing[np.argsort(-visits[differing], kind="stable")[:_MAX_STATES]]
    ]
    return Departures(labels, counts, states)
