"""What every agent promises."""

import subprocess
import sys
from dataclasses import dataclass, field

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest
from sklearn.base import clone
from sklearn.model_selection import ParameterGrid

import offline_linrl as ol
from offline_linrl.policies._models import is_model
from tests.budgets.logs import GRID, MAIL, budgeted, mailing
from tests.helpers import AGENTS, assert_same_data, at, from_episodes, make, q_table, rebuilt

KINDS = [kind for kind in AGENTS if kind._players == 1]
LEARNERS = [kind for kind in KINDS if kind.__name__ != "BehaviorCloning"]
every_agent, every_learner = pytest.mark.parametrize("kind", KINDS), pytest.mark.parametrize("kind", LEARNERS)
ENV = make("RandomLinear", n_states=6, n_actions=3, dimension=4, horizon=5)
DATA = ol.collect(ENV, 200, seed=0)
GAME = ol.collect(make("RandomLinearGame", horizon=2), 100, seed=0)


def choices(agent):
    return [[agent.act(at(s, t)) for s in range(6)] for t in range(5)]


@every_agent
def test_fit_starts_afresh_and_touches_nothing(kind):
    agent = kind(seed=0)
    assert agent.fit(ol.collect(make("TwoState", horizon=3), 20, seed=0)) is agent
    np.testing.assert_array_equal(q_table(agent.fit(DATA), 6), q_table(kind(seed=0).fit(DATA), 6))
    assert_same_data(DATA, ol.collect(ENV, 200, seed=0))


@every_agent
def test_acting(kind):
    agent = kind().fit(DATA)
    for state in range(6):
        action, probabilities = agent.act(at(state, 2)), agent.action_probabilities(state, step=2)
        assert ENV.action_space.contains(action)
        assert probabilities[action] == probabilities.sum() == 1
        assert agent.act(state, step=2, mask=np.arange(3) != action) != action
    for call, message in [
        (lambda: agent.act(0, step=-1), "step must be"),
        (lambda: agent.act(6, step=0), r"Discrete\(6\)"),
        (lambda: agent.act(0, step=0, mask=[0, 0, 0]), "at least one action"),
        (lambda: agent.act(0, step=0, mask=[1, 1]), "each of 3 actions"),
        (lambda: agent.act(0, step=0, mask=[0, 1, 2]), "0 or 1"),
        (lambda: agent.act(ENV.reset()), "pass the first"),
        (lambda: kind().act(0, step=0), "Call fit"),
        (lambda: kind().fit(np.zeros(3)), "must be a Dataset"),
    ]:
        with pytest.raises(ol.InputError, match=message):
            call()


def test_a_stepwise_agent_says_what_is_missing():
    agent = ol.LSVI().fit(DATA)
    with pytest.raises(ol.InputError, match="Pass step="):
        agent.act(0)
    with pytest.raises(ol.InputError, match="steps 0 to 4, but step 5"):
        agent.act(at(0, 5))


@every_agent
@pytest.mark.parametrize("features", [None, ol.features.OneHot()], ids=["dense", "diagonal"])
def test_saving_keeps_type_settings_and_values(kind, features, tmp_path):
    agent = kind(discount=0.9, seed=3, features=features).fit(DATA)
    agent.save(tmp_path / "agent.h5")
    loaded = ol.load_agent(tmp_path / "agent.h5")
    assert (type(loaded), repr(loaded), choices(loaded)) == (kind, repr(agent), choices(agent))
    np.testing.assert_array_equal(q_table(loaded, 6), q_table(agent, 6))


def test_save_load_in_a_new_process_save_load(tmp_path):
    agents = [kind(discount=0.95).fit(DATA) for kind in KINDS]
    paths = [tmp_path / f"{index}.h5" for index in range(len(agents))]
    for agent, path in zip(agents, paths, strict=True):
        agent.save(path)
    code = "import sys, offline_linrl as ol\nfor p in sys.argv[1:]: ol.load_agent(p).save(p + '.again')"
    subprocess.run([sys.executable, "-c", code, *paths], check=True)
    for agent, path in zip(agents, paths, strict=True):
        again = ol.load_agent(f"{path}.again")
        assert repr(again) == repr(agent)
        np.testing.assert_array_equal(q_table(again, 6), q_table(agent, 6))


@every_agent
def test_fitting_from_files_equals_fitting_from_memory(kind, tmp_path):
    parts = DATA.split(0.3, seed=0)
    for name, part in zip("ab", parts, strict=True):
        part.save(tmp_path / name)
    from_files, whole = kind().fit([tmp_path / "a", tmp_path / "b"]), rebuilt(parts[0] + parts[1])
    np.testing.assert_allclose(q_table(from_files, 6), q_table(kind().fit(whole), 6), atol=1e-8)


@every_learner
@pytest.mark.parametrize("shift", [0, -0.4])
def test_rescaled_rewards_give_the_same_policy(kind, shift):
    small, large = (kind().fit(rebuilt(DATA, rewards=(DATA.rewards + shift) * scale)) for scale in (1, 1000))
    assert choices(small) == choices(large)
    np.testing.assert_allclose(q_table(large, 6), 1000 * q_table(small, 6), rtol=1e-7, atol=1e-6)


@every_agent
@pytest.mark.parametrize("reward", [0.0, 3.0, -2.0])
def test_constant_rewards_give_no_nan(kind, reward):
    assert np.isfinite(q_table(kind().fit(rebuilt(DATA, rewards=np.full(DATA.n_steps, reward))), 6)).all()


@every_learner
def test_the_shortest_path_wins_at_minus_one_a_step(kind):
    short = [(0, 1, -1, 3), "terminated"]
    long = [(0, 0, -1, 1), (1, 0, -1, 2), (2, 0, -1, 3), "terminated"]
    agent = kind().fit(from_episodes(*[long] * 300, *[short] * 100, horizon=5))
    assert agent.act(0, step=0) == 1
    assert agent.act(1, step=1) == 0  # Action 1 was never tried there.


@every_agent
@pytest.mark.parametrize("features", [None, ol.features.Table(np.eye(4)[None])], ids=["diagonal", "dense"])
def test_an_action_never_logged_is_not_preferred(kind, features):
    episodes = [[(0, action, -1 - action, 0), "terminated"] for action in (0, 1, 2)] * 30
    agent = kind(features=features).fit(from_episodes(*episodes, action_space=gym.spaces.Discrete(4)))
    assert len(agent.q_values(0, step=0)) == 4
    assert agent.act(0, step=0) == 0


@every_learner
def test_a_masked_action_stays_out_of_the_backup(kind):
    """In state 1 action 0 pays most, but it is legal only when state 1 is reached from state 4."""
    trap = [(0, 0, 0, 1), (1, 1, 0.1, 3), "terminated"]
    fair = [(0, 1, 0, 2), (2, 1, 0.6, 3), "terminated"]
    lucky = [(4, 0, 0, 1), (1, 0, 1, 3), "terminated"]
    masks = [[1, 1], [0, 1], [1, 1], [1, 1], [1, 1], [1, 1]] * 400
    assert kind().fit(from_episodes(*[trap, fair, lucky] * 400, action_masks=masks)).act(0, step=0) == 1
    assert kind().fit(from_episodes(*[trap, fair, lucky] * 400)).act(0, step=0) == 0


@every_learner
def test_discounting_prefers_the_earlier_reward(kind):
    now, later = [(0, 0, 0.6, 2), "terminated"], [(0, 1, 0, 1), (1, 0, 1, 2), "terminated"]
    data = from_episodes(*[now, later] * 400)
    assert [kind(discount=discount).fit(data).act(0, step=0) for discount in (0.3, 1)] == [0, 1]


@every_agent
def test_a_batch_acts_as_each_observation_does(kind):
    agent = kind().fit(DATA)
    rng = np.random.default_rng(0)
    states = rng.integers(6, size=40)
    steps = rng.integers(5, size=40)
    masks = np.eye(3)[rng.integers(3, size=40)] == 0
    expected = [agent.act(s, step=t, mask=m) for s, t, m in zip(states, steps, masks, strict=True)]
    assert agent.act_batch({"state": states, "step": steps}, masks=masks).tolist() == expected
    assert agent.act_batch(states, step=2).tolist() == [agent.act(at(s, 2)) for s in states]
    with pytest.raises(ol.InputError, match="step must be one number or 40"):
        agent.act_batch(states, step=[0, 1])


@dataclass(kw_only=True)
class Declared(ol.extend.SingleAgent):
    ridges: list = field(default_factory=lambda: [1.0])

    def learn(self, problem):
        return ol.extend.backward_pass(problem.rows(), penalty=ol.extend.Elliptical(0.0), ridge=sum(self.ridges))


class Constructed(Declared):
    def __init__(self, label="mine", **settings):
        super().__init__(**settings)
        self.label = label


every_kind = pytest.mark.parametrize("kind", [*AGENTS, Declared])


def log_for(kind):
    return GAME if kind._players == 2 else DATA


def policy_table(agent):
    probabilities = agent.strategies if agent._players == 2 else agent.action_probabilities
    return [np.hstack(probabilities(state, step=1)).tolist() for state in range(6)]


def reloaded(agent, path):
    ol.extend.register(Declared)
    agent.save(path / "agent.h5")
    return ol.load_agent(path / "agent.h5")


@pytest.fixture(autouse=True)
def _registry_is_restored():
    yield
    ol.extend.AGENTS.pop("Declared", None)


@every_kind
def test_a_clone_is_unfitted_and_learns_the_same(kind, tmp_path):
    agent = kind(discount=0.9, seed=3, features=ol.features.OneHot()).fit(log_for(kind))
    assert clone(agent).get_params() == agent.get_params()
    for source in (agent, reloaded(agent, tmp_path)):
        twin = clone(source)
        assert (type(twin), repr(twin), hasattr(twin, "features_")) == (kind, repr(agent), False)
        assert policy_table(twin.fit(log_for(kind))) == policy_table(agent)


def test_a_clone_shares_no_setting_that_can_change():
    agent = Constructed("theirs", ridges=[2.0], seed=1)
    spender = ol.AdaptivePEVI(budget=1, spend=MAIL)
    assert clone(agent).get_params() == {"features": None, "discount": 1, "seed": 1, "ridges": [2], "label": "theirs"}
    assert clone(agent).ridges is not agent.ridges
    assert clone(spender).spend == spender.spend
    assert clone(spender).spend is not spender.spend
    assert agent.set_params(label="ours", discount=0.5).label == "ours"
    with pytest.raises(ol.InputError, match="discount must"):
        agent.set_params(discount=2)


@every_kind
def test_set_params_changes_all_or_nothing(kind):
    agent = kind()
    assert agent.set_params(discount=0.5, features=np.eye(4)[None]) is agent
    assert (agent.discount, type(agent.features)) == (0.5, ol.features.Table)
    before = agent.get_params()
    for bad, message in [({"discount": 2}, "discount must"), ({"gamma": 1}, "no setting 'gamma'. Its settings are")]:
        with pytest.raises(ol.InputError, match=message):
            agent.set_params(seed=7, **bad)
        assert agent.get_params() == before


@every_kind
def test_new_settings_wait_for_the_next_fit(kind, tmp_path):
    agent = kind(seed=0).fit(log_for(kind))
    fitted_as = repr(agent)
    table = policy_table(agent)
    changes = {"discount": 0.1, "features": ol.features.OneHot()}
    changes |= {"opponent": "logged"} if kind is ol.AdaptivePMVI else {}
    loaded = reloaded(agent.set_params(seed=1).set_params(**changes), tmp_path)
    assert (repr(loaded), policy_table(loaded), policy_table(agent)) == (fitted_as, table, table)
    refitted = reloaded(agent.fit(log_for(kind)), tmp_path)
    assert refitted.discount == 0.1
    assert policy_table(refitted) == policy_table(kind(seed=1, **changes).fit(log_for(kind)))


def test_a_fitted_budget_outlasts_its_settings(tmp_path):
    agent = reloaded(budgeted(), tmp_path).set_params(budget=None, spend=None, discount=0.5)
    pd.testing.assert_frame_equal(reloaded(agent, tmp_path).recommend(GRID), budgeted().recommend(GRID))
    assert ol.simplify(agent, mailing(), depth=1).discount == 1


def test_a_grid_of_settings():
    template = ol.PEVI()
    grid = ParameterGrid({"bonus_scale": np.array([0.0, 0.01]), "ridge": np.arange(1, 3)})
    agents = [clone(template).set_params(**params).fit(DATA) for params in grid]
    assert len({(agent.radius_, agent.ridge_) for agent in agents}) == 4
    assert repr(template) == "PEVI()"


def test_clones_of_trees_and_exploring_agents_keep_the_policy(tmp_path):
    tree = ol.simplify(ol.LSVI().fit(DATA), DATA, depth=2)
    with pytest.warns(ol.OfflineLinRLWarning, match="call ol.simplify with depth=1"):
        twin = clone(tree).set_params(depth=1)
    assert (tree.depth, twin.depth, reloaded(twin, tmp_path).depth) == (2, 1, 2)
    assert choices(twin) == choices(tree)

    exploring = ol.explore(tree, 0.1, seed=0)
    bolder = clone(reloaded(exploring, tmp_path)).set_params(share=0.4, seed=5)
    assert exploring.action_probabilities(0, step=0).max() == pytest.approx(0.9)
    assert choices(reloaded(bolder, tmp_path)) == choices(bolder) == choices(ol.explore(tree, 0.4, seed=5))


def test_importing_needs_no_scikit_learn():
    code = "import sys, offline_linrl as ol; ol.LSVI().set_params(seed=0); assert 'sklearn' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)


@every_kind
def test_predict_is_the_batch_form_of_act(kind):
    agent, twin = (kind(seed=0).fit(log_for(kind)) for _ in range(2))
    masks = None if kind._players == 2 else np.tile([0, 1, 1], (6, 1))
    expected = twin.act_batch(np.arange(6), step=1, masks=masks)
    np.testing.assert_equal(agent.predict(np.arange(6), step=1, masks=masks), expected)
    for single in (3, np.array(3), at(3, 1)):
        with pytest.raises(ol.InputError, match="must be a batch, but found a single one"):
            agent.predict(single, step=1)


def test_predict_takes_no_row_or_word_for_a_batch():
    frame = mailing(200)
    of_numbers = ol.LSVI().fit(frame.assign(y=frame.x**2))
    of_letters = ol.LSVI().fit(frame.assign(x=["a", "b", "ab", "ba"] * 50))
    rows = [0.3, 0.2], np.array([0.3, 0.2]), {"x": 0.3, "y": 0.2}, pd.Series({"x": 0.3, "y": 0.2})
    for agent, single in [*((of_numbers, row) for row in rows), (of_letters, "ab"), (of_letters, {"x": "a"})]:
        with pytest.raises(ol.InputError, match=r"Pass \[observation\], or use act"):
            agent.predict(single)
        assert agent.predict([single]).tolist() == [agent.act(single)]
    with pytest.raises(ol.InputError, match="a batch with the columns"):
        of_numbers.predict(np.zeros((4, 3)))


def test_our_agents_are_not_taken_for_foreign_models():
    agent, game = ol.LSVI().fit(DATA), ol.PMVI().fit(GAME)
    exploring = ol.explore(agent, 0.3)
    assert not any(map(is_model, [agent, ol.simplify(agent, DATA), exploring, game, game.player(game.players_[0])]))
    assert set(ol.collect(ENV, 20, policy=exploring, seed=0).behavior_probabilities.round(2)) == {0.7, 0.15}


@every_kind
def test_a_notebook_shows_the_task_and_the_features(kind, tmp_path):
    assert "Not fitted" in kind()._repr_html_()
    agent = kind().fit(log_for(kind))
    assert all(word in agent._repr_html_() for word in (kind.__name__, "Actions", "Horizon", "Features"))
    assert reloaded(agent, tmp_path)._repr_html_() == agent._repr_html_()


def test_a_notebook_shows_what_was_chosen_with_text_as_text():
    frame = mailing(600).rename(columns={"x": "<i>"}).replace({"mail": "<b>"})
    agent = ol.AdaptivePEVI(budget=0.2, spend={"<b>": 1}).fit(frame)
    tree, game = ol.simplify(agent, frame, depth=1), ol.AdaptivePMVI().fit(GAME)
    for policy, words in [
        (agent, ["Learner", "exact", "matter to the choice", "&lt;i&gt; (100%)", "Expected spend"]),
        (tree, ["If &lt;i&gt; ≤", "→ &lt;b&gt;", "Budget"]),
        (ol.explore(tree, 0.25), ["chance 0.25", "If &lt;i&gt; ≤"]),
        (ol.BehaviorCloning().fit(frame), ["&lt;b&gt;, none"]),
        (game.player(game.players_[0]), ["balanced", f"Actions of {game.players_[1]}"]),
    ]:
        page = policy._repr_html_()
        assert [word for word in words if word not in page] == []
        assert not any(tag in page for tag in ("<i>", "<b>"))
