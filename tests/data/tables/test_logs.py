import io

import numpy as np
import pandas as pd
import pytest

import offline_linrl as ol
from offline_linrl.data._tables.cases.states import read_cases
from offline_linrl.data._tables.sources.files import Options
from offline_linrl.data._tables.sources.writing import write_table
from tests.helpers import assert_same_data, make

pytestmark = pytest.mark.filterwarnings("ignore::offline_linrl.OfflineLinRLWarning")

CLEAN = """episode,step,stock,shop,action,reward,done
e2,0,1.5,café,wait,0.25,false
e2,1,2,NA,order,-1,false
e2,2,3,café,wait,2,true
e10,0,4,None,order,0.5,false
e10,1,1.5,NA,wait,3,true
"""


def frame():
    return pd.read_csv(io.StringIO(CLEAN), keep_default_na=False)


def test_values_and_the_guess(read):
    data = read(CLEAN)
    assert data.observations["stock"].tolist() == [1.5, 2, 3, 4, 1.5]
    assert data.observations["shop"].tolist() == ["café", "NA", "café", "None", "NA"]
    assert data.next_observations["stock"].tolist() == [2, 3, 3, 1.5, 1.5]
    assert data.actions.tolist() == ["wait", "order", "wait", "order", "wait"]
    assert data.returns.tolist() == [1.25, 3.5]
    assert data.terminations.tolist() == [False, False, True, False, True]
    record = data.metadata["log"]
    assert record["columns"]["terminated"] == "done"
    assert record["categorical"] == ["shop"]
    assert "observations" in record["guessed"]


@pytest.mark.parametrize(
    ("text", "saved_as"),
    [
        *((CLEAN, name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")),
        (CLEAN.replace(",", ";").replace(".", ","), "utf-8"),
        ("sep=;\n" + CLEAN.replace(",", ";"), "utf-8"),
        (CLEAN.replace(",", "\t"), "utf-8"),
        (CLEAN.replace(",", " , ").replace("\n", "\r\n"), "utf-8"),
        ("Orders, by shop\n\n" + CLEAN.replace("\ne10,0", "\n\n,,,,,,\ne10,0"), "utf-8"),
        (CLEAN.replace("episode,step", "Episode ID, STEP"), "utf-8"),
        (CLEAN.replace("true", "YES").replace("false", "0"), "utf-8"),
    ],
)
def test_files_as_people_save_them(read, text, saved_as):
    assert_same_data(read(text, saved_as), read(CLEAN))


@pytest.mark.parametrize(
    "step",
    [
        lambda s: s + 1,
        lambda s: 1_700_000_000 + 60 * s,
        lambda s: pd.Timestamp("2024-01-30") + pd.to_timedelta(s, "D"),
        lambda s: (pd.Timestamp("2024-01-30") + pd.to_timedelta(s, "D")).dt.strftime("%d/%m/%Y"),
    ],
)
def test_shuffled_rows_and_times(read, tmp_path, step):
    table = frame().assign(step=lambda f: step(f.step)).sample(frac=1, random_state=0)
    table.to_parquet(tmp_path / "log.parquet")
    for data in (ol.read_log(table), ol.read_log(tmp_path / "log.parquet"), read(table.to_csv())):
        assert_same_data(data, read(CLEAN))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("e2,1", "e2,0", "repeated in an episode, but rows 2 and 3 have episode 'e2' and step '0'"),
        ("-1,false", ",false", "row 3, column 'reward' is missing"),
        ("-1,false", "inf,false", "row 3, column 'reward' is 'inf'"),
        (",4,", ",four,", "row 5, column 'stock' is 'four'"),
        (",4,", ",inf,", "row 5, column 'stock' is 'inf'"),
        ("-1,false", "NA,false", "row 3, column 'reward' is missing"),
        ("-1,false", "-1,maybe", "row 3, column 'done' is 'maybe'"),
        ("-1,false", "-1,true", "no row may follow an end flag"),
        ("-1,false", "-1,false,7", "Expected 7 fields in line 3"),
        ("reward", "gain", "Name it with reward="),
        ("shop", "stock", "'stock' is repeated"),
    ],
)
def test_errors_name_the_cell(read, old, new, message):
    with pytest.raises(ol.OfflineLinRLError, match=message):
        read(CLEAN.replace(old, new))


def test_numbers_and_codes(read):
    text = "episode,zip,size,action,reward\n0,01234,1,1.000,1\n0,20500,2,3,1\n"
    data = read(text, categorical=["size"])
    assert data.actions.tolist() == [1, 3]
    assert data.observation_space["zip"].labels == ("01234", "20500")
    assert data.observation_space["size"].labels == (1, 2)
    with pytest.raises(ol.InputError, match=r"row 3, column 'action' is '0\.5'.*continuous=True"):
        read(text.replace(",3,", ",0.5,"))


def test_doubtful_text_is_reported(read):
    with pytest.warns(ol.OfflineLinRLWarning, match="read as cp1252, which gives 'café'"):
        read(CLEAN, "cp1252")
    with pytest.warns(ol.OfflineLinRLWarning, match="both 'Wait.' and 'wait'"):
        assert read(CLEAN.replace("wait", "Wait.", 1)).action_space.n == 3


def test_ambiguous_numbers_and_dates_are_refused(read):
    text = "episode;x;action;reward\n0;1;a;1,234\n"
    with pytest.raises(ol.InputError, match="decimals or thousands, but row 2, column 'reward'"):
        read(text)
    assert [read(text, decimal=mark).rewards[0] for mark in ",."] == [1.234, 1234]
    with pytest.raises(ol.InputError, match="the day or the month"):
        read("episode,date,x,action,reward\n0,01/02/2024,1,a,0\n0,02/01/2024,1,a,0\n")


def test_the_last_row_rule():
    table = frame().drop(columns="done")
    with pytest.warns(ol.OfflineLinRLWarning, match="no end flag: 2. They are read as terminated"):
        assert ol.read_log(table).terminations.sum() == 2
    cut = ol.read_log(table, last_row="truncated")
    assert cut.rewards.tolist() == [0.25, -1, 2, 0.5, 3]
    assert cut.terminations.tolist() == [False, False, True, False, False]
    assert cut.truncations.tolist() == [False, False, False, False, True]
    assert "before the horizon with no next observation: 1. They are kept" in cut.metadata["log"]["notes"][2]
    assert "stored as terminated" in cut.metadata["log"]["notes"][1]
    assert cut.next_observations["stock"][-1] == 1.5


def test_next_observations_are_used_and_never_leak(read):
    text = "episode,x,next_x,action,reward,propensity\n0,1,2,a,1,0.5\n0,2,,b,1,0.25\n1,5,6,a,1,1\n"
    data = read(text)
    assert list(data.observation_space) == ["x"]
    assert data.next_observations["x"].tolist() == [2, 2, 6]
    assert data.behavior_probabilities.tolist() == [0.5, 0.25, 1]
    with pytest.raises(ol.InputError, match=r"row 2 has 3\.0 and row 3 has 2\.0"):
        read(text.replace("0,1,2", "0,1,3"))
    with pytest.warns(ol.OfflineLinRLWarning, match="Left out.*'next_stock'"):
        assert list(ol.read_log(frame().assign(next_stock=1)).observation_space) == ["stock", "shop"]


def test_an_agent_acts_on_rows_in_any_form():
    table = pd.DataFrame({"state": [0, 0, 1, 1] * 20, "shop": "a", "action": ["x", "y"] * 40})
    table = table.assign(episode=range(80), step=0, reward=[1, 0, 0, 1] * 20)
    agent = ol.LSVI().fit(ol.read_log(table))
    for case in ({"state": 1, "shop": "a"}, table.iloc[2], [1, "a"]):
        assert agent.act(case, step=0) == "y"
    single = ol.LSVI().fit(ol.read_log(table, observations=["state"]))
    assert [single.act(0, step=0), single.act({"state": 1, "step": 0})] == ["x", "y"]
    both = ol.LSVI().fit(ol.read_log(table, observations=["state", "step"]))
    assert both.act({"state": 1, "step": 0}, step=0) == "y"


@pytest.mark.parametrize("name", ["out.csv", "out.tsv", "out.parquet", "out-v0"])
def test_an_export_reads_back_exactly(tmp_path, name):
    rng = np.random.default_rng(0)
    table = frame().assign(stock=rng.normal(size=5), reward=rng.normal(size=5) * 1e-7, prob=rng.random(5))
    table = table.assign(action=["=SUM(A1)", "-x", "'@x", "+y", "a,b"], second_action=[-1, 2, 2, -1, 2])
    data = ol.read_log(table.rename(columns={"shop": "=shop/1"}))
    ol.export_dataset(data, tmp_path / name)
    again = (ol.load_dataset if name.endswith("v0") else ol.read_log)(tmp_path / name)
    assert_same_data(again, data)
    assert again.behavior_probabilities.tolist() == table.prob.tolist()


def test_an_export_says_what_a_table_loses(tmp_path):
    data = ol.collect(make("TwoState", horizon=3), 20, seed=0)
    with pytest.warns(ol.OfflineLinRLWarning, match="does not hold the features"):
        ol.export_dataset(data, tmp_path / "out.csv")
    assert ol.read_log(tmp_path / "out.csv").returns.tolist() == data.returns.tolist()


def test_written_text_is_inert(tmp_path):
    write_table(pd.DataFrame({"@a": ["=1+1", "-2", "-2+3"], "b": [-1.5, 0, 1]}), tmp_path / "out.csv")
    assert (tmp_path / "out.csv").read_text().split() == ["'@a,b", "'=1+1,-1.5", "-2,0.0", "'-2+3,1.0"]


def test_cases(read, tmp_path):
    spaces = read(CLEAN)._header.spaces
    (tmp_path / "cases.csv").write_text("Name;SHOP;Stock;Step\nAda;None;2,5;1\nBo;new;1;0\n")
    with pytest.warns(ol.OfflineLinRLWarning, match="never had their 'shop': 1. Row 3 has 'new'"):
        table, states, known, steps, _ = read_cases(tmp_path / "cases.csv", spaces, None, Options())
    assert table["Name"].tolist() == ["Ada", "Bo"]
    assert states[known].tolist() == [[2.5, 1]]
    assert steps.tolist() == [1, 0]
    with pytest.raises(ol.InputError, match="'shop' is not among"):
        read_cases(pd.DataFrame({"stock": [1]}), spaces, None, Options())
