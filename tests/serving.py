"""Running exports as their users would."""

import sqlite3
from contextlib import closing

import numpy as np
import pandas as pd
import pytest


def served(agent, path, columns, steps, **more):
    runtime, onnx = pytest.importorskip("onnxruntime"), pytest.importorskip("onnx")
    agent.export(path)
    onnx.checker.check_model(path)
    runtime.set_default_logger_severity(3)
    session = runtime.InferenceSession(path)
    feed = {"step": np.asarray(steps, np.int64), **more}
    for model_input in session.get_inputs():
        if model_input.name != "step":
            cells = columns[model_input.name]
            feed[model_input.name] = _as_strings(cells) if "string" in model_input.type else _as_doubles(cells)
    return session.run(["action"], feed)[0]


def _as_strings(cells):
    return np.array(["" if pd.isna(cell) else str(cell) for cell in cells.tolist()], object)


def _as_doubles(cells):
    return cells.to_numpy(float, na_value=np.nan) if isinstance(cells, pd.Series) else np.asarray(cells, float)


def _query(tree, path):
    tree.export(path)
    return f"SELECT {path.read_text(encoding='utf-8')} FROM t ORDER BY place"


def _as_text(frame):
    return pd.DataFrame({name: _as_strings(frame[name]) for name in frame})


def in_sqlite(tree, path, frame, as_text=False):
    """With `as_text`, every column is TEXT, as the shell's .import makes them."""
    with closing(sqlite3.connect(":memory:")) as database:
        (_as_text(frame) if as_text else frame).assign(place=range(len(frame))).to_sql("t", database, index=False)
        return [row[0] for row in database.execute(_query(tree, path))]


def in_duckdb(tree, path, frame, as_text=False):
    """With `as_text`, from a CSV file whose types DuckDB guesses."""
    duckdb, frame = pytest.importorskip("duckdb"), frame.assign(place=range(len(frame)))
    with duckdb.connect(config={"threads": 1}) as database:
        if as_text:
            frame.to_csv(path.with_suffix(".csv"), index=False)
            database.read_csv(str(path.with_suffix(".csv")), header=True, sep=",", quotechar='"').to_view("t")
        else:
            database.register("t", frame)
        return [row[0] for row in database.execute(_query(tree, path)).fetchall()]


def by_json(tree, frame, allowed=None):
    """As docs/shipping.md says to read a tree."""

    def action(node, row, among):
        if "action" in node:
            ranked = [node["action"], *node.get("otherwise", ())]
            return ranked[0] if among is None else next(action for action in [*ranked, *among] if action in among)
        cell = row[node["column"]]
        if pd.isna(cell):
            passes = "missing" in node or node.get("if_missing") == "yes"
        else:
            passes = (
                str(cell) in map(str, node["in"]) if "in" in node else "at_most" in node and cell <= node["at_most"]
            )
        return action(node["yes" if passes else "no"], row, among)

    return [action(tree, row, allowed and allowed[i]) for i, row in enumerate(frame.to_dict("records"))]


def advice(agent, cases, **options):
    return agent.recommend(cases, **options)["recommended_action"].to_numpy()
