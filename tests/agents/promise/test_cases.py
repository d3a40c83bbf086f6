"""Logs that could be read in one way and used in another, each with its right result."""

import json
import warnings

import numpy as np
import pandas as pd
import pytest

import offline_linrl as ol
from tests.serving import advice, in_duckdb, in_sqlite, served

N = 300
Warned = ol.OfflineLinRLWarning


def drawn(values, seed=0):
    return np.random.default_rng(seed).choice(np.array(values, object), N).tolist()


def cases(x, is_good, **more):
    """One-step cases in which "go" pays where `is_good`, and "no" elsewhere."""
    actions = np.array(drawn(["no", "go"], seed=1))
    return pd.DataFrame({"x": x, **more, "action": actions, "reward": 1 * ((actions == "go") == is_good)})


def tree_of(source, **keywords):
    data = ol.read_log(source, **keywords)
    return ol.simplify(ol.AdaptivePEVI().fit(data), data)


def selling(weeks):
    """Episodes of three steps, in which it pays to sell on the last."""
    steps, actions = np.tile([0, 1, 2], N), np.random.default_rng(0).choice(["wait", "sell"], 3 * N)
    table = pd.DataFrame({"customer": np.repeat(range(N), 3), **weeks(steps), "x": 0, "action": actions})
    return table.assign(reward=1 * ((actions == "sell") == (steps == 2)))


BEST = ["wait", "wait", "sell"] * N
STARTS = np.repeat(np.random.default_rng(1).integers(1, 30, N), 3)


@pytest.mark.parametrize("name", ["week", "step", "t"])
def test_weeks_that_start_anywhere_are_counted_from_each_episodes_first(name, tmp_path):
    table = selling(lambda steps: {name: STARTS + steps})
    tree, shuffled = ol.improve(table, depth=1).agent, table.sample(frac=1, random_state=0)
    assert advice(tree, table).tolist() == BEST
    assert advice(tree, shuffled).tolist() == [BEST[row] for row in shuffled.index]
    with pytest.warns(Warned, match="needs all of them so far"):
        assert in_sqlite(tree, tmp_path / "a.sql", shuffled) == [BEST[row] for row in shuffled.index]
    with pytest.raises(ol.InputError, match=r"do not show it.*each episode's rows so far"):
        tree.recommend(table[2::3])
    assert set(advice(tree, table[2::3], step=2)) == {"sell"}
    tree.export(tmp_path / "a.json")
    record = json.loads((tmp_path / "a.json").read_text())
    assert record["step"]["column"] in record["made_columns"]
    assert record["step"]["column"] != name


def test_logs_that_count_from_different_weeks_are_joined_as_late_starts():
    table = selling(lambda steps: {"week": steps + 1})
    later = table.assign(week=table.week + 3)
    data = ol.read_log(table) + ol.read_log(later)
    tree = ol.simplify(ol.AdaptivePEVI().fit(data), data)
    assert advice(tree, table).tolist() == advice(tree, later).tolist() == BEST


def test_steps_that_are_dates_are_counted_by_recommend_and_asked_for_by_sql(tmp_path):
    table = selling(lambda steps: {"date": [f"2024-0{step + 1}-01" for step in steps]})
    tree = tree_of(table)
    assert advice(tree, table).tolist() == BEST
    with pytest.warns(Warned, match="needs the column 'step'"):
        assert set(in_sqlite(tree, tmp_path / "a.sql", table)) == {None}
    assert in_sqlite(tree, tmp_path / "a.sql", table.assign(step=[0, 1, 2] * N)) == BEST


def test_episodes_that_only_flags_mark_are_counted_too():
    table = selling(lambda steps: {"done": steps == 2}).drop(columns="customer")
    assert advice(tree_of(table), table).tolist() == BEST


def test_an_observation_may_be_named_step():
    x = np.array(drawn([1, 2, 3, None]))
    tree = tree_of(cases(x, x == 1).rename(columns={"x": "step"}), horizon=1, observations=["step"])
    assert advice(tree, pd.DataFrame({"step": [1, 2, 3]})).tolist() == ["go", "no", "no"]
    assert tree.act({"step": 1}) == "go"


@pytest.mark.parametrize(
    ("actions", "column", "cells"),
    [
        ([0, 1, 2], "action_mask", ["[1.0, 1.0, 0.0]", "[1.0, 1.0, 1.0]"]),
        ([0, 1, 2], "action_mask", ["110", "111"]),
        ([0, 1, 2], "action_mask", ["[ True  True False]", "[ True  True  True]"]),
        (["wait", "call, then mail", "call"], "allowed_actions", ["wait|call, then mail", "wait|call, then mail|call"]),
        (["wait", "dose (low)", "dose (high)"], "allowed_actions", ["wait|dose (low)", "wait|dose (low)|dose (high)"]),
        (["(0, 5]", "(5, 9]", "(9, 12]"], "allowed_actions", ["(0, 5];(5, 9]", "(0, 5];(5, 9];(9, 12]"]),
    ],
)
def test_a_forbidden_action_is_never_advised(actions, column, cells, tmp_path):
    rng = np.random.default_rng(0)
    free = rng.integers(2, size=N)
    taken = rng.integers(2 + free)
    table = pd.DataFrame({"x": 0, column: np.array(cells)[free], "action": np.array(actions)[taken], "reward": taken})
    data, new = ol.read_log(table, horizon=1, allowed=column), pd.DataFrame({"x": 0, column: cells})
    agent = ol.AdaptivePEVI().fit(data)
    assert data.action_space.n == 3
    assert advice(agent, new).tolist() == served(agent, tmp_path / "a.onnx", new, [0, 0]).tolist() == actions[1:]


def test_a_case_gives_all_its_flags_or_none():
    free = np.array(drawn([0, 1]))
    taken = np.where(free & np.array(drawn([0, 1], seed=1)), "b", "a")
    table = pd.DataFrame({"x": 0, "allowed_a": 1, "allowed_b": free, "action": taken, "reward": 1 * (taken == "b")})
    agent, case = ol.AdaptivePEVI().fit(ol.read_log(table, horizon=1)), {"x": 0, "allowed_b": 0}
    assert agent.act(case | {"allowed_a": 1}) == "a"
    for ask in (agent.act, lambda row: agent.recommend(pd.DataFrame([row])), lambda row: agent.act_batch([row])):
        with pytest.raises(ol.InputError, match="allowed action"):
            ask(case)


def test_the_decimal_mark_is_remembered(tmp_path):
    x = np.array(drawn(["500", "2.500"]))
    cases(x, x != "500").to_csv(tmp_path / "log.tsv", sep="\t", index=False)
    tree_of(tmp_path / "log.tsv", horizon=1, decimal=",").save(tmp_path / "tree.h5")
    tree = ol.load_agent(tmp_path / "tree.h5")
    (tmp_path / "new.csv").write_text("x\n500\n2.500\n")
    assert advice(tree, tmp_path / "new.csv").tolist() == ["no", "go"]
    assert advice(tree, tmp_path / "new.csv", decimal=".").tolist() == ["no", "no"]
    assert [tree.act({"x": cell}) for cell in ("2.500", 2.5, "2.5")] == ["go", "no", "no"]
    assert ol.estimate_value(tree, tmp_path / "log.tsv").mean == pytest.approx(1, abs=0.01)
    with pytest.raises(ol.InputError, match="which SQL cannot tell from a decimal"):
        tree.export(tmp_path / "a.sql")


def test_cases_that_show_another_decimal_mark_are_read_by_it(tmp_path):
    x = np.array(drawn(["500,5", "2.500"]))
    cases(x, x == "2.500", y="0,5").to_csv(tmp_path / "log.csv", sep=";", index=False)
    tree = tree_of(tmp_path / "log.csv", horizon=1)
    assert advice(tree, pd.DataFrame({"x": ["2.500"], "y": ["1"]})).tolist() == ["go"]
    assert advice(tree, pd.DataFrame({"x": ["2.500"], "y": ["0.5"]})).tolist() == ["no"]


def test_a_log_without_thousands_does_not_settle_a_case_that_may_have_them(tmp_path):
    x = np.array(drawn(["1.5", "1500.5"]))
    tree = tree_of(cases(x, x == "1.5"), horizon=1)
    with pytest.raises(ol.InputError, match="decimal"):
        tree.recommend(pd.DataFrame({"x": ["1,500"]}))
    with pytest.raises(ol.InputError, match="decimal"):
        tree.act({"x": "1,500"})
    assert in_sqlite(tree, tmp_path / "a.sql", pd.DataFrame({"x": ["1,500", "1500"]})) == [None, "no"]


def test_a_table_is_judged_as_the_agents_log_was_read():
    rng = np.random.default_rng(0)
    table = cases(drawn([0, 1]), True, site=rng.integers(30, size=N), profit=rng.normal(size=N), id=range(N))
    table = table.rename(columns={"reward": "delay"}).assign(delay=lambda rows: (rows.delay + 10).mask(rows.id == 7))
    keywords = {"cost": "delay", "observations": ["x"], "group": "site", "missing": "drop", "return_range": (0, 20)}
    data = ol.read_log(table, **keywords)
    agent = ol.AdaptivePEVI().fit(data)
    assert str(ol.estimate_value(agent, table)) == str(ol.estimate_value(agent, data))
    with pytest.warns(Warned, match="grouped by 'site', but this table has no such column"):
        assert ol.estimate_value(agent, table.drop(columns="site")).mean == pytest.approx(10, abs=0.05)
    with pytest.raises(ol.InputError, match="No column is named like the reward"):
        ol.estimate_value(agent, table.drop(columns="delay"))
    with pytest.warns(Warned, match="cost='delay'. This table lacks it, so its cost is 'cost'"):
        assert ol.estimate_value(agent, table.rename(columns={"delay": "cost"})).mean == pytest.approx(10, abs=0.05)


@pytest.mark.parametrize(
    ("logged", "later"),
    [
        (["10", "20", "small", "large", "huge"], ["10", "20", "20", "small"]),  # Mostly numbers.
        (["NA", "EU"], ["NA"]),  # No value at all.
        (["007", "120"], ["120"]),
        (["01/02/2024", "13/02/2024"], ["01/02/2024"]),  # The day or the month may be first.
    ],
)
def test_a_later_tables_columns_keep_their_types(logged, later):
    x, again = np.array(drawn(logged)), np.array(drawn(later))
    agent = ol.AdaptivePEVI().fit(ol.read_log(cases(x, x == later[0]), horizon=1))
    assert ol.estimate_value(agent, cases(again, again == later[0])).mean == pytest.approx(1, abs=0.01)


def test_an_exported_cost_is_read_as_a_cost(tmp_path):
    table = cases(drawn([0, 1]), True, profit=np.arange(N)).rename(columns={"reward": "delay"})
    data = ol.read_log(table, cost="delay", observations=["x", "profit"], horizon=1)
    ol.export_dataset(data, tmp_path / "copy.csv")
    again = ol.read_log(tmp_path / "copy.csv")
    assert again.returns.tolist() == data.returns.tolist()
    assert list(again.observation_space) == ["x", "profit"]


def test_true_is_one_everywhere(tmp_path):
    x = np.array(drawn([True, False]), bool)
    data = ol.read_log(cases(x, x), horizon=1)
    tree = ol.simplify(ol.AdaptivePEVI().fit(data), data)
    for cells in ([True, False], ["TRUE", "FALSE"], [1, 0], ["true", "False"]):
        new = pd.DataFrame({"x": cells})
        assert [tree.act({"x": cell}) for cell in cells] == advice(tree, new).tolist() == ["go", "no"]
        assert in_sqlite(tree, tmp_path / "a.sql", new) == in_duckdb(tree, tmp_path / "a.sql", new) == ["go", "no"]
        rule = {"column": "x", "in": cells[:1], "yes": {"action": "go"}, "no": {"action": "no"}}
        assert ol.compare(rule, tree, data).mean == 0


@pytest.mark.parametrize("logged", [np.float32, np.float64])
@pytest.mark.parametrize("asked", [np.float32, np.float64])
def test_precision_changes_no_action(logged, asked, tmp_path):
    x = np.array(drawn([0.1, 0.2, 0.3]), logged)
    data, new = ol.read_log(cases(x, x == logged(0.2)), horizon=1), pd.DataFrame({"x": asked([0.1, 0.2, 0.3])})
    agent = ol.AdaptivePEVI().fit(data)
    for policy in (agent, ol.simplify(agent, data)):
        assert advice(policy, new).tolist() == ["no", "go", "no"]
        assert served(policy, tmp_path / "a.onnx", new, [0] * 3).tolist() == ["no", "go", "no"]


@pytest.mark.parametrize(
    ("labels", "spelled"),
    [
        (["East", "West"], [" east", "WEST\t"]),
        (["007", "012"], [7, 12.0]),
        ([7, 12], ["007", "12.0"]),
        (["TRUE", "FALSE", "maybe"], [True, False]),
        (["yes", "no"], [True, False]),
        (["b'east'", "b'west'"], ["east", "west"]),
        ([2**53 + 1, 2**53], [str(2**53 + 1), 2**53]),
    ],
)
def test_a_label_may_be_spelled_in_another_way(labels, spelled, tmp_path):
    x = drawn(labels)
    tree = tree_of(cases(x, np.array(x, object) == labels[0]), horizon=1, categorical=["x"])
    new = pd.DataFrame({"x": pd.Series(spelled, dtype=object)})
    assert [tree.act({"x": cell}) for cell in spelled] == advice(tree, new).tolist() == ["go", "no"]
    assert served(tree, tmp_path / "a.onnx", new, [0, 0]).tolist() == ["go", "no"]
    assert in_sqlite(tree, tmp_path / "a.sql", new, as_text=True) == ["go", "no"]


def test_a_case_without_advice_is_told_why(tmp_path):
    x = np.array(drawn(["East", "east", "West"]))
    tree, new = tree_of(cases(x, x == "East"), horizon=1), pd.DataFrame({"x": ["East", "east", "EAST", "North"]})
    with pytest.warns(Warned, match=r"never had their 'x': 2\. Row 2 has 'EAST', and the log \['East', 'West', 'east'"):
        assert tree.recommend(new)["recommended_action"].fillna("").tolist() == ["go", "no", "", ""]
    assert served(tree, tmp_path / "a.onnx", new, [0] * 4).tolist() == ["go", "no", "", ""]
    with pytest.raises(ol.InputError, match=r"'x' must lie in .*'West'.* but is 'North'"):
        tree.act({"x": "North"})


def test_act_batch_takes_other_libraries_tables():
    x = np.array(drawn(["East", "West"]))
    tree, new = tree_of(cases(x, x == "East"), horizon=1), {"x": ["West", "East"]}
    for table in (pytest.importorskip("polars").DataFrame(new), pytest.importorskip("pyarrow").table(new)):
        assert tree.act_batch(table).tolist() == ["no", "go"]


def test_onnx_knows_the_spellings_of_thousands_of_labels():
    runtime = pytest.importorskip("onnxruntime")
    from offline_linrl._spaces import Labels
    from offline_linrl.agents._serving._onnx import graph, patterns

    labels, model = Labels(f"Store no. {number}" for number in range(3000)), graph.Graph(["x"])
    found = patterns.label_indices(model.input("x", graph.STRING, ["n"]), labels, any_spelling=True)
    session = runtime.InferenceSession(model.finished(found, "out", graph.INT, ["n"]).SerializeToString())
    cells = np.array([*(f" {label.upper()}" for label in labels.labels[::97]), "Store no. 3000"], object)
    assert session.run(None, {"x": cells})[0].tolist() == [*range(0, 3000, 97), -1]


def test_sql_runs_on_the_file_that_the_tree_was_fitted_on(tmp_path):
    """DuckDB takes a column of yes and no for BOOLEAN, and SQLite's shell every column for TEXT."""
    member, balance = np.array(drawn(["yes", "no", ""])), np.array(drawn([97.5, 800, 1500], seed=2))
    table = cases(balance, (member == "") | (member == "yes") & (balance > 950), member=member)
    tree = tree_of(table, horizon=1)
    best = np.where((member == "") | (member == "yes") & (balance > 950), "go", "no").tolist()
    with warnings.catch_warnings():
        warnings.simplefilter("error", Warned)
        assert in_duckdb(tree, tmp_path / "a.sql", table, as_text=True) == best
        assert in_sqlite(tree, tmp_path / "a.sql", table, as_text=True) == best


def test_sql_refuses_columns_that_differ_only_in_case(tmp_path):
    x = np.array(drawn([0, 1]))
    with pytest.raises(ol.InputError, match="takes 'x' and 'X' for one column"):
        tree_of(cases(x, x == 1, X=drawn([0, 1], seed=3)), horizon=1).export(tmp_path / "a.sql")


@pytest.mark.parametrize("part", ["action", "x"])
def test_a_number_and_its_text_are_one_label_in_joined_logs(part):
    def log(labels):
        table = pd.DataFrame({"x": "a", "action": "b", "reward": 1, "id": range(N)}).assign(**{part: drawn(labels)})
        return ol.read_log(table, categorical=["x"])

    joined = log(["10", "stop", "other", "more"]) + log(["10", "20"])
    values = joined.actions if part == "action" else joined.observations["x"]
    assert [str(value) for value in values] == drawn(["10", "stop", "other", "more"]) + drawn(["10", "20"])
    assert len(set(values.tolist())) == 5


def test_a_later_table_need_not_hold_every_action():
    x = np.array(drawn([0, 1]))
    table = cases(x, x == 1).replace({"action": {"no": "5", "go": "10"}})
    agent = ol.AdaptivePEVI().fit(ol.read_log(pd.concat([table, table[:9].assign(action="none", reward=0)]), horizon=1))
    assert ol.estimate_value(agent, table.astype({"action": int})).mean == pytest.approx(1, abs=0.01)


def test_sql_orders_steps_that_are_written_with_thousands(tmp_path):
    table = selling(lambda steps: {"week": [f"{week:,}" for week in 980 + STARTS + steps]})
    tree = tree_of(table, decimal=".")
    assert in_sqlite(tree, tmp_path / "a.sql", table) == in_duckdb(tree, tmp_path / "a.sql", table) == BEST


@pytest.mark.parametrize(
    ("cells", "keywords", "need"),
    [
        (["2024-01-01 23:00:00+09:00", "2024-01-02 01:00:00+09:00"], {}, "without a time zone"),
        (["1.1", "1.10"], {"categorical": ["x"]}, "the same as numbers"),
        (["13/01/2024", "14/01/2024"], {}, "text such as 2024-01-31"),
    ],
)
def test_sql_says_which_types_would_mislead_it(cells, keywords, need, tmp_path):
    x = np.array(drawn(cells))
    tree = tree_of(cases(x, x == cells[0]), horizon=1, **keywords)
    with pytest.warns(Warned, match=need):
        tree.export(tmp_path / "a.sql")
    assert need in (tmp_path / "a.sql").read_text()


def test_typed_dates_may_be_categories():
    x = pd.to_datetime(drawn(["2024-01-01", "2024-02-01"]))
    table = cases(x, x.month == 1)
    tree = tree_of(table, horizon=1, categorical=["x"])
    assert advice(tree, table).tolist() == np.where(x.month == 1, "go", "no").tolist()


def test_logs_that_were_read_with_different_marks_are_joined_with_a_warning():
    first, second = (
        ol.read_log(cases(drawn(cells), True), horizon=1) for cells in (["0,5", "2.500,5"], ["500", "2.500"])
    )
    with pytest.warns(Warned, match="decimal comma in one of the joined logs"):
        first + second


def test_a_later_table_that_counts_from_elsewhere_is_told_of():
    table = selling(lambda steps: {"week": steps + 1})
    with pytest.warns(Warned, match="every episode starts at week 1, but not in this one"):
        ol.estimate_value(tree_of(table), table.assign(week=table.week + 1))


@pytest.mark.parametrize(("logged", "asked"), [(0, 0), ("Net Sales", "net_sales")])
def test_act_finds_a_column_as_recommend_does(logged, asked):
    x = np.array(drawn([0, 1]))
    tree = tree_of(cases(x, x == 1).rename(columns={"x": logged}), horizon=1)
    assert [tree.act({asked: 1})] == advice(tree, pd.DataFrame({asked: [1]})).tolist() == ["go"]
