import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Discrete, Tuple
from hypothesis import example, given
from hypothesis import strategies as st

import offline_linrl as ol
from tests.helpers import assert_same_data, columns


def corridor(episodes=150, horizon=8, seed=0):
    """Five cells, from the first. Action 1 moves right four times in five, action 0 left; the last cell pays 1."""
    rng, rows = np.random.default_rng(seed), []
    for _ in range(episodes):
        s = 1
        for a in rng.integers(2, size=horizon):
            rows.append((s, a, float(s == 5), s := int(np.clip(s + (rng.random() < 0.8 if a else -1), 1, 5))))
    return pd.DataFrame(rows, columns=["s", "a", "r", "sp"])


def corridor_value(right, horizon=8):
    """Of moving right with a given chance, from each cell."""
    cells, values = np.arange(5), np.zeros(5)
    for _ in range(horizon):
        forward = 0.8 * values[np.minimum(cells + 1, 4)] + 0.2 * values
        values = (cells == 4) + right * forward + (1 - right) * values[np.maximum(cells - 1, 0)]
    return values


def test_transitions_in_order_form_episodes():
    data = ol.read_log(corridor(), horizon=8)
    assert data.lengths.tolist() == [8] * 150
    assert list(data.observation_space) == ["s"]
    result = ol.improve(data)
    assert result.improves
    assert result.estimate.lower <= corridor_value(1)[0] <= result.estimate.upper
    with pytest.raises(ol.InputError, match=r"transitions.*--horizon STEPS$"):
        ol.read_log(corridor())


@pytest.mark.parametrize("arrange", [lambda f: f.sample(frac=1, random_state=0), lambda f: f.sort_values(["s", "a"])])
def test_transitions_in_any_order(arrange, tmp_path):
    table = arrange(corridor(600)).set_axis(["State", "Action", "Reward", "NextState"], axis=1)
    data = ol.read_log(table, horizon=8)
    assert data.n_steps == len(table)
    for kind in (ol.AdaptivePEVI, ol.LSVI):
        agent = kind().fit(data)
        assert [agent.act(cell, step=0) for cell in range(1, 6)] == [1] * 5
        assert agent.q_values(1, step=0).max() == pytest.approx(corridor_value(1)[0], abs=0.25)
    with pytest.raises(ol.InputError, match=r"where episodes start.*--start-states"):
        ol.improve(data)
    ol.read_log(table, horizon=8, start_states=[1, 3]).save(tmp_path / "a.h5")
    result = ol.improve(tmp_path / "a.h5")
    for found, right in ((result.estimate, 1), (result.logged, 0.5)):
        assert found.lower <= corridor_value(right)[[0, 2]].mean() <= found.upper < found.lower + 1


def test_shuffled_transitions_with_numbers_and_flags():
    """Any walk pays 1 a step, and ends at each with chance 1/4: 1 + 3/4 + 9/16 over three steps."""
    rng = np.random.default_rng(0)
    x, ends = rng.normal(size=(2, 3000)), rng.random(3000) < 0.25
    table = pd.DataFrame({"x": x[0], "action": rng.integers(2, size=3000), "reward": 1, "next_x": x[1], "done": ends})
    found = ol.estimate_value(lambda obs: 0, ol.read_log(table.assign(is_first=x[1] > 1), horizon=3))
    assert found.lower <= 2.3125 <= found.upper
    assert found.mean == pytest.approx(2.3125, abs=0.1)


@pytest.fixture
def wide():
    """The first choice should match x, and the second the response to the first. The best is worth 2."""
    rng = np.random.default_rng(0)
    x, first, second, response = rng.integers(2, size=(4, 3000))
    outcome = (first == x) + 1.0 * (second == response) + rng.normal(size=3000) / 4
    labels = {"A1": np.array(["pill", "talk"])[first], "A2": np.array(["stop", "more"])[second]}
    return pd.DataFrame({"x": x, **labels, "response": response, "Y": outcome})


def test_stages(wide, tmp_path):
    data = ol.read_log(wide, stages={"A1": ["x"], "A2": ["response"]}, reward="Y")
    assert data.returns.tolist() == wide.Y.tolist()
    assert np.ptp(data.observations["response"][::2]) == 0  # Not known yet.
    assert data.observations["A1"][1::2].tolist() == wide.A1.tolist()
    result = ol.improve(data)
    assert result.estimate.mean == pytest.approx(2, abs=0.1)
    result.agent.save(tmp_path / "agent.h5")
    agent = ol.load_agent(tmp_path / "agent.h5")
    assert agent.act({"x": 1}, step=0) == agent.act({"x": 1, "A1": "pill", "response": 7}, step=0) == "talk"
    assert agent.act({"x": 1, "A1": "talk", "response": 0}, step=1) == "stop"
    assert agent.act_batch(wide[:50], step=0).tolist() == [["pill", "talk"][x] for x in wide.x[:50]]
    advice = agent.recommend(pd.DataFrame({"x": [0, 0], "A1": [None, "pill"], "response": [None, 1]}))
    assert advice[["decision", "recommended_action"]].to_numpy().tolist() == [["A1", "pill"], ["A2", "more"]]
    with pytest.raises(ol.InputError):
        agent.act({"x": 1}, step=1)


def test_two_actions_are_said_to_be_a_game(wide):
    data = ol.read_log(wide, action="A1", second_action="A2", reward="Y", horizon=1)
    assert "zero-sum game" in data.metadata["log"]["warnings"][0]
    assert "--stages A1=" in data.metadata["log"]["warnings"][0]


def test_an_outcome_on_every_row():
    table = pd.DataFrame(
        {"episode": [0, 0, 0, 1, 1], "x": range(5), "action": [0, 1, 0, 1, 0], "reward": [1, 1, 1, 0, 0]}
    )
    assert "--count-once" in ol.read_log(table).metadata["log"]["warnings"][0]
    assert not ol.read_log(table.assign(reward=1)).metadata["log"]["warnings"]
    for reward in (table.reward, [1, None, None, None, 0]):
        assert ol.read_log(table.assign(reward=reward), count_once=True).rewards.tolist() == [0, 0, 1, 0, 0]
    with pytest.raises(ol.InputError, match="is both 0 and 1 in the one that starts in row 3"):
        ol.read_log(table.assign(reward=[1, 1, 1, 0, 1]), count_once=True)


def test_costs_keep_their_sign(plain, tmp_path):
    table = plain.assign(reward=10 - 4 * plain.reward).rename(columns={"reward": "bill"})
    ol.read_log(table, cost="bill", return_range=(6, 10)).save(tmp_path / "a.h5")
    result, mirror = (
        ol.improve(tmp_path / "a.h5"),
        ol.improve(table.assign(reward=-table.pop("bill")), return_range=(-10, -6)),
    )
    assert result.improves
    assert (result.estimate.lower, result.estimate.upper) == (-mirror.estimate.upper, -mirror.estimate.lower)
    assert (result.logged.mean, result.estimate.mean, result.gain.mean) == pytest.approx((8, 6, 2), abs=0.3)
    assert "saving" in result.reason
    assert ol.estimate_value(lambda obs: int(obs["x"] <= 0), tmp_path / "a.h5").mean == pytest.approx(10, abs=0.2)
    advice = result.agent.recommend(pd.DataFrame({"x": [1.0]}))
    assert advice[["cost_0", "cost_1"]].to_numpy()[0] == pytest.approx([10, 6], abs=0.5)
    ol.export_dataset(tmp_path / "a.h5", tmp_path / "a.csv")
    assert pd.read_csv(tmp_path / "a.csv").cost.min() == 6
    assert_same_data(ol.read_log(tmp_path / "a.csv"), ol.load_dataset(tmp_path / "a.h5"))
    with pytest.raises(ol.InputError, match="rewards or all have costs"):
        ol.load_dataset(tmp_path / "a.h5") + ol.read_log(plain)


def test_a_sign_is_no_part_of_a_name(plain):
    with pytest.raises(ol.InputError, match="--cost reward"):
        ol.read_log(plain, reward="-reward")
    assert (
        "--cost" in ol.read_log(plain.rename(columns={"reward": "died"}), reward="died").metadata["log"]["warnings"][0]
    )


MASKS = [[1, 1, 0], [0, 1, 1], [1, 0, 0]]


@pytest.mark.parametrize(
    ("columns", "allowed"),
    [
        ({"options": ["0|1", "2, 1", "0"]}, "options"),
        ({"allowed_actions": ["[0, 1]", "[1, 2]", "[0]"]}, None),
        ({"possible_actions": [[0, 1], [1, 2], [0]]}, None),
        ({"action_mask": MASKS}, None),
        ({"action_mask": ["110", "011", "100"]}, None),
        ({"allowed_0": [1, 0, 1], "allowed_1": ["yes", "yes", "no"], "allowed_2": [False, True, False]}, None),
        ({"can_2": [0, 1, 0], "can_0": [1, 0, 1], "can_1": [1, 1, 0]}, ["can_2", "can_0", "can_1"]),
    ],
)
def test_allowed_actions(columns, allowed):
    table = pd.DataFrame({"x": 1, "action": [1, 2, 0], "reward": [1, 2, 0], **columns})
    data = ol.read_log(table, horizon=1, allowed=allowed)
    assert data.action_masks.tolist() == MASKS
    assert list(data.observation_space) == ["x"]
    agent = ol.LSVI().fit(data)
    assert agent.recommend(table)["recommended_action"].tolist() == agent.act_batch(table).tolist() == [1, 2, 0]
    assert agent.act(table.iloc[0]) == 1


def test_a_logged_action_must_be_allowed():
    table = pd.DataFrame({"x": 1, "action": ["a", "b"], "reward": 1, "menu": ["a|c", "a"]})
    with pytest.raises(ol.InputError, match="row 1 takes 'b', which 'menu' does not allow"):
        ol.read_log(table, horizon=1, allowed="menu")
    assert ol.read_log(table[:1], horizon=1, allowed="menu").action_space.labels == ("a", "c")


@pytest.mark.parametrize("name", ["a.csv", "a.parquet"])
def test_exports_keep_masks(tmp_path, name):
    steps = columns([(0, 0, 1, 1), (1, 1, 0, 0), "truncated"], [(1, 1, 2, 0), "terminated"])
    masks = {"action_masks": [[1, 1, 0], [0, 1, 1], [0, 1, 0]], "next_action_masks": [[0, 1, 1], [1, 0, 0], [1, 1, 1]]}
    game = {key: np.hstack([flags, [[1, 1]] * 3]) for key, flags in masks.items()}
    game["actions"] = [[0, 0], [1, 1], [1, 0]]
    for data in (
        ol.Dataset.from_arrays(**steps, **masks, action_space=Discrete(3)),
        ol.Dataset.from_arrays(**steps | game, action_space=Tuple([Discrete(3), Discrete(2)])),
    ):
        ol.export_dataset(data, tmp_path / name)
        again = ol.read_log(tmp_path / name)
        assert again.action_space == data.action_space
        np.testing.assert_equal(again._whole().masks, data._whole().masks)


def test_flags_of_other_tools():
    table = pd.DataFrame({"x": range(6), "action": [0, 1] * 3, "reward": 1})
    for flags, options in (
        ({"episode_starts": [True, False, False] * 2}, {"episode": "episode_starts"}),
        ({"is_first": [1, 0, 0] * 2, "discount": 1.0}, {}),
        ({"not_terminal": [True, True, False] * 2}, {}),
        ({"eps_id": [9, 9, 9, 1, 1, 1], "prev_rewards": 0, "agent_index": 0}, {}),
    ):
        data = ol.read_log(table.assign(**flags), **options)
        assert (data.lengths.tolist(), list(data.observation_space)) == ([3, 3], ["x"])


def test_one_error_lists_all_that_is_missing(wide):
    with pytest.raises(ol.InputError, match=r"offline-linrl improve FILE --action COLUMN --reward COLUMN --horizon 1$"):
        ol.read_log(wide)
    with pytest.raises(ol.InputError, match="no column 'arm' or 'gain' or 'age'"):
        ol.read_log(wide, action="arm", reward="gain", observations=["x", "age"])


ROWS = st.lists(
    st.tuples(st.sampled_from([0.5, 2.0, None]), st.sampled_from([*"abc", None]), st.integers(0, 3)), max_size=6
)


@given(ROWS, ROWS)
@example([(0.5, "a", 2)], [(0.5, "a", 0), (0.5, "a", 3)])  # Only together do the actions count from 0 without a gap.
def test_joining_logs_is_reading_them_together(first, second):
    tables = [
        pd.DataFrame([(1.0, ward, 1), *rows], columns=["x", "ward", "action"])
        for ward, rows in (("a", first), ("d", second))
    ]
    tables = [table.assign(reward=1, done=1) for table in tables]
    joined = ol.read_log(tables[0]) + ol.read_log(tables[1][["ward", "x", "action", "reward", "done"]])
    whole = ol.read_log(pd.concat(tables))
    assert (joined.observation_space, joined.action_space) == (whole.observation_space, whole.action_space)
    assert joined.actions.tolist() == whole.actions.tolist()
    np.testing.assert_equal(*(data._header.spaces.columns(data._whole().states) for data in (joined, whole)))
