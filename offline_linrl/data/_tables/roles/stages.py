"""Wide tables, with one row a case and one action column a stage, made long."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from offline_linrl._util import Array, InputError
from offline_linrl._util.checks import show
from offline_linrl._util.text import unused_name
from offline_linrl.data._tables.roles.columns import Columns, assign
from offline_linrl.data._tables.roles.naming import several
from offline_linrl.data._tables.roles.request import Request
from offline_linrl.data._tables.table import Table

_SET_BY_STAGES = "step action second_action terminated truncated start observations next_observations allowed"


def _known_from(table: Table, stages: Mapping[str, Any], actions: list[str]) -> dict[str, int]:
    """For each observation, the first step at which it is known. An action is known from the step after it."""
    known_from: dict[str, int] = {}
    for step, names in enumerate(stages.values()):
        for name in [*actions[step - 1 : step], *several(table, "stages", names or None)]:
            if name in actions[step:]:
                raise table.error(
                    f"action {name!r} cannot be known before {actions[step]!r}. Take it out of that stage."
                )
            known_from.setdefault(name, step)
    return known_from


def _by_stage(table: Table, names: list[str]) -> Array:
    """One column for each stage, as a single column with one row a decision."""
    return np.column_stack([table.frame[name].to_numpy(object) for name in names]).ravel()


def lengthen(table: Table, request: Request) -> tuple[Table, Columns]:
    """The table with one row a decision, and its columns."""
    stages = request.stages
    if not isinstance(stages, Mapping) or not stages:
        raise InputError(
            "stages must give each action column, in order, the columns first known before it, such as "
            f'{{"A1": ["age"], "A2": ["weight"]}} (--stages A1=age --stages A2=weight), but is {show(stages)}.'
        )
    clashing = [name for name, value in request.named(_SET_BY_STAGES).items() if value is not None]
    if clashing or request.horizon not in (None, len(stages)):
        raise InputError(f"stages= settles the {[*clashing, 'horizon'][0]}, but that was given too. Leave it out.")
    actions = several(table, "stages", list(stages))
    known_from = _known_from(table, stages, actions)
    count = len(stages)
    propensities = several(table, "behavior_probability", request.behavior_probability)
    if propensities and len(propensities) != count:
        raise InputError(
            f"behavior_probability needs a column for each of {count} stages, but is {show(propensities)}."
        )
    wide = replace(request, action=actions[-1], behavior_probability=None, observations=list(known_from), horizon=1)
    skipped = [*_SET_BY_STAGES.split(), "episode", "behavior_probability"]
    columns = assign(table, wide, skipped=skipped)

    cases = np.repeat(np.arange(len(table.rows)), count)
    added_names = {"episode": "case", "step": "stage", "action": " or ".join(actions)}
    added_cells = {
        "episode": cases,
        "step": np.tile(np.arange(count), len(table.rows)),
        "action": _by_stage(table, actions),
    }
    if propensities:
        added_names["behavior_probability"] = " or ".join(propensities)
        added_cells["behavior_probability"] = _by_stage(table, propensities)
    parts = {part: unused_name(name, table.names) for part, name in added_names.items()}
    frame = table.frame.iloc[cases].reset_index(drop=True).assign(**{parts[part]: added_cells[part] for part in parts})
    categorical = [*columns.categorical, *actions[:-1]]
    if set(actions) & set(columns.categorical):
        categorical.append(parts["action"])
    return replace(table, frame=frame, rows=table.rows[cases]), columns._replace(
        parts=columns.parts | parts,
        categorical=categorical,
        unused=[name for name in columns.unused if name not in propensities],
        stages=tuple(actions),
        known_from={name: step for name, step in known_from.items() if step},
    )
