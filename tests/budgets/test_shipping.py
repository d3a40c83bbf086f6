"""Whatever is shipped keeps the budget, and settles ties alike each time."""

import numpy as np
import pandas as pd
import pytest

import offline_linrl as ol
from offline_linrl.agents._trees.frontier import last_within
from scripts.tasks.tables.budgets import Nurture
from scripts.tasks.tables.constrained import FINITE
from tests.budgets.logs import GRID, MAIL, alike, budgeted, by_column, is_mailed, mailing, tied, with_postage
from tests.serving import advice, in_sqlite, served

WARM = pd.DataFrame({"customer": range(2000), "segment": "warm"})


def over_steps():
    task = FINITE["chain"](0)
    cases = pd.DataFrame({"state": np.arange(300) % 3, "step": np.arange(300) % 5})
    return ol.AdaptivePEVI(budget=1, spend=task.spend).fit(task.log(0)), cases


def of_numbers():
    cases = Nurture().frame(1, 100)[["x0", "x1", "warmth", "step"]]
    return ol.AdaptivePEVI(budget=0.8, spend={1: 1}).fit(Nurture().log(0, 500)), cases


AGENTS = {
    "priced": lambda: (budgeted(), GRID),
    "ample": lambda: (budgeted(5), GRID),
    "tied": lambda: (tied(), alike()[["segment"]]),
    "by a column": lambda: (by_column(), GRID),
    "tied over steps": over_steps,
    "numbers over steps": of_numbers,
}


@pytest.mark.parametrize("name", AGENTS)
def test_a_file_and_an_export_act_as_the_agent(name, tmp_path):
    agent, cases = AGENTS[name]()
    agent.save(tmp_path / "agent.h5")
    loaded = ol.load_agent(tmp_path / "agent.h5")
    pd.testing.assert_frame_equal(loaded.recommend(cases), agent.recommend(cases))
    assert (loaded.budget, loaded.chosen_["spending"]) == (agent.budget, agent.chosen_["spending"])
    steps = cases.get("step", np.zeros(len(cases)))
    assert served(loaded, tmp_path / "agent.onnx", cases, steps).tolist() == advice(agent, cases).tolist()


def test_a_loaded_agent_can_be_fitted_again(tmp_path):
    agent, cases = over_steps()
    agent.save(tmp_path / "agent.h5")
    again = ol.load_agent(tmp_path / "agent.h5").fit(FINITE["chain"](0).log(0))
    assert advice(again, cases).tolist() == advice(agent, cases).tolist()


def test_a_tie_goes_by_the_id_in_any_table():
    mailed = is_mailed(tied(), WARM)
    assert mailed.mean() == pytest.approx(0.4, abs=0.03)
    some = WARM.sample(50, random_state=0)
    assert is_mailed(tied(), some).tolist() == mailed[some.index].tolist()
    assert is_mailed(tied(), some.astype(str)).tolist() == mailed[some.index].tolist()


def test_without_ids_tied_cases_take_turns():
    assert is_mailed(tied(), WARM[["segment"]].head(100)).sum() == pytest.approx(40, abs=1)
    with pytest.warns(ol.OfflineLinRLWarning, match="many small tables"):
        tied().recommend(WARM[["segment"]].head(1))


def test_act_draws_ties():
    agent = ol.AdaptivePEVI(budget=0.2, spend=MAIL, seed=0).fit(ol.read_log(alike()))
    assert np.mean([agent.act({"segment": "warm"}) == "mail" for _ in range(1000)]) == pytest.approx(0.4, abs=0.05)


def test_onnx_takes_a_lottery_number_for_each_case(tmp_path):
    cases, numbers = WARM.head(3), np.array([0.1, 0.39, 0.41])
    actions = served(tied(), tmp_path / "agent.onnx", cases, np.zeros(3), lottery=numbers)
    assert actions.tolist() == ["mail", "mail", "none"]


@pytest.mark.parametrize("budget", [0, 0.2, 0.6])
def test_a_tree_keeps_the_budget_in_every_form(budget, tmp_path):
    frame = mailing()
    ol.simplify(budgeted(budget), ol.read_log(frame), depth=1).save(tmp_path / "tree.h5")
    tree = ol.load_agent(tmp_path / "tree.h5")
    assert 0.95 * budget <= is_mailed(tree, frame).mean() <= budget
    assert np.mean(is_mailed(tree) == (GRID.x > 1 - budget)) > 0.97
    assert in_sqlite(tree, tmp_path / "tree.sql", GRID) == advice(tree, GRID).tolist()
    assert served(tree, tmp_path / "tree.onnx", GRID, np.zeros(len(GRID))).tolist() == advice(tree, GRID).tolist()


def test_a_tree_keeps_a_budget_on_a_column():
    tree = ol.simplify(by_column(), with_postage(mailing()), depth=2)
    assert np.mean(3 * GRID.x**2 * is_mailed(tree)) == pytest.approx(0.125, rel=0.12)


def test_a_tree_that_cannot_split_a_tie_stays_below_the_budget_and_says_so():
    with pytest.warns(ol.OfflineLinRLWarning, match="spends only about 0 of the budget"):
        assert not is_mailed(ol.simplify(tied(), ol.read_log(alike())), WARM).any()


def test_a_column_of_random_numbers_lets_a_tree_split_a_tie():
    frame = alike().assign(lot=np.random.default_rng(5).random(2000))
    tree = ol.simplify(ol.AdaptivePEVI(budget=0.2, spend=MAIL).fit(frame), frame, depth=2)
    mailed = is_mailed(tree, frame)
    assert 0.19 < mailed.mean() <= 0.2
    assert set(frame.segment[mailed]) == {"warm"}


@pytest.mark.parametrize("count", [1, 2, 11, 1000])
@pytest.mark.parametrize("budget", [-1, 0, 111, 555.5, 2000])
def test_the_search_among_trees_keeps_what_it_found_though_forecasts_waver(count, budget):
    seen = set()

    def forecast(places):
        again = [place in seen for place in places]
        seen.update(places)
        return places + 0.6 * np.array(again)

    last = int(np.clip(budget, 0, count - 1))
    assert last_within(count, forecast, lambda spend: spend <= budget) == (last, last)
