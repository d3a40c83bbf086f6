import numpy as np
import pandas as pd
import pytest

import offline_linrl as ol


@pytest.mark.parametrize("cell", ["", "NA", "NaN", "null", ".", "#N/A"])
def test_a_column_of_numbers_may_be_mostly_empty(read, cell):
    data = read("x,action,reward,done\n" + "".join(f"{x},a,1,1\n" for x in (1, cell, cell, 2.5, cell, cell, 9)))
    assert data.observations["x"].tolist() == [1, 2.5, 2.5, 2.5, 2.5, 2.5, 9]
    assert data.observations["x_missing"].tolist() == [0, 1, 1, 0, 1, 1, 0]
    assert data.metadata["log"]["filled"] == {"x": 4}


def test_the_three_rules(read):
    text = "episode,x,ward,action,reward\n0,,a,1,1\n0,2,,2,1\n1,3,a,NA,5\n1,4,b,1,5\n2,5,b,1,\n"
    with pytest.raises(ol.InputError, match=r"row 4, column 'action' is missing.*--missing drop"):
        read(text)
    with pytest.raises(ol.InputError, match="row 2, column 'x' is missing"):
        read(text.replace("NA", "1") + "", missing="error")
    data = read(text, missing="drop")
    assert (data.actions.tolist(), data.observations["ward"].tolist()) == ([1, 2], ["a", "(missing)"])
    assert "2 of 3" in data.metadata["log"]["warnings"][0]


@pytest.fixture
def gapped(plain):
    """Where x is missing, action 2 pays."""
    rng = np.random.default_rng(1)
    gone, action = rng.random(400) < 0.3, rng.integers(3, size=400)
    reward = 1 * (action == np.where(gone, 2, plain.x > 0))
    return plain.assign(x=plain.x.mask(gone), y=rng.normal(size=400), action=action, reward=reward)


def test_new_cases_are_filled_as_the_log_was(gapped, tmp_path):
    ol.AdaptivePEVI().fit(gapped).save(tmp_path / "agent.h5")
    agent = ol.load_agent(tmp_path / "agent.h5")
    for empty in (None, np.nan, pd.NA, "", "NA"):
        assert agent.act({"x": empty, "y": 0}) == agent.act([empty, empty]) == 2
    cases = pd.DataFrame({"x": [-1, None, 1], "y": [None, 0, 0]})
    with pytest.warns(ol.OfflineLinRLWarning, match="1 in 'x', 1 in 'y'"):
        advice = agent.recommend(cases)["recommended_action"]
    assert advice.dtype == np.int64
    for found in (
        advice,
        agent.act_batch(cases),
        agent.act_batch(cases.to_numpy()),
        agent.act_batch(cases.to_dict("records")),
    ):
        assert found.tolist() == [0, 2, 1]
    data = ol.read_log(gapped)
    assert (agent.act_batch(data.observations) == agent.act_batch(gapped)).all()
    with pytest.raises(ol.InputError):
        agent.act({"y": 0})


def test_an_agent_is_judged_on_a_log_with_other_gaps_and_order(gapped, plain):
    agent = ol.AdaptivePEVI().fit(gapped[:250])
    assert ol.estimate_value(agent, gapped[250:][["y", "x", "action", "reward", "done"]]).mean > 0.85
    whole = gapped[250:].dropna()
    assert ol.estimate_value(agent, whole).mean > 0.85
    assert ol.estimate_value(agent, whole.rename(columns=str.upper)).mean > 0.85
    with pytest.raises(ol.InputError, match="column 'w' has 'new', which its own log did not"):
        ol.estimate_value(ol.LSVI().fit(plain.assign(w="old")), plain.assign(w="new"))
    with pytest.raises(ol.InputError, match="made for"):
        ol.estimate_value(agent, whole.rename(columns={"x": "z"}))


def test_an_export_has_the_gaps_again(gapped, tmp_path):
    ol.export_dataset(gapped, tmp_path / "a.csv")
    pd.testing.assert_series_equal(pd.read_csv(tmp_path / "a.csv").x, gapped.x)
