"""Wide tables, with one row a case and one action column a stage, made long."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from offline_linrl._util import InputError
from offline_linrl._util.checks import show
from offline_linrl._util.text import unused_name
from offline_linrl.data._tables.roles.columns import Columns, assign
from offline_linrl.data._tables.roles.naming import several
from offline_linrl.data._tables.roles.request import Request
from offline_linrl.data._tables.table import Table

_SET_BY_STAGES = "step action second_action terminated truncated start observations next_observations allowed"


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
    actions, known_from, count = several(table, "stages", list(stages)), dict[str, int](), len(stages)
    for step, names in enumerate(stages.values()):
        for name in [*actions[step - 1 : step], *several(table, "stages", names or None)]:
            if name in actions[step:]:
                raise table.error(
                    f"action {name!r} cannot be known before {actions[step]!r}. Take it out of that stage."
                )
            known_from.setdefault(name, step)
    chances = several(table, "behavior_probability", request.behavior_probability)
    if chances and len(chances) != count:
        raise InputError(f"behavior_probability needs a column for each of {count} stages, but is {show(chances)}.")
    wide = replace(request, action=actions[-1], behavior_probability=None, observations=list(known_from), horizon=1)
    skipped = [*_SET_BY_STAGES.split(), "episode", "behavior_probability"]
    columns = assign(table, wide, skipped=skipped)

    def by_stage(names: list[str]) -> Any:
        return np.column_stack([table.frame[name].to_numpy(object) for name in names]).ravel()

    cases = np.repeat(np.arange(len(table.rows)), count)
    added = {"episode": ("case", cases), "step": ("stage", np.tile(np.arange(count), len(table.rows)))}
    added["action"] = " or ".join(actions), by_stage(actions)
    added |= {"behavior_probability": (" or ".join(chances), by_stage(chances))} if chances else {}
    parts = {part: unused_name(name, table.names) for part, (name, _) in added.items()}
    frame = table.frame.iloc[cases].reset_index(drop=True).assign(**{parts[part]: added[part][1] for part in parts})
    categorical = [
        *columns.categorical,
        *actions[:-1],
        *[parts["action"]] * bool(set(actions) & set(columns.categorical)),
    ]
    unused = [name for name in columns.unused if name not in chances]
    columns = columns._replace(parts=columns.parts | parts, categorical=categorical, unused=unused)
    later = {name: step for name, step in known_from.items() if step}
    return replace(table, frame=frame, rows=table.rows[cases]), columns._replace(
        stages=tuple(actions), known_from=later
    )
