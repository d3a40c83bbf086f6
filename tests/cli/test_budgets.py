"""Costs, weights, budgets and exploring, from a shell."""

import pandas as pd
import pytest

from tests.budgets.logs import mailing, with_postage


@pytest.fixture(autouse=True)
def _log(tmp_path):
    with_postage(mailing(2000)).assign(w=lambda frame: 1 + frame.index % 2).to_csv(tmp_path / "log.csv", index=False)


@pytest.mark.parametrize("spend", ["mail=1,none=0", '{"mail":1}', "postage"])
def test_improve_with_a_budget(run, spend):
    found = run(f"improve log.csv --observations x --weight w --budget 0.5 --spend {spend} --json")
    assert found["budget"] == 0.5
    assert found["spend"]["mean"] == pytest.approx(0.5, rel=0.15)
    assert found["logged_spend"]["mean"] == pytest.approx(0.5, rel=0.15)
    assert 0.5 in [point["budget"] for point in found["curve"]]


def test_the_curve_is_printed_with_its_warning(run):
    printed = " ".join(run("improve log.csv --observations x --spend mail=1 --depth 1").split())
    assert "holds for all rows at once" in printed


def test_from_a_budget_to_the_next_log(run):
    run("fit log.csv --observations x --budget 0.2 --spend mail=1 -o agent.h5")
    mailing(2000, seed=1)[["customer", "x"]].to_csv("cases.csv", index=False)
    run("recommend agent.h5 cases.csv -o plain.csv")
    assert (pd.read_csv("plain.csv").recommended_action == "mail").mean() == pytest.approx(0.2, abs=0.03)
    for name in ("first", "second"):
        run(f"recommend agent.h5 cases.csv --explore 0.2 --seed 1 -o {name}.csv")
    drawn = pd.read_csv("first.csv")
    pd.testing.assert_frame_equal(drawn, pd.read_csv("second.csv"))
    drawn.assign(reward=drawn.x * (drawn.recommended_action == "mail")).to_csv("next.csv", index=False)
    assert run("improve next.csv --json")["improves"]


def test_a_cost_is_taken_off_the_reward(run):
    frame = pd.read_csv("log.csv")
    found = run("inspect log.csv --reward reward --cost postage --weight w --json")
    assert found["mean_return"] == pytest.approx(((frame.reward - frame.postage) * frame.w).sum() / frame.w.sum())


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("improve log.csv --budget 0.2", "--spend ACTION=1"),
        ("improve log.csv --budget 0.2 --spend =1", "ACTION=AMOUNT"),
        ("improve log.csv --budget 0.2 --spend mail=much", "spend of 'mail'"),
        ("improve log.csv --budget 0.2 --spend stamps", "stamps"),
        ("improve log.csv --budget 0.2 --spend mail=1,none=1", "No policy can meet"),
        ("fit log.csv --agent LSVI --budget 0.2 --spend mail=1 -o a.h5", "budget"),
        ("inspect log.csv --spend mail=1", "spend"),
    ],
)
def test_mistakes(run, command, message):
    assert message in " ".join(run(command, fails=True).split())
