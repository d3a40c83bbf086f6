"""Objects with `predict`, wherever a policy is taken."""

import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from gymnasium.spaces import Box
from sklearn.compose import make_column_transformer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.tree import DecisionTreeClassifier

import offline_linrl as ol
from offline_linrl.cli import main
from scripts.neighbours.recorded import Recorded
from tests.helpers import Scripted, assert_same_data, make


def rule(obs):
    return int(obs[0] > 0.5)


class Stepwise:
    """Stable-Baselines3's signature, for one observation at a time."""

    def predict(self, obs, state=None, episode_start=None, deterministic=False):
        assert deterministic
        return np.array(rule(obs)), None


class Network:
    """Like Stable-Baselines3's policies, it takes batches, and can be called but not with arrays."""

    observation_space = Box(0, 1, (2,))
    obs_to_tensor = None

    def __call__(self, tensor):
        pytest.fail("It was called.")

    def predict(self, observation, state=None, episode_start=None, deterministic=False):
        return (observation[:, 0] > 0.5).astype(int), None


class Batched:
    """As in d3rlpy."""

    observation_shape = (2,)

    def predict(self, x):
        assert x.dtype == np.float32
        return (x[:, 0] > 0.5).astype(int)


def classifier(columns=None):
    points = pd.DataFrame([[0.25, 0], [0.75, 0]], columns=columns)
    return DecisionTreeClassifier().fit(points if columns else points.to_numpy(), [0, 1])


@pytest.fixture(scope="module")
def log():
    return ol.collect(Recorded(), 80, seed=0)


@pytest.mark.parametrize("model", [Stepwise(), Network(), Batched(), classifier(), classifier(["east", "north"])])
def test_a_model_is_the_same_policy_as_its_function(model, log):
    for env in (Recorded(), gym.vector.SyncVectorEnv([Recorded] * 3)):
        for wrap in (lambda policy: policy, lambda policy: ol.policies.EpsilonGreedy(policy, 0.3)):
            played, expected = (ol.collect(env, 8, policy=wrap(policy), seed=0) for policy in (model, rule))
            assert_same_data(played, expected)
            np.testing.assert_equal(played.behavior_probabilities, expected.behavior_probabilities)
    assert ol.evaluate(model, Recorded(), 5, seed=0) == ol.evaluate(rule, Recorded(), 5, seed=0)
    assert ol.estimate_value(model, log).mean == ol.estimate_value(rule, log).mean
    assert ol.compare(model, rule, log).mean == 0
    assert str(ol.coverage(log, policy=model)) == str(ol.coverage(log, policy=rule))


def test_act_and_calling_come_before_predict():
    class Acting(Stepwise):
        def act(self, obs):
            return 2

    class Called(Stepwise):
        def __call__(self, obs):
            return 2

    for policy in (Acting(), Called()):
        assert set(ol.collect(Recorded(), 3, policy=policy, seed=0).actions) == {2}


class Masked:
    def predict(self, observation, state=None, episode_start=None, deterministic=False, action_masks=None):
        return np.array(0 if action_masks is None else action_masks.argmax()), None


def test_masks_are_passed_on_or_missed_aloud():
    data = ol.collect(Recorded(masked=True), 20, policy=Masked(), seed=0)
    assert data.actions.tolist() == data.action_masks.argmax(axis=1).tolist()
    assert set(data.actions) == {0, 1}
    with pytest.warns(ol.OfflineLinRLWarning, match="takes action masks, but this task gives none"):
        ol.collect(Recorded(), 2, policy=Masked())


class Counting:
    def predict(self, obs, state=None, episode_start=None, deterministic=False):
        assert episode_start.tolist() == [state is None]
        count, last = state or (0, None)
        assert last is None or obs[0] == last + 1
        return np.array(count % 2), (count + 1, obs[0])


def test_a_recurrent_model_gets_its_state_or_is_refused():
    vector = gym.vector.SyncVectorEnv([lambda length=length: Scripted(length) for length in (1, 4, 3)])
    assert ol.collect(vector, 3, policy=Counting()).actions.tolist() == [0, 0, 1, 0, 1, 0, 1, 0]
    data = ol.collect(Scripted(3), 10, policy=Counting())
    assert data.actions.tolist() == [0, 1, 0] * 10
    with pytest.raises(ol.InputError, match="Counting is recurrent"):
        ol.estimate_value(Counting(), data)
    with pytest.raises(ol.InputError, match="Counting is recurrent"):
        ol.collect(Scripted(3), 1, policy=ol.policies.EpsilonGreedy(Counting()))


def test_amounts():
    model = LinearRegression().fit([[0, 0], [1, 0], [0, 1]], [0, 20, 0])
    data = ol.collect(Recorded(amounts=True), 10, policy=model, seed=0)
    np.testing.assert_allclose(data.actions[:, 0], np.minimum(20 * data.observations[:, 0], 10), atol=1e-4)
    log = ol.collect(Recorded(amounts=True), 60, seed=0)
    expected = ol.estimate_value(lambda obs: 20 * obs[0], log).mean
    assert ol.estimate_value(model, log).mean == pytest.approx(expected, rel=1e-3)


@pytest.fixture(scope="module")
def table():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": range(400), "age": rng.random(400), "ward": rng.choice(["east", "west"], 400)})
    frame.loc[::7, "age"] = np.nan
    frame.loc[::5, "ward"] = np.nan
    frame["action"] = rng.choice(["treat", "wait"], 400)
    frame["reward"] = (frame["action"] == best(frame)).astype(float)
    return frame


def best(frame):
    return np.where(frame["age"].isna() | frame["ward"].isna() | (frame["ward"] == "east"), "treat", "wait")


def test_a_pipeline_gets_the_tables_own_columns_and_gaps(table):
    seen = []

    class Watched(DecisionTreeClassifier):
        def predict(self, rows):
            seen.extend(map(tuple, rows))
            return super().predict(rows)

    columns = make_column_transformer(
        (OneHotEncoder(), ["ward"]), (SimpleImputer(strategy="constant", fill_value=-1), ["age"])
    )
    pipeline = make_pipeline(columns, Watched()).fit(table[["ward", "id", "age"]], best(table))
    assert ol.estimate_value(pipeline, ol.read_log(table, horizon=1)).mean == pytest.approx(1, abs=0.1)
    assert set(seen) == set(map(tuple, columns.transform(table)))


def test_what_goes_wrong_names_the_model(table, log):
    class Single:
        def predict(self, obs):
            return 0

    with pytest.raises(ol.InputError, match=r"Single\.predict must return one action for each.*lambda obs"):
        ol.evaluate(Single(), Recorded(), 2)
    with pytest.raises(ol.InputError, match=r"DecisionTreeClassifier\.predict failed \(NotFittedError"):
        ol.estimate_value(DecisionTreeClassifier(), log)
    with pytest.raises(ol.InputError, match=r"takes the columns \['east', 'north'\]"):
        ol.estimate_value(classifier(["east", "north"]), ol.read_log(table, horizon=1))
    with pytest.raises(ol.InputError, match=r"takes observations of shape \(2,\)"):
        ol.evaluate(Batched(), Scripted(2), 2)
    with pytest.raises(ol.InputError, match="must return actions of this task"):
        ol.evaluate(DecisionTreeClassifier().fit([[0, 0]], ["stay"]), Recorded(), 2)


class Always:
    def predict(self, obs, state=None, episode_start=None, deterministic=False):
        return np.array(1), None


def test_in_a_game():
    env = make("Soccer")
    first, second = env.possible_agents
    data = ol.collect(env, 20, policy={first: ol.policies.Uniform(), second: Always()}, seed=0)
    assert set(data.actions[:, 1]) == {1}
    player = ol.PMVI().fit(data).player(first)
    found, expected = (ol.evaluate(player, env, 5, opponent=policy, seed=0) for policy in (Always(), lambda obs: 1))
    assert found == expected


def test_on_the_command_line(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "mine.py").write_text(
        "from sklearn.dummy import DummyClassifier\nmodel = DummyClassifier().fit([[0, 0]], [1])\n"
    )
    with pytest.raises(SystemExit):
        main(["evaluate", "mine.py:model", "MountainCar-v0", "-n", "2", "--json"])
    assert json.loads(capsys.readouterr().out)["mean"] == -200
    (tmp_path / "model.pkl").write_bytes(b"\x80\x04\x95")
    with pytest.raises(SystemExit):
        main(["evaluate", "model.pkl", "MountainCar-v0"])
    assert "is a pickle" in capsys.readouterr().err


class Cloning:
    def fit(self, dataset):
        return Always()


class Fixed:
    def fit(self, dataset):
        return lambda obs: 1


def test_in_an_experiment():
    agents = [{"name": Cloning}, {"name": Fixed}]
    spec = {"environments": ["FrozenLake-v1"], "agents": agents, "episodes": [5], "trials": 1}
    results = ol.experiments.run(spec, workers=1)
    model, function = results["value"]
    assert model == function


def test_a_model_in_other_units_is_told_of():
    model = Always()
    model.action_space = Box(-1, 1, (1,))
    with pytest.warns(ol.OfflineLinRLWarning, match="clipped, not rescaled"):
        ol.evaluate(model, Recorded(amounts=True), 2)


@pytest.mark.parametrize("words", [["a ", " b"], ["1", "2"], ["007", "010"]])
def test_a_pipeline_gets_categories_in_its_own_spelling(words):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"id": range(400), "kind": rng.choice(words, 400), "action": rng.choice(["p", "q"], 400)})
    right = np.where(frame["kind"] == words[0], "p", "q")
    frame["reward"] = (frame["action"] == right).astype(float)
    encoder = make_pipeline(SimpleImputer(strategy="most_frequent"), OneHotEncoder(handle_unknown="ignore"))
    pipeline = make_pipeline(make_column_transformer((encoder, ["kind"])), DecisionTreeClassifier())
    pipeline.fit(frame[["kind"]].astype(object), right)
    assert ol.estimate_value(pipeline, ol.read_log(frame, horizon=1)).mean == pytest.approx(1, abs=0.05)


def test_a_board_games_model_gets_the_board_and_the_mask():
    tictactoe = pytest.importorskip("pettingzoo.classic.tictactoe_v3")

    class Board(Network):
        observation_space = Box(0, 1, (3, 3, 2))

        def predict(self, observation, state=None, episode_start=None, deterministic=False, action_masks=None):
            assert observation.shape[1:] == (3, 3, 2)
            return action_masks.argmax(axis=1), None

    assert ol.collect(tictactoe.env(), 2, policy=Board()).actions.tolist() == list(range(7)) * 2
