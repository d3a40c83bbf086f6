import os
import subprocess
import sys
from pathlib import Path

import pytest

import offline_linrl as ol
from tests.helpers import assert_same_data

LOG = "Who,[red]x,y,action,reward\na,1,2,up,1\na,2,2,down,2\nb,1,3,up,4\n"


def test_import_prints_the_guess_and_the_rule(run):
    Path("log.csv").write_text(LOG)
    assert "--episode" in run("import log.csv -o a.h5", fails=True)
    out = run("import log.csv -o a.h5 --episode who")
    assert "[red]x, y (guessed)" in out
    assert "They are read as terminated" in out
    assert "--force" in run("import log.csv -o a.h5 --episode who", fails=True)
    result = run("import log.csv -o a.h5 --episode who --observations y,[red]x --horizon 4 --force --json")
    assert (result["mean_return"], result["horizon"]) == (3.5, 4)
    assert result["log"]["columns"]["observations"] == ["y", "[red]x"]
    assert "is for tables" in run("import a.h5 -o b.h5 --reward r", fails=True)


def test_export_and_import_again(run):
    Path("log.csv").write_text(LOG)
    run("import log.csv -o a.h5 --episode who")
    for name in ("a.csv", "a.parquet", "a-v0"):
        assert run(f"export a.h5 -o {name} --json")["steps"] == 3
        assert "--force" in run(f"export a.h5 -o {name}", fails=True)
        run(f"import {name} -o b.h5 --force")
        assert_same_data(ol.load_dataset("b.h5"), ol.load_dataset("a.h5"))
    assert "--format" in run("export a.h5 -o a.xlsx", fails=True)


@pytest.mark.parametrize(
    ("module", "command", "extra"),
    [
        ("pyarrow", "export a.h5 -o b.parquet", "parquet"),
        ("minari", "export a.h5 -o b-v0", "minari"),
        ("distributed", "fit a.h5 -o b.h5 --scheduler tcp://127.0.0.1:1", "dask"),
    ],
)
def test_a_missing_extra_is_named(run, monkeypatch, module, command, extra):
    run("collect FrozenLake-v1 --episodes 3 -o a.h5")
    monkeypatch.setitem(sys.modules, module, None)
    assert f"offline-linrl[{extra}]" in run(command, fails=True)
    assert [path.name for path in Path().iterdir()] == ["a.h5"]


def test_every_command_takes_a_table(run):
    rows = (f"{x};{arm};{'1,5' if arm == x else '4,5'};café\n" for x in (1, 2) for arm in (1, 2))
    Path("log.csv").write_bytes(("x;arm;bill;shop\n" + "".join(rows) * 30).encode("cp1252"))
    flags = "--action arm --cost bill --horizon 1"
    assert run("fit log.csv -o a.h5", fails=True).endswith(
        "fit log.csv -o a.h5 --action COLUMN --reward COLUMN --horizon 1\n"
    )
    assert run(f"inspect log.csv {flags} --json")["mean_cost"] == 3
    assert run(f"fit log.csv log.csv -o a.h5 {flags} --json")["episodes"] == 240
    found = run("estimate a.h5 log.csv --json")  # Read as the agent's own log was.
    assert (found["mean"], found["logged_mean_cost"]) == pytest.approx((1.5, 3))
    advice = run("recommend a.h5 log.csv --encoding cp1252 --decimal , --json")
    assert [row["recommended_action"] for row in advice[:4]] == [1, 1, 2, 2]
    assert "Warning: The file is not UTF-8" in run(f"improve log.csv {flags}")


@pytest.mark.parametrize(
    "stages", ["--stages A1=x --stages A2=y", "--stages A1:x;A2:y", '--stages {"A1":["x"],"A2":["y"]}']
)
def test_stages_and_start_states(run, stages):
    Path("log.csv").write_text("x,A1,y,A2,reward\n1,a,2,b,3\n")
    assert run(f"import log.csv -o a.h5 {stages} --json")["log"]["columns"]["observations"] == ["x", "A1", "y"]
    Path("log.csv").write_text("s,a,r,sp\n1,0,0,2\n3,1,1,1\n")
    run("import log.csv -o b.h5 --horizon 5 --start-states 1,3")
    assert sorted(start["s"] for start in ol.load_dataset("b.h5")._header.starts) == [1, 3]


def test_labels_in_any_script_on_any_terminal(run):
    Path("log.csv").write_text("city,action,reward\n" + "Łódź,治疗,1\nŁódź,等待,0\n" * 30, encoding="utf-8")
    for command in ("improve log.csv --horizon 1", "recommend log-agent.h5 log.csv"):
        arguments, environment = (
            [sys.executable, "-m", "offline_linrl", *command.split()],
            {"PYTHONIOENCODING": "ascii"},
        )
        done = subprocess.run(arguments, env=os.environ | environment, capture_output=True, text=True)
        assert (done.returncode, done.stderr) == (0, "")
    assert r"\u0141\xf3d\u017a" in done.stdout
