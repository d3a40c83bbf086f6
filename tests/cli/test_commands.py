import subprocess
import sys
from pathlib import Path

import pytest

import offline_linrl as ol
from tests.helpers import ROOT, assert_same_data

TWO_STATE = "offline_linrl/TwoState-v0"


def test_the_main_job(run):
    assert run(f"collect {TWO_STATE} -n 3000 --arg horizon=5 --seed 0 -o run.h5 --json")["steps"] == 15_000
    assert run("inspect run.h5 --json")["env_arguments"] == {"horizon": 5}
    assert run("fit run.h5 -o agent.h5 --agent linpevi-adv+ --ridge 0.1 --json")["ridge"] == 0.1
    assert "LinPEVIADVPlus" in run("inspect agent.h5")
    result = run("evaluate agent.h5 --seed 0 --confidence 0.999 --json")
    assert result["lower"] < result["exact_value"] < result["upper"]
    assert result["suboptimality"] < 0.1


def test_a_users_own_environment(run):
    env = ROOT / "envs" / "inventory.py"
    logged = run("collect -n 500 --seed 0 -o run.h5 --json", env)["mean_return"]
    run("fit run.h5 -o agent.h5")
    assert run("evaluate -n 50 --json agent.h5", env)["exact_value"] > logged
    assert "Give one after it" in run("evaluate agent.h5", fails=True)


def test_demo(run):
    rows = {row["policy"]: row for row in run("demo --json")["single_agent"]}
    assert (
        rows["behavior policy"]["exact_value"] < rows["LinPEVIADVPlus"]["exact_value"] <= rows["optimum"]["exact_value"]
    )
    assert not list(Path().iterdir())


def test_no_file_is_replaced_without_force(run):
    Path("run.h5").write_text("old")
    assert "--force" in run(f"collect {TWO_STATE} -o run.h5", fails=True)
    assert Path("run.h5").read_text() == "old"
    run(f"collect {TWO_STATE} -o run.h5 --force")
    assert "also an input" in run("fit run.h5 -o run.h5 --force", fails=True)


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("collect TwoState-v0 -o x.h5", f"Did you mean {TWO_STATE}"),
        (f"collect {TWO_STATE} -o x.h5 --arg colour=red", "colour"),
        (f"collect {TWO_STATE} -o x.h5 --arg horizon=0", "horizon must be"),
        (f"collect {TWO_STATE} -o x.h5 --arg horizon", "NAME=VALUE"),
        (f"collect {TWO_STATE} -o absent/x.h5", "does not exist"),
        ("collect absent.py -o x.h5", "no such file"),
        ("inspect absent.h5", "no such file"),
        ("fit run.h5 -o x.h5 --agent PEVY", "Did you mean PEVI"),
        ("fit run.h5 -o x.h5 --agent PEVI --set steps=1", "no setting 'steps'"),
        ("fit run.h5 -o x.h5 --agent PEVI --bonus-scale large", "theory"),
        ("evaluate run.h5", "is a dataset, not an agent"),
    ],
)
def test_mistakes_get_one_line(run, command, message):
    run(f"collect {TWO_STATE} -n 5 -o run.h5")
    error = run(command, fails=True)
    assert message in error
    assert error.count("\n") == 1
    assert not Path("x.h5").exists()


def test_named_features(run):
    run("collect CartPole-v1 -n 20 --seed 0 -o run.h5")
    result = run("fit run.h5 -o agent.h5 --features polynomial:degree=3 --json")
    assert (result["agent"], result["dimension"], result["pool_steps"]) == ("AdaptivePEVI", 70, True)
    assert "must be one of" in run("fit run.h5 -o x.h5 --features fancy", fails=True)


def test_a_game(run):
    env = ROOT / "envs" / "patrol.py"
    assert run("collect -n 3000 --seed 0 -o run.h5 --json", env)["maximizer"] == "guard"
    assert run("inspect run.h5 --json")["players"] == ["guard", "thief"]
    assert "PMVI" in run("fit run.h5 -o agent.h5 --json")["agent"]
    result = run("evaluate -n 20 --opponent best-response --player thief --json agent.h5", env)
    assert result["exact_value"] == pytest.approx(result["nash_value"] + result["exploitability"]["thief"])
    assert result["duality_gap"] < run("evaluate -n 20 --json behavior", env)["duality_gap"] / 4
    assert "is a game's" in run("fit run.h5 -o x.h5 --agent PEVI", fails=True)
    assert run("collect classic/tictactoe_v3 -n 60 -o turns.h5 --json")["players"] == ["player_1", "player_2"]
    assert "shown" in run("improve turns.h5 --side player_2 --json")["earns_more"]
    assert run("evaluate turns-agent-exploiter.h5 --player player_2 --opponent uniform -n 5 --json")["episodes"] == 5


def test_a_registered_game_is_made_again_for_evaluation(run):
    run("collect classic/rps_v2 --arg max_cycles=3 -n 50 --maximizer player_1 -o run.h5")
    run("fit run.h5 -o agent.h5")
    assert run("evaluate agent.h5 -n 20 --opponent uniform --json")["return_of"] == "player_1"


def test_from_a_table_to_a_verdict_and_advice(run):
    log = ROOT / "datasets" / "inventory.csv"
    assert run("improve --json", log)["improves"]
    assert "--force" in run("improve", log, fails=True)
    assert "Better than the logged policy" in Path("inventory-agent.html").read_text()
    run("import -o run.h5", log)
    assert run("inspect run.h5 --policy inventory-agent.h5 --json")["coverage"]["outside"] < 0.01
    estimates = [run(f"estimate uniform run.h5 --json --method {method}") for method in ("fqe", "dr")]
    assert estimates[0]["lower"] < estimates[1]["upper"]
    Path("cases.csv").write_text("shop,stock\n[red]a,0\n=b,99\n")
    assert [row["covered"] for row in run("recommend inventory-agent.h5 cases.csv --json")] == [True, False]
    assert "[red]a" in run("recommend inventory-agent.h5 cases.csv")
    assert run("recommend inventory-agent.h5 cases.csv -o advice.csv --json")["not_covered"] == 1
    assert "\n=b" not in Path("advice.csv").read_text()


def test_from_a_verdict_to_a_tree_a_comparison_and_exports(run):
    log = ROOT / "datasets" / "inventory.csv"
    assert "if stock ≤" in run("improve --depth 2 -o tree.h5", log)
    assert "if stock ≤" in run("inspect tree.h5")
    assert run("evaluate tree.h5 -n 5 --json", ROOT / "envs" / "inventory.py")["suboptimality"] < 5
    assert [run(f"export tree.h5 -o tree.{kind} --json")["format"] for kind in ("json", "sql")] == ["json", "sql"]
    assert run("compare --json logged tree.json", log)["better"] == "tree.json"
    assert "must lie in" in run("compare tree.h5 nothing", log, fails=True)


def test_the_sample_log_is_what_its_script_makes(tmp_path):
    subprocess.run([sys.executable, ROOT / "datasets" / "make_inventory.py", tmp_path / "log.csv"], check=True)
    made, shipped = (ol.read_log(path) for path in (tmp_path / "log.csv", ROOT / "datasets" / "inventory.csv"))
    assert_same_data(made, shipped)
