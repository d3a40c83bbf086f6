"""What is judged is what is shipped: a case gets one action, however it is asked for."""

import json
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import offline_linrl as ol
from tests.agents.promise.tables import logs
from tests.serving import advice, by_json, in_duckdb, in_sqlite, served

pytest.importorskip("duckdb")
pytest.importorskip("onnxruntime")
DATE_PARTS = {"weekday": lambda days: days.day_of_week + 1, "month": lambda days: days.month}


def made_columns(log):
    """Those that SQL and JSON say that they need."""
    dates = {name: pd.to_datetime(column.meant) for name, column in log.columns.items() if column.is_date}
    return {f"{name}_{part}": of(days) for name, days in dates.items() for part, of in DATE_PARTS.items()}


def onnx_inputs(log):
    """Words as they are written, and numbers and dates as doubles."""
    inputs = dict(log.table)
    for name, column in log.columns.items():
        meant = pd.Series(column.meant, dtype=object)
        if column.is_date:
            meant = (pd.to_datetime(meant) - pd.Timestamp(0)).dt.days
        is_worded = any(isinstance(cell, str) for cell in meant)
        inputs[name] = column.written if is_worded else meant
    for name in {"step", "mask"} & set(inputs):
        inputs[f"observed_{name}" + "_" * (f"observed_{name}" in inputs)] = inputs[name]
    return inputs


def check_sql(tree, log, clock, folder, judged):
    cases, path = log.table.assign(**made_columns(log)), folder / "tree.sql"
    if log.allowed:
        if "otherwise" in json.dumps(tree.tree_):
            with pytest.raises(ol.InputError, match="limits the actions"):
                tree.export(path)
        return
    if clock not in cases:
        cases[clock] = log.steps
    for as_text in (False, True):
        assert in_sqlite(tree, path, cases, as_text) == judged
        assert in_duckdb(tree, path, cases, as_text) == judged


@settings(max_examples=30)
@given(logs(), st.sampled_from(["frame", ",", ";"]))
def test_a_case_gets_one_action(log, source):
    with tempfile.TemporaryDirectory() as name, warnings.catch_warnings():
        warnings.simplefilter("ignore", ol.OfflineLinRLWarning)
        folder, cases = Path(name), log.table
        if source != "frame":
            cases = folder / "log.csv"
            log.table.to_csv(cases, index=False, sep=source)
        data = ol.read_log(cases, **log.keywords)
        agent = ol.AdaptivePEVI().fit(data)
        tree, rows = ol.simplify(agent, data, depth=4), log.table.astype(object).to_dict("records")
        for policy in (agent, tree):
            judged = policy.act_batch(data.observations, step=log.steps, masks=data.action_masks).tolist()
            policy.save(folder / "agent.h5")
            loaded = ol.load_agent(folder / "agent.h5")
            assert advice(policy, cases).tolist() == advice(loaded, log.table).tolist() == judged
            assert [loaded.act(rows[i], step=log.steps[i]) for i in range(40)] == judged[:40]
            assert loaded.act_batch(log.table, step=log.steps).tolist() == judged
            assert served(loaded, folder / "a.onnx", onnx_inputs(log), log.steps).tolist() == judged
        loaded.export(folder / "tree.json")
        record = json.loads((folder / "tree.json").read_text())
        clock = record["step"]
        meant = {name: column.meant for name, column in log.columns.items()} | made_columns(log)
        meant[clock["column"]] = log.steps + clock["first"]
        allowed = log.allowed and [list(map(type(judged[0]), actions)) for actions in log.allowed]
        assert by_json(record["tree"], pd.DataFrame(meant, dtype=object), allowed) == judged
        check_sql(loaded, log, clock["column"], folder, judged)


@settings(max_examples=200)
@given(
    st.lists(st.text("ab (),;|'\"[]é\\", min_size=1, max_size=4).map(str.strip).filter(bool), min_size=2, unique=True),
    st.data(),
)
def test_onnx_reads_a_list_of_actions_as_python_does(labels, data):
    import onnxruntime

    from offline_linrl._spaces.allowed import Allowed
    from offline_linrl.agents._serving._onnx import graph, patterns

    some = data.draw(st.lists(st.sampled_from(labels), min_size=1, unique=True))
    cells = [json.dumps(some), json.dumps(some, ensure_ascii=False), str(some), str(tuple(some)), str(np.array(some))]
    cells += [json.dumps({label: label in some for label in labels}), *labels]
    if not set("".join(labels)) & set("'\"[]"):
        cells += [form.format(mark.join(some)) for mark in ("|", " ; ", ", ", " ") for form in ("{}", "[{}]")]
    model = graph.Graph(["cells"])
    flags = patterns.listed(model.input("cells", graph.STRING, ["n"]), labels)
    model = model.finished(model.side_by_side([flag.shaped(-1, 1) for flag in flags]), "out", graph.BOOL, None)
    (found,) = onnxruntime.InferenceSession(model.SerializeToString()).run(None, {"cells": np.array(cells, object)})
    expected = {cell: Allowed(("cells",)).mask([cell], labels).tolist() for cell in cells}
    assert dict(zip(cells, found.tolist(), strict=True)) == expected
