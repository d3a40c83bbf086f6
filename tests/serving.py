"""Running exports as their users would."""

import sqlite3

import numpy as np
import pytest


def served(agent, path, columns, steps, **more):
    runtime, onnx = pytest.importorskip("onnxruntime"), pytest.importorskip("onnx")
    agent.export(path)
    onnx.checker.check_model(path)
    session = runtime.InferenceSession(path)
    feed = {"step": np.asarray(steps, np.int64), **more}
    for own in session.get_inputs():
        if own.name != "step":
            cells = columns[own.name]
            feed[own.name] = cells.fillna("").to_numpy(object) if "string" in own.type else np.asarray(cells, float)
    return session.run(["action"], feed)[0]


def in_sqlite(tree, path, frame):
    tree.export(path)
    with sqlite3.connect(":memory:") as database:
        frame.to_sql("t", database)
        return [row[0] for row in database.execute(f"SELECT {path.read_text()} FROM t")]


def advice(agent, cases, **options):
    return agent.recommend(cases, **options)["recommended_action"].to_numpy()
