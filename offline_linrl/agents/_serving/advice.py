"""An agent's advice for a table of cases."""

from typing import Any

import numpy as np
import pandas as pd

from offline_linrl._display import progress
from offline_linrl._util import Array, InputError, warn
from offline_linrl.agents._batches import Batch, rows_by_step
from offline_linrl.agents._serving.lottery import FreshDraws, Lottery, drawn
from offline_linrl.data._tables.cases.states import read_cases
from offline_linrl.data._tables.sources.files import Options
from offline_linrl.features._states import States
from offline_linrl.policies._base import read_step


@progress.stage("Recommending", 1.0)
def recommend(agent: Any, cases: Any, step: int | None, options: Options) -> Any:
    spaces = agent._own_spaces().unreduced
    if step is not None:
        step = read_step(agent, step)
    frame, rows, known, steps, masks = read_cases(cases, spaces, step, options, agent._varies_by_step())
    if steps is None:
        steps = np.full(len(rows), _step_for_all(agent))
    batch = Batch(agent._own_spaces().from_unreduced(rows), steps, masks)
    advice = _advice_table(agent, batch, _lottery(agent, frame))
    if not known.all():
        advice = _blanked(advice, ~known)
    if spaces.reading and spaces.reading.stages:
        advice.insert(0, "decision", np.array(list(spaces.reading.stages), object)[steps])
    advice["support"] = advice["support"].fillna(0.0)
    advice["covered"] = advice["support"] >= 1
    renamed = {name: f"{name}_given" for name in advice.columns if name in frame.columns}
    return pd.concat([frame.rename(columns=renamed), advice.set_axis(frame.index)], axis=1)


def _advice_table(agent: Any, batch: Batch, lottery: Lottery | None) -> Any:
    """The agent's columns for every case, in the order of the cases."""
    tables = []
    for step, rows in rows_by_step(batch.steps):
        stage = agent._stage(read_step(agent, step))
        states = States(batch.states[rows], None if batch.masks is None else batch.masks[rows], agent.features_)
        columns = {**agent._advice(states, stage), "support": agent._support(states, stage).round(1)}
        if lottery:
            probabilities = agent._probabilities(states, stage)
            actions = drawn(probabilities, lottery.numbers(rows, step, probabilities))
            columns["recommended_action"] = agent._as_cells(actions)
            if agent._logs_propensities:
                columns["propensity"] = probabilities[np.arange(len(actions)), actions]
        tables.append(pd.DataFrame(columns, rows))
    if lottery:
        lottery.warn_if_few()
    return pd.concat(tables).sort_index()


def _blanked(advice: Any, is_unknown: Array) -> Any:
    """The advice with these rows empty. Whole numbers and flags take pandas' types that can be missing."""
    nullable = {"i": "Int64", "u": "UInt64", "b": "boolean"}
    advice = advice.astype({name: nullable.get(dtype.kind, dtype) for name, dtype in advice.dtypes.items()})
    advice.loc[is_unknown, :] = None
    return advice


def _lottery(agent: Any, frame: Any) -> Lottery | None:
    if not agent._draws_by_case():
        return None
    spaces = agent._own_spaces().unreduced
    return FreshDraws(frame, spaces, agent._rng) if agent._logs_propensities else Lottery(frame, spaces)


def _step_for_all(agent: Any) -> int:
    """The step to advise at, for cases that do not show their steps."""
    spaces = agent._own_spaces().unreduced
    remedy = f"Add a column {spaces.clock.column!r} that counts from {spaces.clock.first}, "
    if spaces.reading and spaces.reading.layout.key and spaces.reading.layout.steps.first is None:
        remedy += "or give each episode's rows so far, "
    remedy += "or pass step= (--step), which counts from 0."
    if agent._needs_step():
        raise InputError(f"{type(agent).__name__} depends on the step, but the cases do not show it. {remedy}")
    if agent._varies_by_step():
        warn(
            f"The cases have no step column, so the advice is for the first of {agent.horizon_} steps. Near the "
            f"end of an episode it may differ. {remedy}"
        )
    return 0
