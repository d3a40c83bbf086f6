"""Readable trees, and exports that act as the agent does."""

import json
import runpy
from functools import cache

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import offline_linrl as ol
from offline_linrl.envs._loading import make_env
from tests.agents.adaptive import worlds
from tests.helpers import ROOT, make
from tests.serving import in_sqlite, served

runtime, onnx = pytest.importorskip("onnxruntime"), pytest.importorskip("onnx")
F, ODD = ol.features, 'the "ward"; --'
ACTIONS = np.array(["wait", "it's time", "x'); DROP TABLE t; --"])


def cases(n, seed):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": rng.normal(50, 10, n),
            ODD: rng.choice(["a", "b's", "c"], n),
            "grade": rng.integers(1, 4, n),
            "week": np.arange(n) % 3 + 1,
        }
    )
    return frame.assign(age=frame.age.mask(rng.random(n) < 0.15), **{ODD: frame[ODD].mask(rng.random(n) < 0.1)})


def best(frame):
    return np.where(frame.age.isna(), 2, np.where(frame[ODD] == "b's", frame.week > 2, frame.age > 55))


@cache
def log(masked=None, n=2400):
    rng, frame = np.random.default_rng(1), cases(n, 0)
    action = rng.choice(3, n, p=[0.5, 0.3, 0.2])
    frame = frame.assign(
        episode=np.arange(n) // 3, action=ACTIONS[action], reward=(action == best(frame)) + rng.normal(0, 0.2, n)
    )
    if masked:
        frame = with_masks(frame, masked, action)
    return ol.read_log(frame, step="week", categorical=["grade"])


def with_masks(frame, form, taken):
    flags = (np.random.default_rng(2).random((len(frame), 3)) < 0.5) | (np.arange(3) == np.reshape(taken, (-1, 1)))
    if form == "list":
        return frame.assign(allowed_actions=[json.dumps(ACTIONS[row].tolist()) for row in flags])
    return frame.assign(**{f"allowed_{name}": 1.0 * column for name, column in zip(ACTIONS, flags.T, strict=True)})


@cache
def tree(masked=None):
    return ol.simplify(ol.AdaptivePEVI().fit(log(masked)), log(masked))


def test_a_tree_finds_the_rule_and_is_an_agent(tmp_path):
    frame = cases(600, 5)
    advice = tree().recommend(frame)
    assert np.mean(advice["recommended_action"] == ACTIONS[best(frame)]) > 0.9
    assert advice["covered"].all()
    assert "age is missing" in str(tree())
    tree().save(tmp_path / "tree.h5")
    loaded = ol.load_agent(tmp_path / "tree.h5")
    assert str(loaded) == str(tree())
    assert loaded.act({"age": None, ODD: "a", "grade": 1}, step=0) == ACTIONS[2]
    with pytest.warns(ol.OfflineLinRLWarning, match="fitted on some of these"):
        ol.estimate_value(loaded, log(), method="fqe")


def test_a_tree_is_chosen_for_value_not_agreement():
    """Column `often` decides most cases, by a little, and `seldom` a few, by a lot."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"often": rng.integers(2, size=4000), "seldom": rng.random(4000) < 0.1, "action": rng.integers(2, size=4000)}
    )
    data = ol.read_log(frame.assign(reward=frame.action * (0.1 * frame.often - 0.07 + 5 * frame.seldom)), horizon=1)
    assert ol.simplify(ol.AdaptivePEVI().fit(data), data, depth=1).tree_["column"] == "seldom"


def test_the_inventory_example_is_whole():
    env, data = make_env(str(ROOT / "envs/inventory.py"), {}), ol.read_log(ROOT / "datasets/inventory.csv")
    agent, logged = ol.AdaptivePEVI().fit(data), ol.exact_value(None, env)
    assert ol.exact_value(ol.simplify(agent, data), env) - logged > 0.8 * (ol.exact_value(agent, env) - logged) > 0
    result = ol.improve(data, depth=2)
    assert result.improves
    assert result.estimate.lower < ol.exact_value(result.agent, env) < result.estimate.upper
    assert str(result.agent).startswith("if ")


def test_the_renewals_log_is_what_its_script_makes():
    made = runpy.run_path(str(ROOT / "datasets/make_renewals.py"))["simulate"]().to_csv(index=False)
    assert made == (ROOT / "datasets/renewals.csv").read_text()


def test_sql_and_json_act_as_the_tree(tmp_path):
    frame = cases(600, 5)
    assert in_sqlite(tree(), tmp_path / "tree.sql", frame) == tree().recommend(frame)["recommended_action"].tolist()
    tree().export(tmp_path / "tree.json")
    same = ol.compare(tree(), tmp_path / "tree.json", log(), method="fqe")
    assert same.mean == pytest.approx(0, abs=1e-9)


TABLE_AGENTS = [
    ol.AdaptivePEVI(),
    ol.AdaptivePEVI(caution="imitative", pool_steps=False, min_count=20),
    ol.AdaptivePEVI(features=F.RandomFourier(20), caution="balanced"),
    ol.AdaptivePEVI(features=F.Linear(), caution="imitative"),
    ol.LinPEVIADVPlus(features=F.Polynomial(3)),
    ol.PEVI(features=F.Learned(20), radius=0.3),
    ol.BehaviorCloning(),
    None,
]


@pytest.mark.parametrize(
    ("agent", "masked"),
    [*((agent, None) for agent in TABLE_AGENTS), (TABLE_AGENTS[0], "list"), (None, "flags")],
    ids=repr,
)
def test_onnx_for_a_table(agent, masked, tmp_path):
    agent, frame = tree(masked) if agent is None else agent.fit(log(masked)), cases(300, 5)
    frame = with_masks(frame, masked, 0) if masked else frame
    expected = agent.recommend(frame)["recommended_action"].tolist()
    assert served(agent, tmp_path / "a.onnx", frame, frame.week - 1).tolist() == expected


@pytest.mark.parametrize("kind", [ol.AdaptivePEVI, ol.LinPEVIADV, ol.BehaviorCloning, None])
@pytest.mark.parametrize(
    "name",
    [
        "FrozenLake-v1",
        "Blackjack-v1",
        "CartPole-v1",
        "offline_linrl/RandomLinear-v0",
        "offline_linrl/ContinuousLinear-v0",
    ],
)
def test_onnx_for_an_environment(name, kind, tmp_path):
    data = ol.collect(gym.make(name), 150, seed=0, horizon=12)
    agent = ol.AdaptivePEVI(caution="balanced").fit(data) if kind in (ol.AdaptivePEVI, None) else kind().fit(data)
    agent, rows = agent if kind else ol.simplify(agent, data), data._whole()
    states, steps, count = rows.states[rows.origins()], rows.steps(), data.action_space.n
    masks = np.arange(count) != np.random.default_rng(0).integers(3 * count, size=(len(steps), 1))
    columns = {"observation": states[:, 0] if name.startswith(("Frozen", "offline_linrl/R")) else states}
    expected = agent.act_batch(data.observations, step=steps, masks=masks)
    np.testing.assert_array_equal(served(agent, tmp_path / "a.onnx", columns, steps, mask=masks), expected)


@pytest.mark.parametrize("kind", [ol.AdaptivePEVI, ol.BehaviorCloning])
def test_onnx_for_a_tilted_choice(kind, tmp_path):
    agent, states = kind().fit(worlds.sorting(masked=True)), worlds.cases(400)
    masks = np.arange(3) != np.random.default_rng(0).integers(6, size=(400, 1))
    found = served(agent, tmp_path / "a.onnx", {"observation": states}, [0] * 400, mask=masks)
    np.testing.assert_array_equal(found, agent.act_batch(states, masks=masks))


@pytest.mark.parametrize(
    "agent",
    [ol.AdaptivePEVI(), ol.AdaptivePEVI(pool_steps=False, min_count=5), ol.BehaviorCloning()],
    ids=["pooled", "by step", "cloning"],
)
@pytest.mark.parametrize("k", [1, 2, 17])
def test_onnx_for_amounts(agent, k, tmp_path):
    agent = agent.fit(worlds.aiming(k, horizon=3))
    states = worlds.cases(200)
    steps = np.arange(200) % 3
    found = served(agent, tmp_path / "a.onnx", {"observation": states}, steps).reshape(200, k)
    assert np.mean(np.abs(found - agent.act_batch(states, step=steps)) < 2e-3) > 0.98  # Rounding can move a bin.


def test_onnx_for_stages_new_categories_and_drawn_actions(tmp_path):
    rng = np.random.default_rng(0)
    wide = pd.DataFrame(
        {
            "sex": rng.choice(["f", "m"], 900),
            "A1": rng.choice(["a", "b"], 900),
            "size": rng.integers(3, size=900),
            "A2": rng.choice(["c", "d"], 900),
        }
    )
    data = ol.read_log(
        wide.assign(reward=1.0 * ((wide.A1 == "a") == (wide.sex == "f")) + ((wide.A2 == "c") == (wide["size"] > 0))),
        stages={"A1": ["sex"], "A2": ["size"]},
    )
    agent, frame = ol.AdaptivePEVI().fit(data), wide[:50].assign(sex=["x", *wide.sex[1:50]])
    for policy in (agent, ol.simplify(agent, data, depth=1)):
        for step in (0, 1):
            expected = policy.recommend(frame, step=step)["recommended_action"].fillna("").tolist()
            assert served(policy, tmp_path / "a.onnx", frame, [step] * 50).tolist() == expected
    drawn = served(ol.AdaptivePEVI(caution="logged").fit(log()), tmp_path / "a.onnx", cases(3000, 5), [0] * 3000)
    np.testing.assert_allclose([np.mean(drawn == action) for action in ACTIONS], [0.5, 0.3, 0.2], atol=0.05)


def test_a_tree_of_amounts(tmp_path):
    env = make("AmountLinear")
    data = ol.collect(env, 3000, seed=0)
    agent = ol.AdaptivePEVI().fit(data)
    small, states = ol.simplify(agent, data), np.arange(10)
    assert ol.suboptimality(small, env) < 0.5 * ol.suboptimality(None, env)
    expected = small.act_batch(states, step=0).ravel().tolist()
    assert served(small, tmp_path / "a.onnx", {"observation": states}, 0 * states).tolist() == expected
    assert in_sqlite(small, tmp_path / "a.sql", pd.DataFrame({"observation": states, "step": 0})) == expected
    with pytest.raises(ol.InputError, match="A search over amounts can be exported only"):
        agent.export(tmp_path / "a.onnx")


def test_what_cannot_be_exported_says_why(tmp_path):
    handwritten = ol.LSVI(features=lambda state, action: [1, action]).fit(ol.collect(make("TwoState"), 5, seed=0))
    game = ol.PMVI().fit(ol.collect(make("RandomLinearGame"), 5, seed=0))
    refusals = [
        (handwritten, "a.onnx", "Python code"),
        (handwritten, "a.sql", "Only a tree"),
        (handwritten, "a.pkl", "must end in"),
        (game, "a.onnx", "matrix game"),
        (tree("flags"), "a.sql", "limits the actions"),
    ]
    for agent, name, why in refusals:
        with pytest.raises(ol.InputError, match=why):
            agent.export(tmp_path / name)
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("matters", [False, True])
def test_a_tree_asks_about_many_categories_only_if_they_matter(matters):
    rng = np.random.default_rng(0)
    x = rng.random(4000)
    town = rng.integers(150, size=4000)
    action = rng.integers(2, size=4000)
    lift = x - 0.5 + (2 * (town % 2) - 1 if matters else 0)
    frame = pd.DataFrame({"x": x, "town": [f"t{i}" for i in town], "action": action})
    data = ol.read_log(frame.assign(reward=action * lift + rng.normal(0, 0.3, 4000)), horizon=1)
    assert ("town" in str(ol.simplify(ol.AdaptivePEVI().fit(data), data))) == matters


def test_notebooks_show_text_as_text():
    frame = pd.DataFrame(
        {"<i>": ["<b>", "c"] * 100, "action": ["<u>", "<u>", "v", "v"] * 50, "reward": [1, 0, 0, 1] * 50}
    )
    data = ol.read_log(frame, horizon=1)
    result = ol.improve(data, depth=1)
    things = data, ol.PEVI(), ol.PEVI().fit(data), result, result.agent, result.estimate, ol.coverage(data)
    page = "".join(thing._repr_html_() for thing in things)
    assert "&lt;i&gt; is" in page
    assert not any(tag in page for tag in ("<i>", "<b>", "<u>"))
